"""Generated code: its functions, its memory and its cache."""

import ctypes
import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from support import TRUTH, duffing, duffing_file, launch

import bayesid
from bayesid.core.streams import new_seeds
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.integrate.kernels.library import kernel_address
from bayesid.integrate.paths import Paths
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.filters.kde_pf import kernel_sums
from bayesid.likelihood.interface import build
from bayesid.likelihood.sequential import Passes
from bayesid.tasks.simulating.simulate import empty_record_at

FUNCTIONS = {
    "sin(x)": np.sin,
    "cos(x)": np.cos,
    "tanh(x)": np.tanh,
    "exp(x / 4)": lambda x: np.exp(x / 4),
    "log(abs(x) + 1e-9)": lambda x: np.log(np.abs(x) + 1e-9),
    "abs(x)^1.7": lambda x: np.abs(x) ** 1.7,
    "atan(x)": np.arctan,
    "sign(x) * sqrt(abs(x))": lambda x: np.sign(x) * np.sqrt(np.abs(x)),
    "min(x, 2) + max(x, -1)^3": lambda x: np.minimum(x, 2) + np.maximum(x, -1) ** 3,
}


def study_of(drift, initial, **more):
    model = {"dt": 1.0, "start": 0.0, "drift": drift, "initial": initial, "observe": {"y": "normal(x, 1)"}}
    return bayesid.Study(
        {"model": model | more, "data": {"time": "t"}, "simulate": {"every": 1.0, "until": 1.0}}
    )


def final_states(study, members, first_state=None):
    """States × members at t = 1."""
    paths = Paths(study.model, members)
    discretised = TimeGrid(study.model, empty_record_at(study, np.ones(1)), np.empty(0)).discretise(
        np.empty(0)
    )
    paths.start(discretised.parameters, new_seeds(np.random.default_rng(0)), 1)
    if first_state is not None:
        paths.states[0] = first_state
    return paths.follow(discretised, 0, 1)[:, 0]


@pytest.fixture(scope="module")
def every_function():
    drift = {"x": 0, **{f"f{index}": text for index, text in enumerate(FUNCTIONS)}}
    return study_of(drift, dict.fromkeys(drift, 0.0))


@given(arrays(float, st.integers(1, 70), elements=st.floats(-1000, 1000, allow_subnormal=False)))
def test_vectorised_functions_equal_numpys(every_function, x):
    found = final_states(every_function, len(x), x)[1:]
    np.testing.assert_allclose(
        found, [function(x) for function in FUNCTIONS.values()], rtol=1e-12, atol=1e-13
    )


@pytest.mark.parametrize("scheme", ["euler", "rk4", "splitting"])
def test_state_dependent_noise_is_itos(scheme):
    study = study_of({"x": "0.2*x"}, {"x": 1.0}, diffusion={"x": "0.5*x"}, scheme=scheme, dt=0.005)
    x = final_states(study, 100_000)[0]
    assert abs(x.mean() - np.exp(0.2)) < 4 * stats.sem(x) < 0.01  # Stratonovich's mean is 0.16 higher
    assert np.log(x).std() == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize("scheme", ["euler", "rk4"])
@pytest.mark.parametrize("strength", ["0.2", "0.2*v"])
@pytest.mark.parametrize("masses", [1, 2, 5])  # which have steppers of three widths
def test_two_point_kernels_equal_gaussian_ones_on_the_same_signs(scheme, strength, masses):
    names = ["x", *(f"x{i}" for i in range(1, masses))]
    drift = {"v": "cos(t) - 0.3*v - x^3", **{f"v{x}": f"v - {x}" for x in names[1:]}}
    drift |= {x: "v" if x == "x" else f"v{x}" for x in names}
    study = study_of(drift, dict.fromkeys(drift, 0.5), diffusion={"v": strength}, dt=0.1, scheme=scheme)
    record = TimeGrid(study.model, empty_record_at(study, np.ones(1)), np.empty(0)).discretise(np.empty(0))
    words = np.random.default_rng(0).integers(0, 2**32, (10, 2), np.uint32)
    normals = 2 * np.unpackbits(words.view(np.uint8), bitorder="little").astype(np.float32) - 1
    ends = np.full((2, len(drift), 64), 0.5)
    for name, noise, end in zip(("advance_two_point", "advance"), (words, normals), ends, strict=True):
        stepper = ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * 6, ctypes.c_double, ctypes.c_ssize_t)
        arguments = end.ctypes.data, 64, 64, 0, record.step_signals.ctypes.data, 10, 0.1, noise.ctypes.data
        stepper(kernel_address(study.model, name))(*arguments)
    assert len(np.unique(ends[0, 0])) > 50
    np.testing.assert_allclose(*ends, atol=1e-12)


@given(st.integers(1, 3), st.integers(5, 300), st.integers(0, 1000))
def test_kernel_sums_equal_scipys(dimension, count, seed):
    random = np.random.default_rng(seed)
    points, weights = random.standard_normal((dimension, count)), random.dirichlet(np.ones(count))
    known = stats.gaussian_kde(points, weights=weights)
    root = np.linalg.cholesky(known.covariance)
    whitened = np.linalg.solve(root, points)
    found = (
        kernel_sums(whitened, weights, whitened) / np.sqrt(2 * np.pi) ** dimension / root.diagonal().prod()
    )
    np.testing.assert_allclose(found, known(points), rtol=1e-4)


def test_memory_does_not_grow_with_steps_times_members():
    def peak(members, dt):
        study = duffing("sparse", {"filter": {"kind": "enkf", "members": members}, "model.dt": dt})
        build(study, first_spec(study)).passes()
        tracemalloc.start()
        Passes(build(study, first_spec(study)).time_grids, first_spec(study))(
            study.parameters.vector_at(TRUTH)
        )
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(4000, 0.001) < 1.1 * peak(4000, 0.01) < 4000 * 200


@pytest.mark.slow
def test_a_damaged_or_unwritable_cache_still_runs(tmp_path):
    at = [f"--at={name}={value}" for name, value in TRUTH.items()]
    words = "loglik", duffing_file(tmp_path), *at, "--set=filter.kind=ekf", "--json"
    cache = tmp_path / "cache"
    first = json.loads(launch(*words, BAYESID_CACHE=str(cache)).stdout)["mean"]
    written = {path: path.stat().st_mtime_ns for path in cache.iterdir()}
    launch(*words, BAYESID_CACHE=str(cache))
    assert written == {path: path.stat().st_mtime_ns for path in cache.iterdir()}
    damaged, blocked = sorted(cache.iterdir(), key=lambda path: path.stat().st_size)[:2]
    damaged.write_bytes(damaged.read_bytes()[:-9])
    blocked.unlink()
    blocked.mkdir()  # no one can write this entry now, not even root
    assert "damaged" in launch("doctor", BAYESID_CACHE=str(cache)).stdout
    assert json.loads(launch(*words, BAYESID_CACHE=str(cache)).stdout)["mean"] == first
