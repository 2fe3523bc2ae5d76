"""No choice of units changes a likelihood or a posterior, and a state far below its peak is still followed.

Each model is written once in plain units. It is then given to the package with the time, each state, the column
and the unknown in units of their own, whose sizes are known parameters, so that one kernel serves for all.
"""

import functools
import math
import re

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from motions import in_lanes, path_of, study_of
from problems import LEVELS, shift
from scipy import integrate, stats

import bayesid
from bayesid.likelihood.filters.base import new_trace
from bayesid.likelihood.in_lanes import runs_in_lanes
from bayesid.likelihood.interface import build
from bayesid.likelihood.sequential import new_filter
from bayesid.likelihood.spec import TRAJECTORY, Spec

TIMES = np.arange(1, 25) / 4
VALUES = 0.6 + 0.3 * np.cos(1.3 * TIMES) + 0.1 * np.random.default_rng(0).standard_normal(len(TIMES))
NAMES = ("t", "x", "v", "z", "y", "k")
START = {"x": 1.0, "v": 0.0, "z": 0.0}
NOISE = {"diffusion": {"v": "0.2", "z": "0.05"}, "initial": {**START, "x": "normal(1, 0.1)"}}
KICK = {"at": [2.6], "set": {"v": "v + 0.5 * x"}}
STOP = {"when": "x < 0.4", "set": {"v": "-0.8 * v"}}
SPRING = {"x": "v", "v": "k * (0.6 - x) - 0.1 * v + 0.1 * sin(t)"}
TANK = {"drift": {**SPRING, "z": "x^2 - 2 * sqrt(z)"}, "bounds": {"z": [0, 0.15]}, "events": [KICK]}
LATE = {"x": "v", "v": "k * (0.6 - delay(x, lag)) - v - 0.02 * sign(v)", "z": "x^2 - 2 * sqrt(z)"}
ALL = ["ekf", "ukf", "enkf", "pf", "guided", "kde-pf"]


def tank_in_python(t, state, p):
    x, v, z = state / np.array([[p.X], [p.V], [p.Z]])
    rates = v, p.k / p.K * (0.6 - x) - 0.1 * v, x**2 - 2 * np.sqrt(np.maximum(z, 0))
    return [unit / p.T * rate for unit, rate in zip((p.X, p.V, p.Z), rates, strict=True)]


# Each has its scheme, its filters, and its tables.
MODELS = {
    "linear": ("exact", ALL, {"drift": {**SPRING, "z": "x - z"}, **NOISE}),
    "linear, without noise": ("exact", ["pf"], {"drift": {**SPRING, "z": "x - z"}}),
    "linear, with a ladder": ("exact", ["ekf"], {"drift": {**SPRING, "z": "delay(x, lag) - z"}, **NOISE}),
    "euler": ("euler", ALL, {**TANK, **NOISE, "dt": 0.01}),
    "rk4": ("rk4", ALL, {**TANK, **NOISE, "dt": 0.05, "scheme": "rk4"}),
    "splitting": ("splitting", ALL, {**TANK, **NOISE, "scheme": "splitting"}),
    "adaptive": ("adaptive", ["pf"], {**TANK, "drift": LATE, "events": [KICK, STOP]}),
    "rk4, with a history": ("rk4", ["pf"], {**TANK, "drift": LATE, "dt": 0.05, "scheme": "rk4"}),
    "stiff": ("adaptive", ["pf"], {**TANK, "drift": {**SPRING, "z": "1e7 * (x^2 - 3 * sqrt(z))"}}),
    "adaptive, with noise": ("adaptive", ALL, {**TANK, **NOISE, "events": [KICK, STOP]}),
    "adaptive, with a ladder": (
        "adaptive",
        ["ekf", "enkf"],
        {"drift": {**SPRING, "z": "delay(x, lag)^2 - z"}, **NOISE, "events": [KICK]},
    ),
    "map": (
        "map",
        ALL,
        {"dt": 0.25, "next": {"x": "x + v / 4", "v": "normal(v + k * sin(0.6 - x) / 4, 0.1)", "z": "x"}},
    ),
    "python": ("splitting", ["ekf", "enkf"], {"python": {"drift": tank_in_python}, **NOISE}),
}
QUICK = "linear, without noise", "adaptive", "stiff"


