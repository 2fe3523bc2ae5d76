"""How a run chooses its likelihood: the filter, its members, the steps and the quadrature.

No likelihood is exact. Each errs along up to four axes, and what counts is how far an error moves the posterior, in
the posterior's own sds. So a run searches with the cheapest likelihood, and at the draws that it finds it measures
what a finer one would change. `loop.py` has the one loop that does so, and is the place to start reading.

| Axis | File | It starts from | It goes on until |
|---|---|---|---|
| Filter | `filters.py` | The EKF | A particle filter agrees with it, can correct it, or has replaced it |
| Members | `members.py` | The fewest of use | The log-likelihood is quiet enough for chains, or for weights |
| Steps | `steps.py` | Those that pilot paths suggest | Halving them no longer moves the posterior |
| Quadrature | `quadrature.py` | The lowest level | A higher one no longer moves the posterior |

Members are refined inside the filter's axis, each time that it sizes a candidate. `check` uses the steps' axis and
that sizing, and then reweights its draws.

`policy.py` has the thresholds, each with its reason. `trial.py` sets one filter's posterior against another's, and
`bias.py` measures a filter's error where no better filter can be afforded. `searcher.py` finds the draws.
"""
