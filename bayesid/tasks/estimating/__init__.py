"""Tasks that learn from a record.

- `run.py` samples the posterior, and looks after the run's folder. Start here.
- `fit.py` stops after the search, with the MAP estimate, and `loglik.py` evaluates the likelihood at one point.
- `track.py` filters a record once, with the unknowns as further states. `live.py` does so a row at a time.
- `compare.py` sets the posterior of `run` beside those of two such filters.
"""
