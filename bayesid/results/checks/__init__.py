"""The checks of whether a posterior is to be trusted.

Each check returns `Finding`s (`core/findings.py`): statements in plain words, each a problem, a caution or a pass.
One problem makes the `Verdict` distrust the run. `tasks/judging/check.py` calls them all, and is the place to start.

| File | The question | The method |
|---|---|---|
| `reweighting.py` | Does the filter's error move the posterior? | PSIS of the draws, by a particle filter |
| `steps.py` | Does the integrator's error? | The same, by steps that have converged |
| `solver.py` | Does a program's emulator? | The run's own test of it, so that no run is made |
| `rounding.py` | Does rounding? | Filtering again with magnified errors |
| `forecasts.py` | Are the forecast errors white? | The tests of `criticism/residuals.py` |
| `misfit.py` | Does the model lack something all the same? | Its parameters in parts of the data; candidates |
| `quick.py` | Have the chains mixed, and do the priors suit? | R-hat and ESS; each posterior against its prior |

The first two and the candidates cost many likelihoods, so only `check` runs them. The rest go into every run's report.
`reweighting.py` also finds the log evidence, by bridge sampling. `policy.py` has the thresholds.
"""
