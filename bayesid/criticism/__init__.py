"""Model criticism: what a fitted model lacks, and error bars that survive it.

All of it starts from a `LaplaceFit` (`laplace_fit.py`): the posterior's peak and curvature under the cheapest
likelihood without noise. `scores.py` differentiates each row's term of that likelihood, and the rest is sums of those.

| File | The question | The method |
|---|---|---|
| `forecasts.py`, `residuals.py` | Are the forecast errors white noise? | Tests of the innovations |
| `sandwich.py` | How far would the estimates scatter? | The long-run variance of the scores |
| `stability.py` | Is each parameter the same throughout? | A Newton step for each part of the rows |
| `terms.py`, `remedies.py` | What might the model lack? | `Candidate`s (`candidates.py`), scaled by `motion.py` |
| `screening.py` | Which of the terms show? | Score tests, in one model that has them all |
| `amendments.py`, `selection.py` | Which does it lack? | A Laplace fit of each, and stepwise selection |
| `force.py` | What force is unexplained? | The scores of bumps along each state |

`policy.py` has the thresholds. `results/checks/misfit.py` and `tasks/judging/suggest.py` put the outcomes into words.
"""