def in_units(tables, powers, prior="normal(1.5 * K, 0.3 * K)"):
    """With each of `NAMES` ten to its power times as large. The column is x + z."""
    units = {name.upper(): 10.0**power for name, power in zip(NAMES, powers, strict=True)}

    def plain(formula):
        return re.sub(
            r"\b(?<!delay\()([txvzk])\b|(delay\(x, lag\))",
            lambda m: f"({m[0]} / {(m[1] or 'x').upper()})",
            str(formula),
        )

    def scaled(state, formula, per=""):
        if law := re.fullmatch(r"normal\((.*), ([\d.]+)\)", str(formula)):
            return f"normal({scaled(state, law[1])}, {scaled(state, law[2])})"
        return f"{state.upper()} * ({plain(formula)}){per}"

    def table(formulas, per=""):
        return {state: scaled(state, formula, per) for state, formula in formulas.items()}

    model = {"start": 0.0, "initial": START, **tables, "observe": table({"y": "normal(x + z, 0.1)"})}
    for key, per in (("drift", " / T"), ("diffusion", " / sqrt(T)"), ("next", ""), ("initial", "")):
        model |= {key: table(model[key], per)} if key in model else {}
    model |= {"dt": tables["dt"] * units["T"]} if "dt" in tables else {}
    model["bounds"] = {x: [scaled(x, end) for end in ends] for x, ends in tables.get("bounds", {}).items()}
    model["events"] = [
        {"set": table(event["set"])}
        | ({"when": plain(event["when"])} if "when" in event else {"at": [event["at"][0] * units["T"]]})
        for event in tables.get("events", [])
    ]
    study = {
        "model": model,
        "parameters": {**units, "lag": "0.37 * T", "k": prior},
        "data": {"time": "t"},
        "run": {"workers": 1},
    }
    return bayesid.Study(study, data={"t": TIMES * units["T"], "y": VALUES * units["Y"]})


@functools.cache
def log_likelihoods(name, powers):
    """By each filter in turn, and in lanes where it runs there, all for the column in plain units."""
    scheme, kinds, tables = MODELS[name]
    study, k, found = in_units(tables, powers), 1.7 * 10.0 ** powers[-1], {}
    for kind in kinds:
        used = TRAJECTORY if study.model.deterministic else Spec(kind, 64, increments="gaussian")
        (line,), at = build(study, used).time_grids, study.parameters.vector(np.array([k]))
        assert line.model.stepping.scheme == scheme
        trace, filtering = new_trace(line.model, len(TIMES)), new_filter(line.model, used)
        filtering.start(at, np.ones(1, np.uint64), len(TIMES))
        assert not filtering.sweep(line.discretise(at), trace, 0, len(TIMES))[1]
        found[kind] = trace.log_likelihood.sum()
        if kind == "ekf" or runs_in_lanes(line.model, used):
            found[f"{kind} in a batch"] = build(study, used).batch(
                np.array([[k]]), np.ones((1, 1), np.uint64)
            )[0][0]
    return {way: value + len(TIMES) * math.log(10.0 ** powers[-2]) for way, value in found.items()}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x in QUICK else pytest.mark.slow) for x in MODELS]
)
@settings(max_examples=5, phases=[Phase.explicit, Phase.generate])  # shrinking would take minutes
@example((15, -15, 15, -15, 15, -15))
@example((-15, 15, -15, 15, -15, 15))
@given(powers=st.tuples(*[st.integers(-15, 15)] * len(NAMES)))
def test_no_unit_changes_the_log_likelihood(name, powers):
    assert log_likelihoods(name, powers) == pytest.approx(log_likelihoods(name, (0,) * len(NAMES)), abs=1e-4)


