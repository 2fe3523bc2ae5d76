"""The posterior of a model whose every run counts, from a few hundred of them.

What is approximated is the solver's response, which is smooth in the parameters and nearly linear across a posterior.
The likelihood of any response is cheap, so the sensors' own unknowns cost no runs.

    route.py       the whole way, which is where to begin
    design.py      the runs so far, within the budget, and the posterior density of any response
    peaks.py       where the climbs begin, and when enough of them agree
    climbs.py      the Levenberg–Marquardt method, with all climbs' runs in shared batches
    emulation.py   the emulator: fitted where the posterior is, and tested on runs that it has not seen
    fitting.py     the runs and the units that its predictors are fitted in
    errors.py      the errors of the solver's steps and of interpolation, and the findings on failed runs
"""
