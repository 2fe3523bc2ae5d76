"""A vague start, a precise sensor and a long record, against a Kalman filter with sixty digits."""

import numpy as np
import pytest
from motions import in_lanes, study_of
from mpmath import mp
from problems import LEVELS, shift
from support import slow

import bayesid
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.interface import build
from bayesid.results.checks.forecasts import one_step_forecasts
from bayesid.results.checks.rounding import rounding_findings

SENSOR, WHITE, WALK = 2e-9, 5e-9, 5e-10


@mp.workdps(60)
def exact_clock(times, values, vague, sensor=SENSOR, euler=False):
    """An offset and its rate, with noise on each. Euler's steps are of a quarter."""
    mean, covariance, total = mp.matrix([0, 0]), mp.eye(2) * mp.mpf(vague) ** 2, 0
    white, walk = mp.mpf(WHITE) ** 2, mp.mpf(WALK) ** 2
    for gap, value in zip(np.diff(times, prepend=0).tolist(), values.tolist(), strict=True):
        for h in map(mp.mpf, [0.25] * round(4 * gap) if euler else [gap]):
            step, noise = mp.matrix([[1, h], [0, 1]]), mp.diag([white * h, walk * h])
            noise += (not euler) * walk * mp.matrix([[h**3 / 3, h**2 / 2], [h**2 / 2, 0]])
            mean, covariance = step * mean, step * covariance * step.T + noise
        variance, innovation, cross = (
            covariance[0, 0] + mp.mpf(sensor) ** 2,
            value - mean[0],
            covariance[:, 0],
        )
        total -= (innovation**2 / variance + mp.log(2 * mp.pi * variance)) / 2
        mean, covariance = mean + cross * innovation / variance, covariance - cross * cross.T / variance
    return float(total)


def clock(times, vague, sensor=SENSOR, idle=0, kind="ekf", **model):
    """The study and its record. `idle` further states only make the model large."""
    random, distinct = np.random.default_rng(0), np.unique(times, return_inverse=True)
    wander = np.cumsum(
        WHITE * np.sqrt(np.diff(distinct[0], prepend=0)) * random.standard_normal(len(distinct[0]))
    )
    values = 3e-4 + 2e-7 * times + wander[distinct[1]] + sensor * random.standard_normal(len(times))
    others = {f"s{i}": f"-s{i}" for i in range(idle)}
    study = study_of(
        {"x": "rate", "rate": 0, **others},
        {"x": f"normal(0, {vague})", "rate": f"normal(0, {vague})", **dict.fromkeys(others, 0.0)},
        times,
        data={"y": values},
        parameters={"white": "lognormal(-19, 1)"},
        diffusion={"x": "white", "rate": WALK, **dict.fromkeys(others, 1.0)},
        observe={"y": f"normal(x, {sensor})"},
        **model,
    )
    return bayesid.Study(study, set={"filter.kind": kind}), values


def both_ways(study):
    """In a batch, as a run finds it, and by the filter that also predicts each row."""
    spec, at = first_spec(study), study.parameters.vector(np.array([WHITE]))
    return in_lanes(study, [[WHITE]])[0][0], build(study, spec).passes(predictions=True)(at).value


WAYS = [{}, {"idle": 6}, *slow({"idle": 40}, {"kind": "ukf"}, {"dt": 0.25}, {"scheme": "splitting"})]


@pytest.mark.parametrize("way", WAYS, ids=str)
def test_a_start_may_be_a_million_million_times_as_vague_as_the_sensor(way):
    times = np.arange(1.0, 121)
    study, values = clock(times, 2e3, **way)
    assert both_ways(study) == pytest.approx(
        [exact_clock(times, values, 2e3, euler="dt" in way)] * 2, abs=1e-3
    )


