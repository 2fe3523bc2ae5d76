"""The filters for many states, against the textbook Kalman filter and the published figures."""

import tracemalloc

import numpy as np
import pytest
from fields import (
    HEAT_TRUTH,
    LORENZ_TRUTH,
    Rod,
    analysis_rmse,
    lorenz,
    lorenz_in_code,
    lorenz_record,
    sakov_and_oke,
)

import bayesid
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.filters.base import new_trace
from bayesid.likelihood.interface import build
from bayesid.likelihood.large.localisation import Geometry, gaspari_cohn

SEED = np.array([5], np.uint64)
AS_CODE = {"model.drift": {}, "model.python.drift": lorenz_in_code}


def passes(study, by_row=False, **changes):
    return build(study, first_spec(study).but(**changes)).passes(by_row=by_row)


@pytest.mark.parametrize("kind", ["short", "long", "long by row", "with gaps"])
def test_the_kalman_filter_is_exact(kind):
    rod = Rod(rows=130 if "long" in kind else 40)
    if kind == "with gaps":
        rod.measured[[3, 30, 31], 2:5] = np.nan
    found = passes(rod.study(), "row" in kind, halvings=4)
    assert found(np.array([20.0, 0.3])).value == pytest.approx(rod.filtered(20.0, 0.3)[0], abs=1e-4)
    assert np.count_nonzero(found.traces[0].log_likelihood) == (2 if kind == "long" else len(rod.time))


def test_the_local_filter_tends_to_the_kalman_filter_and_needs_its_localisation():
    rod, at = Rod(), np.array([20.0, 0.3])
    study, exact = (
        rod.study({"filter.kind": "local-enkf", "model.scheme": "rk4", "model.dt": 0.02}),
        rod.filtered(*at),
    )
    many = passes(study, members=4096, radius=100.0)
    assert many(at, SEED).value == pytest.approx(exact[0], abs=1.0)
    mean, variance = many.filter.marginals()
    assert mean == pytest.approx(exact[1], abs=0.03) and np.sqrt(variance) == pytest.approx(
        exact[2], rel=0.15
    )
    local, everywhere = (exact[0] - passes(study, members=16, radius=r)(at, SEED).value for r in (5.0, 100.0))
    assert 0 < local < everywhere / 2


