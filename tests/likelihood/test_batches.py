"""Parameter sets across the lanes, against the filters that take one set at a time."""

import kalman
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import duffing

import bayesid
from bayesid.likelihood.batches import InLanes, InTurn
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.interface import build

TIMES = np.arange(1, 13) / 4
PATH = {
    "model": {
        "dt": 0.05,
        "scheme": "rk4",
        "start": 0.0,
        "drift": {"x": "v", "v": "cos(w*t) - k*x^3"},
        "initial": {"x": "x0", "v": 0.0},
        "observe": {"y": "student_t(4, x, noise)", "size": "lognormal(v, 0.5)"},
    },
    "parameters": {
        "w": "uniform(1, 3)",
        "k": "normal(1, 2)",  # below zero it blows up
        "x0": "normal(1, 1)",
        "noise": "normal(0.5, 0.3)",
        "other": "normal(1, 0.2)",
    },
    "data": [{"time": "t"}, {"time": "t", "parameters": {"k": "other", "w": 2.0}}],
}
RECORD = {"t": TIMES, "y": np.where(TIMES == 1, np.nan, np.cos(TIMES)), "size": 1 + TIMES / 3}
NOISY = {
    "model.drift": {"x": "v", "v": "cos(w*t) - k*x - sin(z)", "z": "x - z", "q": "z - q"},
    "model.diffusion": {"v": "0.2 + 0.1*x^2", "z": 0.3},
    "model.initial": {"x": "normal(x0, 0.2)", "v": 0.0, "z": "lognormal(0, 0.1)", "q": 0.0},
    "model.observe.y": "normal(x + q^2, noise * (1 + 0.1*z))",
}
STUDIES = {
    "path": lambda: bayesid.Study(PATH, data=[RECORD] * 2),
    "duffing": lambda: duffing("sparse", {"filter.kind": "ekf"}),
    **{
        kind: lambda kind=kind: bayesid.Study(PATH, data=[RECORD] * 2, set={**NOISY, "filter.kind": kind})
        for kind in ("ekf", "ukf")
    },
}


@pytest.fixture(scope="module", params=STUDIES)
def both(request):
    study = STUDIES[request.param]()
    spec, parameters = first_spec(study), study.parameters
    values = parameters.draw(np.random.default_rng(0).standard_normal((70, len(parameters.unknown))))
    assert isinstance(build(study, spec).batch, InLanes)
    return build(study, spec).batch, InTurn(build(study, spec).passes(), parameters), values


def seeds(values):
    return np.zeros((len(values), 1), np.uint64)


@pytest.mark.parametrize("rows", [None, 5])
def test_lanes_give_each_set_its_own_likelihood_or_failure(both, rows):
    lanes, single, values = both
    (found, causes), (known, known_causes) = (batch(values, seeds(values), rows) for batch in (lanes, single))
    np.testing.assert_allclose(found, known, rtol=1e-6)
    assert np.array_equal(causes > 0, known_causes > 0) and (causes == 0).sum() > 30


@given(st.lists(st.integers(0, 69), min_size=1, max_size=40))
def test_a_value_does_not_depend_on_its_neighbours(both, chosen):
    lanes, _, values = both
    whole, part = (lanes(table, seeds(table))[0] for table in (values, values[chosen]))
    assert np.array_equal(whole[chosen], part)


def test_nudging_slots_gives_the_gradient_in_the_unknowns(both):
    lanes, single, values = both
    values = values[lanes(values, seeds(values))[0] > -500][:9]
    found, known = (batch.differences(values, values + 1e-6) / 1e-6 for batch in (lanes, single))
    np.testing.assert_allclose(found, known, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_lanes_give_the_kalman_likelihood(kind):
    true = kalman.STUDY["parameters"]["c"]
    study = kalman.study({"parameters.c": "normal(0, 1)", "filter.kind": kind})
    found = build(study, first_spec(study)).batch(np.array([[true], [2 * true]]), None)[0]
    assert found[0] == pytest.approx(kalman.exact().log_likelihood, abs=1e-9) != found[1]


@pytest.mark.parametrize(
    ("stiffness", "together"),
    [(lambda k: k, True), (float, False), (np.mean, False)],
    ids=["elementwise", "fails on arrays", "mixes the sets"],
)
def test_code_takes_many_sets_at_once_only_if_that_changes_nothing(stiffness, together):
    def drift(t, x, p):
        return [x[1], np.cos(p.w * t) - stiffness(p.k) * x[0] ** 3]

    formulas = STUDIES["path"]()
    code = bayesid.Study(formulas, set={"model.drift": {}, "model.python.drift": drift})
    values = formulas.parameters.draw(np.random.default_rng(0).standard_normal((20, 5)))
    batch, lanes = (build(study, first_spec(study)).batch for study in (code, formulas))
    assert (batch.width > 1) == together
    np.testing.assert_allclose(batch(values, seeds(values))[0], lanes(values, seeds(values))[0], rtol=1e-6)