@pytest.mark.slow
def test_no_unit_changes_the_likelihood_of_a_large_structure():
    """Its gain is found at once, from matrices whose entries then span sixty decades."""

    def value(powers):
        units, values = 10.0**powers, np.random.default_rng(0).standard_normal(200)
        rates = {
            f"x{i}": f"u{i} * ((x{(i - 1) % 40} / u{(i - 1) % 40}) - 1.1 * x{i} / u{i})" for i in range(40)
        }
        study = study_of(
            rates,
            {f"x{i}": f"normal(0, u{i})" for i in range(40)},
            np.arange(1.0, 201),
            data={"y": values},
            parameters={f"u{i}": unit for i, unit in enumerate(units)},
            diffusion={f"x{i}": f"u{i}" for i in range(40)},
            observe={"y": "normal(x0 / u0 + x7 / u7, 0.3)"},
        )
        return bayesid.loglik(study)["mean"]

    assert value(np.random.default_rng(1).integers(-15, 16, 40)) == pytest.approx(
        value(np.zeros(40)), abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("powers", [(15, -15, 15, -15, 15, -15), (-15, 15, -15, 15, -15, 15)], ids=str)
def test_no_unit_changes_the_posterior(powers):
    tables, grid = MODELS["adaptive"][2], np.linspace(1.2, 1.8, 12001)
    heights = in_lanes(in_units(tables, (0,) * len(NAMES)), grid[:, None])[0] + stats.norm.logpdf(
        grid, 1.5, 0.3
    )
    weights = np.exp(heights - heights.max())
    known = np.interp(LEVELS, (np.cumsum(weights) - weights / 2) / weights.sum(), grid)
    result = bayesid.run(in_units(tables, powers))
    assert shift(result.draws["k"] / 10.0 ** powers[-1], known) < 0.1
    evidence = bayesid.check(result).summary()["log_evidence"] + len(TIMES) * math.log(10.0 ** powers[-2])
    assert evidence == pytest.approx(heights.max() + math.log(weights.sum() * (grid[1] - grid[0])), abs=0.05)


def test_a_tiny_state_is_followed_beside_a_large_one():
    times = np.array([1.0, 5, 10])
    path = path_of(study_of({"a": "-2 * a * g", "g": "-0.02 * g"}, {"a": 3e-17, "g": 5.0}, times))
    np.testing.assert_allclose(path["a"], 3e-17 * np.exp(500 * np.expm1(-0.02 * times)), rtol=1e-3)


@pytest.mark.parametrize("decades", [20, 50])
def test_a_state_grows_back_from_far_below_its_peak(decades):
    rate = decades * math.log(10)
    study = study_of(
        {"n": "-rate * sign(1 - t) * n * (1 + 1e-30 * n)"}, {"n": 1.0}, [2], parameters={"rate": rate}
    )
    assert path_of(study)["n"][0] == pytest.approx(1, rel=2e-3)


def test_a_state_is_followed_by_its_motion_however_far_that_is_from_zero():
    times = np.array([1.0, 3, 6])
    study = study_of({"x": "-(x - c) - (x - c)^2"}, {"x": "c + 1"}, times, parameters={"c": 1e9})
    np.testing.assert_allclose(path_of(study)["x"] - 1e9, 1 / (2 * np.exp(times) - 1), atol=2e-5)


def test_a_seed_that_takes_over_is_followed_from_zero():
    """A trickle through a chain of states, which is 10⁻²⁰ of what it grows to."""
    rates = {"m": "1e-20 * f + 5 * m * (1 - m)", "a": "1 - a"} | {
        y: f"{x} - {y}" for x, y in zip("abcde", "bcdef", strict=True)
    }
    times = np.array([10.0, 11, 12])
    known = integrate.solve_ivp(
        lambda t, m: 1e-20 * stats.gamma.cdf(t, 6) + 5 * m * (1 - m),
        (0, 12),
        [0],
        "DOP853",
        times,
        rtol=1e-10,
        atol=1e-45,
    )
    np.testing.assert_allclose(
        path_of(study_of(rates, dict.fromkeys(rates, 0.0), times))["m"], known.y[0], rtol=1e-6
    )


@pytest.mark.parametrize("stiffness", [1, 1e4, 1e8])
def test_a_state_that_is_only_rounding_does_not_stall(stiffness):
    rates = {"d": "k * (a - 3 * b - d)", "a": "-a * cos(a)", "b": "-b * cos(3 * b)"}
    study = study_of(rates, {"d": 0.0, "a": 0.9, "b": 0.3}, [1, 10], parameters={"k": stiffness})
    assert np.abs(path_of(study)["d"]).max() < 1e-11  # a thousandth of what the terms may be off


def test_an_input_is_followed_far_below_its_peak():
    times = np.array([5.0, 15, 25])
    path = path_of(study_of({"x": "exp(-t) - 2 * x"}, {"x": 1.0}, times))
    np.testing.assert_allclose(path["x"], np.exp(-times), rtol=1e-3)