@pytest.mark.parametrize("way", WAYS[:2], ids=str)
def test_replicates_may_be_far_more_precise_than_any_forecast(way):
    times = np.repeat(np.arange(1.0, 21), 2)
    study, values = clock(times, 1e-3, 1e-17, **way)
    assert both_ways(study) == pytest.approx([exact_clock(times, values, 1e-3, 1e-17)] * 2, abs=0.05)


@pytest.mark.parametrize("way", WAYS[:2], ids=str)
def test_a_long_pause_makes_the_state_vague_again(way):
    times = np.concatenate([np.arange(1.0, 21), 1e7 + np.arange(20)])
    study, values = clock(times, 1e-3, **way)
    assert both_ways(study) == pytest.approx([exact_clock(times, values, 1e-3)] * 2, abs=1e-3)


def rounding_problems(study):
    result = bayesid.run(bayesid.Study(study, set={"sampler": {"draws": 50, "warmup": 0, "particles": 32}}))
    return " ".join(finding.text for finding in rounding_findings(result, one_step_forecasts(result)))


def test_a_start_that_is_vaguer_than_the_digits_allow_is_distrusted():
    times = np.arange(1.0, 31)
    assert "narrow the distributions in model.initial" in rounding_problems(clock(times, 1e9)[0])
    assert not rounding_problems(clock(times, 1e5)[0])


def test_error_bars_may_narrow_any_amount_where_there_is_no_covariance():
    times, errors = np.arange(1.0, 11), np.array([1e14, 1e10, 1e6, 100, *[0.01] * 6])
    idle = dict.fromkeys("abc", 0.0)
    more = {"inputs": {"error": {"column": "error"}}, "observe": {"y": "normal(x, error)"}}
    data, parameters = {"y": np.exp(-0.1 * times), "error": errors}, {"k": "lognormal(-2, 0.5)"}
    assert not rounding_problems(
        study_of({"x": "-k * x", **idle}, {"x": 1.0, **idle}, times, data=data, parameters=parameters, **more)
    )


@pytest.mark.parametrize("epoch", [0, 1.7e9])
def test_a_state_whose_steps_are_lost_in_its_size_is_distrusted(epoch):
    times = np.arange(1.0, 301)
    values = epoch + (1.00002 * times + 3e-5 * np.random.default_rng(0).standard_normal(300))
    more = {"observe": {"y": "normal(x, 3e-5)"}, "parameters": {"rate": "normal(1, 1e-4)", "epoch": epoch}}
    found = rounding_problems(study_of({"x": "rate"}, {"x": "epoch"}, times, data={"y": values}, **more))
    assert ("subtract that by data.offset" in found) == bool(epoch)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [1e9, 1e13])
def test_a_large_state_that_is_not_measured_is_right_or_distrusted(offset):
    times, grid = np.arange(1, 41) * 2.0, np.linspace(0.9995, 1.0005, 2001)
    values = -np.sin(times) + 0.01 * np.random.default_rng(0).standard_normal(40)
    more = {
        "parameters": {"w": "normal(1, 0.01)", "c": offset},
        "bounds": {"v": [-9, 9]},
        "data": {"y": values},
    }
    result = bayesid.run(study_of({"v": "-w^2 * (x - c)", "x": "v"}, {"v": 0.0, "x": "c + 1"}, times, **more))
    misses = ((values + grid[:, None] * np.sin(grid[:, None] * times)) ** 2).sum(axis=1) + (grid - 1) ** 2
    weights = np.exp(-misses / 2e-4)
    is_right = shift(result.draws["w"], np.interp(LEVELS, np.cumsum(weights) / weights.sum(), grid)) < 0.15
    findings = " ".join(bayesid.check(result).findings)
    assert is_right and not findings if offset < 1e10 else "deviation from a nominal value" in findings


