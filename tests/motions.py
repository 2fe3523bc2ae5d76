"""Small studies for the tests of integration."""

import numpy as np

import bayesid


def study_of(drift, initial, times=(1.0,), *, data=None, parameters=None, **model):
    """The first state is measured as `y`, at `times`."""
    first = next(iter(initial))
    tables = {"start": 0.0, "drift": drift, "initial": initial, "observe": {"y": f"normal({first}, 0.01)"}}
    record = {"t": np.array(times, float), "y": np.zeros(len(times)), **(data or {})}
    study = {
        "model": tables | model,
        "parameters": parameters or {},
        "data": {"time": "t"},
        "run": {"workers": 1},
    }
    return bayesid.Study(study, data=record)


def path_of(study, at=None):
    """Each state at each row."""
    table = bayesid.simulate(study, at, states=True)
    return {name.removeprefix("true_"): table[name].to_numpy() for name in table if name.startswith("true_")}


def steps_of(study, at=None):
    return bayesid.loglik(study, at)["steps"]


def in_lanes(study, values):
    """The log-likelihood of each row of values, as the search and the chains find it."""
    values = np.array(values, float)
    return study.batch(study.settled_filter())(values, np.zeros((len(values), 1), np.uint64))
