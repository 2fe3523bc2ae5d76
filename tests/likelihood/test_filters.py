"""One harness holds every filter to the exact Kalman answer."""

import kalman
import numpy as np
import pytest
from scipy import stats
from support import TRUTH, answer, duffing

import bayesid
from bayesid.core.streams import new_seeds
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.filters.weights import METHODS
from bayesid.likelihood.interface import build

MEMBERS = 20_000
EXACT = (1e-9, 1e-9, 1e-9)
SAMPLED = (0.1, 0.06, 0.25)  # about five Monte Carlo errors, for the worst of 60 values


def oscillator(t, x, p):
    return [x[1], p.f - p.c * x[1] - p.k * x[0]]


def oscillator_step(t, x, p, h):
    return x + h * np.array(oscillator(t, x, p))


AS_CODE = {"model.drift": {}, "model.python": {"drift": oscillator}}
# Its kernels add a bias that falls as the cube root of the particles, so it needs more for the same limits.
KDE = {"filter.kind": "kde-pf", "filter.members": 50_000, "run.workers": 2}
FILTERS = {
    "ekf": ({"filter.kind": "ekf"}, EXACT),
    "ukf": ({"filter.kind": "ukf"}, EXACT),
    "enkf": ({"filter.kind": "enkf"}, SAMPLED),
    "enkf average": ({"filter.kind": "enkf", "filter.likelihood": "average"}, SAMPLED),
    "enkf two-point": ({"filter.kind": "enkf", "filter.increments": "two-point"}, SAMPLED),
    **{f"pf {name}": ({"filter.kind": "pf", "filter.resampling": name}, SAMPLED) for name in METHODS},
    "kde-pf": (KDE, SAMPLED),
    "kde-pf latin": ({**KDE, "filter.sampling": "latin-hypercube"}, SAMPLED),
    **{
        f"{kind} latin": ({"filter.kind": kind, "filter.sampling": "latin-hypercube"}, SAMPLED)
        for kind in ("enkf", "pf")
    },
    "ekf code": ({"filter.kind": "ekf", **AS_CODE}, (1e-6, 1e-6, 1e-6)),
    "ukf code": ({"filter.kind": "ukf", **AS_CODE}, EXACT),
    "enkf code": ({"filter.kind": "enkf", **AS_CODE}, SAMPLED),
    "pf stepper": ({"filter.kind": "pf", **AS_CODE, "model.python": {"step": oscillator_step}}, SAMPLED),
}
MARKS = {"kde-pf": pytest.mark.slow, "kde-pf latin": pytest.mark.sweep}


def errors(changes, smooth=False):
    """The worst error of a mean in sds, the worst relative error of an sd, and the log-likelihood's."""
    tracking = bayesid.track(kalman.study({"filter.members": MEMBERS, **changes}), smooth=smooth)
    log_likelihood, mean, sd, *smoothed = kalman.exact()
    mean, sd = smoothed if smooth else (mean, sd)
    found_mean, found_sd = (np.column_stack([part["u"], part["v"]]) for part in (tracking.mean, tracking.sd))
    return np.array(
        [
            np.abs((found_mean - mean) / sd).max(),
            np.abs(found_sd / sd - 1).max(),
            abs(tracking.summary()["log_likelihood"] - log_likelihood),
        ]
    )


def estimates(study, count):
    likelihood, random = build(study, first_spec(study)).passes(), np.random.default_rng(0)
    return np.array([likelihood(study.parameters.typical, new_seeds(random)).value for _ in range(count)])


@pytest.mark.parametrize("name", [pytest.param(name, marks=MARKS.get(name, ())) for name in FILTERS])
def test_filter_gives_the_kalman_answer(name):
    changes, limits = FILTERS[name]
    np.testing.assert_array_less(errors(changes), limits)


@pytest.mark.parametrize("name", ["ekf", "ukf", "enkf", "pf systematic", "ekf code"])
def test_smoother_gives_the_kalman_answer(name):
    changes, limits = FILTERS[name]
    np.testing.assert_array_less(errors(changes, smooth=True), limits)


def test_the_harness_sees_a_noise_level_that_is_a_fifth_too_high():
    assert (errors({"filter.kind": "enkf", "parameters.noise": 0.24}) > SAMPLED).all()


@pytest.mark.parametrize("form", ["gaussian", "average"])
def test_enkf_error_falls_as_the_root_of_the_members(form):
    def rms_error(members):
        study = kalman.study({"filter.kind": "enkf", "filter.members": members, "filter.likelihood": form})
        return np.sqrt(np.mean((estimates(study, 60) - kalman.exact().log_likelihood) ** 2))

    assert rms_error(200) / rms_error(12_800) == pytest.approx(8, rel=0.4)


