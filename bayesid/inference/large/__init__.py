"""The posterior of a model of many states, from a few hundred likelihoods.

Each of those may take a second, but a record of so many values makes the posterior nearly Gaussian. So the peak is
climbed to, and a polynomial that is fitted round it stands in for the filter. An ensemble's noise is frozen, which
makes its likelihood smooth, and the slope that this gives it is measured and taken out.

    route.py       the whole way, which is where to begin
    peak.py        Newton's method
    starts.py      where its climbs begin, so that the highest peak is found
    shifts.py      how far one likelihood moves the posterior from another
    axes.py        the steps and the ensemble, as axes of the refinement loop
    emulation.py   the response surface, and its test on fresh points
"""
