"""Running a model that gives whole responses: a command, a Python function, an FMU, or a slow model of our own.

A run may take hours, so none is ever made twice. These are the objects to know:

- A `Request` (`request.py`) is all that one run is given: a record, and the parameters as that record sees them.
- `Runs` (`runs.py`) answers requests with responses or failures. It recalls what the `Store` (`store.py`) has, and
  shares the rest out over a team.

`solvers.py` carries one request out in a fresh folder, for each kind of solver. `fmu_response.py` and
`model_exchange.py` take an FMU through a record. `process.py` starts and ends a solver's process, and `watchdog.py`
ends it if bayesid is killed. `fmu_drift.py` is for the other use of an FMU, in which it gives the filters a drift.
"""