@pytest.mark.parametrize(
    ("resampling", "threshold"),
    [*((name, 1.0) for name in METHODS), ("systematic", 0.5), ("systematic", 0.0)],
)
def test_particle_likelihood_is_unbiased(resampling, threshold):
    changes = {"filter": {"kind": "pf", "members": 20, "resampling": resampling, "threshold": threshold}}
    logs = estimates(kalman.study(changes, rows=5), 8000) - kalman.exact(5).log_likelihood
    assert abs(np.exp(logs).mean() - 1) < 4 * stats.sem(np.exp(logs))
    assert logs.mean() < -4 * stats.sem(logs), "the same test must see the bias that the logarithm has"


@pytest.mark.parametrize("record", ["dense", "noisy", "sparse", "chaotic"])
def test_reference_log_likelihoods(record):
    known = answer(record)["loglik_at_truth"]
    ekf = bayesid.loglik(duffing(record, {"filter.kind": "ekf"}), TRUTH)
    assert ekf["mean"] == pytest.approx(known["ekf"], abs=1e-5)
    pf = bayesid.loglik(duffing(record, {"filter.kind": "pf", "filter.members": 20_000}), TRUTH, repeats=8)
    error = np.hypot(pf["sd"] / np.sqrt(8), known["exact_se"])
    assert abs(pf["mean"] + pf["sd"] ** 2 / 2 - known["exact"]) < 4 * error < 0.5


@pytest.mark.parametrize("kind", ["enkf", "pf"])
def test_two_point_increments_leave_the_likelihood_unchanged_where_auto_takes_them(kind):
    changes = {"filter.kind": kind, "filter.members": 2048}
    two_point = bayesid.loglik(duffing("dense", changes), TRUTH, repeats=40)
    gaussian = bayesid.loglik(
        duffing("dense", {**changes, "filter.increments": "gaussian"}), TRUTH, repeats=40
    )
    assert two_point["filter"]["increments"] == "two-point"
    assert abs(two_point["mean"] - gaussian["mean"]) < 4 * np.hypot(
        two_point["sd"], gaussian["sd"]
    ) / np.sqrt(40)


@pytest.mark.parametrize(
    "change",
    [{"model.dt": 0.05}, {"model.observe.u": "normal(v, 0.1)"}, {"model.diffusion.v": "sigma * u"}],
    ids=["few steps", "noise seen directly", "state-dependent noise"],
)
def test_auto_keeps_gaussian_increments_elsewhere(change):
    assert first_spec(duffing("dense", change)).increments == "gaussian"


def test_particle_filter_takes_student_t_errors():
    model = {
        "dt": 1.0,
        "start": 0.0,
        "drift": {"x": 0},
        "diffusion": {"x": 1.0},
        "initial": {"x": 0.0},
        "observe": {"y": "student_t(3, x, 0.5)"},
    }
    study = {"model": model, "data": {"time": "t"}, "filter": {"members": 200_000}}
    study = bayesid.Study(study, data={"t": [1.0], "y": [2.0]})
    exact = np.log(stats.norm.expect(lambda x: stats.t.pdf(2.0, 3, x, 0.5)))
    assert bayesid.loglik(study)["mean"] == pytest.approx(exact, abs=0.02)
    with pytest.raises(bayesid.InputError, match=r'student_t.*filter\.kind = "pf"'):
        bayesid.loglik(bayesid.Study(study, set={"filter.kind": "enkf"}))


@pytest.mark.parametrize("initial", ["normal(x0, 1)", "x0"])
def test_each_record_starts_from_its_own_initial_state(initial):
    model = {"dt": 1.0, "drift": {"x": 0}, "initial": {"x": initial}, "observe": {"y": "normal(x, 1)"}}
    tables = [{"time": "t"}, {"time": "t", "parameters": {"x0": 3.0}}]
    study = {"model": model, "parameters": {"x0": 0.0}, "data": tables, "filter": {"kind": "ekf"}}
    study = bayesid.Study(study, data=2 * [{"t": [0.0], "y": [2.0]}])
    exact = stats.norm.logpdf(2.0, [0.0, 3.0], 1 if initial == "x0" else np.sqrt(2)).sum()
    assert bayesid.loglik(study)["mean"] == pytest.approx(exact)


def test_records_share_parameters_and_may_have_their_own():
    one, other = kalman.study(), kalman.study({"parameters.c": 0.7}, rows=10)
    tables = [{"time": "t"}, {"time": "t", "parameters": {"c": 0.7}}]
    both = bayesid.Study(one, data=[one.given[0], other.given[0]], set={"data": tables})
    assert bayesid.loglik(both)["mean"] == pytest.approx(
        kalman.exact().log_likelihood + bayesid.loglik(other)["mean"]
    )
