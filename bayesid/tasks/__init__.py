"""What a user can ask for, one task a file. `bayesid/__init__.py` exports them, and `cli/` makes each a command.

A task is a plain function. It takes a `Study` or a `Result`, checks its arguments, does its work through the lower
packages, and returns a result (`results/`), which it also writes if it is given `out`. Most are `@collective`, so
that under MPI every rank can call them, and most share their work through a `Team` (`core/parallel/team.py`).

| Package | Tasks |
|---|---|
| `setting_up/` | `init`, `inspect`, `doctor` |
| `simulating/` | `simulate`, `portrait`, `density` |
| `estimating/` | `run`, `fit`, `loglik`, `track`, `Tracker`, `compare` |
| `predicting/` | `predict` |
| `judging/` | `check`, `report`, `rank`, `calibrate`, `twin`, `reproduce` |

Start with `estimating/run.py`, the main job, or with `estimating/track.py`, which shows the pattern in fewer lines.
`reproduction/` scores the papers' claims for `reproduce`, and `policy.py` has the tasks' thresholds.
"""
