"""The global search: tempered SMC samplers that go from the prior to the posterior, and are checked against each other.

It gives the chains their starts and their proposal mixture, and finds the modes, the ridges and the evidence. These
are the objects to know:

- A `Population` (`population.py`) is one SMC sampler's whole state. Each stage reweights, resamples and moves it,
  and a `MoveSchedule` (`schedule.py`) adapts the number of moves to how far they take the particles.
- `search` (`searching.py`) runs two or four independent populations, and pools them into one. Small ones come first,
  and while they disagree it runs more and larger ones. Start reading there.
- An `SmcResult` (`result.py`) is the pooled population, with its modes (`modes.py`), its evidence, and which
  population found which mode. `ridges.py` finds the parameters that the record fixes only in combination.

`effort.py` sizes the populations by the likelihood's cost. `laplace.py` has a short cut for one narrow peak, by
importance sampling from a Laplace approximation. `policy.py` has the thresholds, each with its reason.

The populations go into the journal after every stage, so a search can be stopped and resumed. The leading one is kept
there too, as the estimate to show while a user waits (`provisional.py`).
"""