def test_without_localisation_an_analysis_is_kalmans_for_the_ensembles_own_moments():
    data = {name: own[:1] for name, own in lorenz_record(20, 1, 1)[1].items()} | {"t": [0.0]}
    found = passes(lorenz(20, data), members=37, radius=1e6, inflation=1.1)
    local, parameters = found.filter, np.array([8.0, 1.0])
    local.start(parameters, SEED, 1)
    mean, covariance, measured = (
        local.states.mean(axis=1),
        np.cov(local.states),
        np.ravel(list(data.values())[1:]),
    )
    local.sweep(found.time_grids[0].discretise(parameters), trace := new_trace(local.model, 1), 0, 1)
    spread = covariance + np.eye(20)
    gain, error = covariance @ np.linalg.inv(spread), measured - mean
    assert local.states.mean(axis=1) == pytest.approx(mean + gain @ error, abs=1e-7)
    assert np.cov(local.states) == pytest.approx(1.21 * (covariance - gain @ covariance), abs=1e-7)
    expected = -(error @ np.linalg.solve(spread, error) + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
    assert trace.log_likelihood[0] == pytest.approx(expected)


def test_the_taper_is_gaspari_and_cohns():
    half_width = (10 / 3) ** 0.5
    assert gaspari_cohn(half_width * np.array([0, 0.5, 1, 1.5, 2, 3]), 1.0) == pytest.approx(
        [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0]
    )


def weights(changes, size=40):
    return Geometry(lorenz(size, {"t": [1.0], "y1": [0.0]}, changes).model).weights(2.0).toarray()[0]


def test_distances_come_from_indices_from_positions_or_from_links():
    cells = np.arange(40)
    on_a_ring = gaspari_cohn(np.minimum(cells, 40 - cells), 2.0)
    assert weights({}) == pytest.approx(on_a_ring, abs=1e-3)
    assert weights(AS_CODE | {"model.python.positions": 2.0 * cells}) == pytest.approx(
        gaspari_cohn(2.0 * cells, 2.0), abs=1e-3
    )
    beside = weights(
        {"model.drift.z": "x[1] - z", "model.initial.z": 0.0, "model.observe": {"y1": "normal(x[1] + z, 1)"}}
    )
    assert beside == pytest.approx([*on_a_ring, 1], abs=1e-3)
    chain = {
        "model.indices": {},
        "model.drift": {f"x{n}": f"x{max(n - 1, 0)}^2" for n in range(10)},
        "model.initial": {f"x{n}": "normal(0, 1)" for n in range(10)},
        "model.diffusion": {},
        "model.observe": {"y1": "normal(x0, 1)"},
        "filter.kind": "local-enkf",
    }
    assert weights(chain) == pytest.approx(gaspari_cohn(cells[:10], 2.0), abs=1e-3)


def test_code_gives_the_likelihood_of_the_same_formulas():
    data, steps = lorenz_record(40, 10, 1)[1], {"model.dt": 0.025, "model.scheme": "rk4"}
    values = [
        passes(lorenz(40, data, steps | form), members=21)(np.array([8.0, 1.0]), SEED).value
        for form in ({}, AS_CODE)
    ]
    assert values[0] == pytest.approx(values[1], abs=1e-8)


def test_an_error_in_code_is_reported_with_its_line():
    def drift(t, x, p):
        return x[:3] if t else p.absent

    with pytest.raises(
        bayesid.BayesidError, match=r"AttributeError at line \d+ of .*test_large.py.*no 'absent'"
    ):
        bayesid.loglik(
            lorenz(40, lorenz_record(40, 2, 1)[1], AS_CODE | {"model.python.drift": drift}), LORENZ_TRUTH
        )


def test_a_member_that_blows_up_is_replaced_and_charged_for():
    changes = {"model.drift.x[1]": "x[1]^3 * step(abs(x[1]) - 7)", "model.dt": 0.002}
    found = passes(lorenz(20, lorenz_record(20, 3, 1)[1], changes), members=200)
    assert np.isfinite(found(np.array([8.0, 1.0]), SEED).value) and 2 < found.traces[0].lost[0] < 25
    assert np.abs(found.filter.states).max() < 1e4


def test_memory_is_not_states_squared():
    size = 10_000
    study = lorenz(
        size, {"t": [0.05, 0.1], **{f"y{n}": [0.0, 0.0] for n in range(1, size, 10)}}, {"model.dt": 0.05}
    )
    passes(lorenz(40, lorenz_record(40, 2, 1)[1], {"model.dt": 0.05}))  # compiles
    tracemalloc.start()
    value = passes(study)(np.array([8.0, 1.0]), SEED).value
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.isfinite(value) and peak < 8 * size**2 / 20


def test_loglik_tunes_the_filter_and_has_fresh_noise():
    found = bayesid.loglik(
        Rod().study({"filter.kind": "local-enkf", "filter.members": 256}), HEAT_TRUTH, repeats=4
    )
    assert (
        0 < found["sd"] < 4
        and found["filter"]["radius"] > 4
        and found["steps"]["scheme"] in ("rk4", "midpoint")
    )
    assert found["mean"] == pytest.approx(Rod().filtered(**HEAT_TRUTH)[0], abs=8)


@pytest.mark.slow
@pytest.mark.parametrize(("members", "published"), [(24, 0.18), (7, 0.22)])
def test_track_reaches_the_published_errors(members, published):
    states, study = sakov_and_oke(10_000, members)
    assert round(analysis_rmse(bayesid.track(study).mean["x"], states), 2) <= published
