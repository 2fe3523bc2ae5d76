"""Small studies, and motions in closed form, for the tests of integration."""

import math

import numpy as np

import bayesid
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.interface import build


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
    return build(study, first_spec(study)).batch(values, np.zeros((len(values), 1), np.uint64))


def sticking(times, start, friction):
    """Half swings about ±friction, until the spring can no longer move the mass."""
    swings = np.minimum(np.floor(times / np.pi), max(math.ceil((start - friction) / (2 * friction)), 0))
    side, reach = (-1) ** swings, start - 2 * friction * swings
    return side * np.where(
        reach > friction, friction + (reach - friction) * np.cos(times - np.pi * swings), reach
    )


def heights(times, e):
    """Of a ball that is dropped from 1, with g = 10."""
    speed = math.sqrt(20)
    landings = speed / 10 * np.cumsum([1, *(2 * e ** np.arange(1, 40))])
    count = np.searchsorted(landings, times)
    since = times - landings[count - 1]
    return np.where(count, speed * e**count * since - 5 * since**2, 1 - 5 * times**2)
