"""`predict`: what a fitted model will do, under the fitted load or another.

A prediction has two stages. A filter may first run over some rows, with the fitted load, to set the state. Then a path
is simulated from there for each of many posterior draws. `predict.py` has the steps in order:

    what_if.py           the study with the user's changes, load, start and formulas
    stretches.py         the rows to filter and to simulate, and the start in words
    reading.py           those rows, from a file
    draws.py             the posterior draws, each with the state that the filter gives it
    solver_responses.py  for a program, its runs at those draws
    simulator.py         one path for one draw, and what is measured along it
    stages.py            the filter and the simulator, each with its steps
    bands.py             the mean and the band of many paths
    resolution.py        how closely the formulas must be followed between the rows
    limits.py            the probability of passing a limit, over the posterior of `positions.py`
    cautions.py          what a formula cannot be asked, and what its figures rest on
    coverage.py          why a band holds too few of the measurements, or too many
"""