def exchange(fast, drift, **model):
    """Its slow motion is y = exp(−k t / 2) / 2, at k = 0.1."""
    times = np.arange(1.0, 31)
    values = np.exp(-0.05 * times) / 2 + 3e-3 * np.random.default_rng(0).standard_normal(30)
    more = {"parameters": {"k": "lognormal(-2, 0.5)", "fast": fast}, "observe": {"y": "normal(b, 3e-3)"}}
    return study_of(drift, {"b": 0.0, "a": 1.0}, times, data={"y": values}, **more, **model)


EXCHANGES = [{}, *slow({"bounds": {"a": [-9, 9]}}, {"diffusion": {"a": 0.01}})]


@pytest.mark.parametrize("model", EXCHANGES, ids=["exact", "adaptive", "with noise"])
def test_a_slow_rate_that_is_lost_beside_a_fast_one_is_distrusted(model):
    drift, rates = {"b": "fast * (a - b)", "a": "fast * (b - a) - k * a"}, [[0.099], [0.1], [0.101]]
    sound, spoilt, limit = (exchange(fast, drift, **model) for fast in (1e9, 1e13, 1e7))
    known = in_lanes(limit, rates)[0]
    assert in_lanes(sound, rates)[0] == pytest.approx(known, abs=0.01) and not rounding_problems(sound)
    assert in_lanes(spoilt, rates)[0] != pytest.approx(known, abs=0.1)
    assert "in equilibrium" in rounding_problems(spoilt)


def test_a_fast_rate_that_no_slow_one_is_added_to_does_no_harm():
    assert not rounding_problems(exchange(1e15, {"b": "fast * a / 2 - k * b / 2", "a": "-fast * a"}))


def a_map(rules, initial, observe, values, **parameters):
    model = {"start": 0.0, "dt": 1.0, "next": rules, "initial": initial, "observe": {"y": observe}}
    study = {"model": model, "parameters": parameters, "data": {"time": "t"}, "run": {"workers": 1}}
    return bayesid.Study(study, data={"t": np.arange(1.0, len(values) + 1), "y": values})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ekf", "enkf", "pf"])
@pytest.mark.parametrize("offset", [1e9, 2e14])
def test_an_offset_that_the_sensor_takes_off_again_is_measured_under_noise(offset, kind):
    values = 0.05 * np.random.default_rng(0).standard_normal(100)
    study = a_map(
        {"x": "normal(c, s)"}, {"x": "c"}, "normal(x - c, 0.03)", values, c=offset, s="lognormal(-3, 0.5)"
    )
    found = rounding_problems(bayesid.Study(study, set={"filter": {"kind": kind, "members": 512}}))
    assert bool(found) == (offset > 1e10)


@pytest.mark.slow
def test_a_switch_that_is_compared_exactly_is_not_taken_for_rounding():
    values = np.arange(1, 41) % 2 + 1e-3 * np.random.default_rng(0).standard_normal(40)
    rules = {"s": "1 + step(1 - s) * step(s - 1)"}
    assert not rounding_problems(a_map(rules, {"s": 1.0}, "normal(s - c, 1e-3)", values, c="normal(1, 0.1)"))


def test_a_vague_state_that_no_sensor_sees_does_not_pass_for_a_settled_gain():
    """Only the sum of two constants is measured, so it is a sample's mean that is being learnt."""
    rows, vague, others = 2000, 3e4, {f"s{i}": f"-s{i}" for i in range(4)}
    values = 5 + np.random.default_rng(0).standard_normal(rows)
    study = study_of(
        {"a": 0, "b": 0, **others},
        {"a": f"normal(0, {vague})", "b": f"normal(0, {vague})", **dict.fromkeys(others, 0.0)},
        np.arange(1.0, rows + 1),
        data={"y": values},
        observe={"y": "normal(a + b, 1)"},
    )
    variance = 1 + rows * 2 * vague**2
    known = rows * (values.var() + values.mean() ** 2 / variance + np.log(2 * np.pi)) + np.log(variance)
    assert bayesid.loglik(study)["mean"] == pytest.approx(-known / 2, abs=1e-3)
