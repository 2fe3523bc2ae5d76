"""Inference: from a study to posterior draws, with the likelihood and the sampler chosen by measurement.

`tasks/estimating/run.py` locks the output folder and calls `sample` (`run/sampling.py`), which does three things:

1. It makes a `Plan` (`plan.py`), by `make_plan` in `planner.py`. Start reading there.
   - `search/` takes tempered SMC samplers from the prior to the posterior, over the cheapest likelihood.
   - `refinement/` measures at those draws what a finer likelihood would change. It takes one if that matters, and
     searches again if the posterior has moved far. The outcome is a `Route`: which likelihood to sample over, and
     which better one, if any, is to correct the draws.
   - `large/` and `frugal/` take the place of those two, for a model of many states and for a program.
   - `moves.py` chooses the chains' moves, around the mixture that the search fitted. `optional_terms.py` first adapts
     that mixture, if terms may be left out of the equations.
2. It advances the chains in rounds (`run/rounds.py`), between which the run can be saved or stopped.
3. If the plan has a correction, it reweights the draws by importance sampling (`run/correction.py`). If those weights
   are too uneven, it plans again by a more expensive route.

All of them evaluate the posterior density through `posterior.py`. A `Spec` says which likelihood is meant.

Every choice rests on seeded measurements and on *counted seconds*, which are costs worked out from counts of
operations. So a run repeats exactly, on any number of processes. Expensive results go into a `Journal` by name, from
which a resumed run recalls them. `notice.py` warns of a long run, and `policy.py` has the plan's thresholds.
"""
