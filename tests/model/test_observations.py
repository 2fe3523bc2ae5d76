"""Counts, angles, censoring, replicates and maps, against SciPy's distributions and sums done by hand."""

import numpy as np
import pytest
from scipy import integrate, stats

import bayesid
from bayesid.model.notation.laws import Law

TIMES = np.arange(1.0, 7.0)
X = 1 + 0.5 * TIMES
COUNTS = np.array([0.0, 3, 1, 6, 2, 6])
CLIPPED = np.array([2.0, 2.0, 2.4, 3.1, 3.5, 3.5])


def ramp(observe, values, times=TIMES, changes=None):
    model = {"start": 0.0, "drift": {"x": "rate"}, "initial": {"x": 1.0}, "observe": {"y": observe}}
    study = {"model": model, "parameters": {"rate": "normal(0.5, 0.1)"}, "data": {"time": "t"}}
    return bayesid.Study(study, data={"t": times, "y": values}, set=changes)


def loglik(study, **at):
    return bayesid.loglik(study, {"rate": 0.5, **at})["mean"]


def censored(law, values, low, high):
    inside = law.logpmf(values) if hasattr(law, "pmf") else law.logpdf(values)
    above = law.logsf(high - hasattr(law, "pmf"))
    return np.where(values == low, law.logcdf(low), np.where(values == high, above, inside))


@pytest.mark.parametrize(
    ("observe", "values", "known"),
    [
        ("negative_binomial(x, 4)", COUNTS, stats.nbinom.logpmf(COUNTS, 4, 4 / (4 + X))),
        ("binomial(6, x / 5)", COUNTS, stats.binom.logpmf(COUNTS, 6, X / 5)),
        ("von_mises(9 * x, 900)", 9 * X - 4 * np.pi, stats.vonmises.logpdf(0 * X, 900)),
        ("censored(normal(x, 0.02), 2, 3.5)", CLIPPED, censored(stats.norm(X, 0.02), CLIPPED, 2, 3.5)),
        ("censored(gamma(9*x, 9), 2, 3.5)", CLIPPED, censored(stats.gamma(9 * X, 0, 1 / 9), CLIPPED, 2, 3.5)),
        ("censored(poisson(x), -inf, 6)", COUNTS, censored(stats.poisson(X), COUNTS, -1, 6)),
        (
            "normal(atan2(1, 2 - x) + mod(-x, 0.71) + floor(1.1 * x) + lookup(x, [2, 3, 3.7], [5, 1, 2]), 1)",
            COUNTS,
            stats.norm.logpdf(
                COUNTS,
                np.arctan2(1, 2 - X) + -X % 0.71 + np.floor(1.1 * X) + np.interp(X, [2, 3, 3.7], [5, 1, 2]),
            ),
        ),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_likelihood(observe, values, known):
    assert loglik(ramp(observe, values)) == pytest.approx(known.sum(), rel=1e-6)


def test_the_functions_in_a_drift():
    def slope(time, x):
        return np.interp(x, [1, 2, 4], [1, 0.2, 0.6]) + 0.3 * (time % 1.7) - 0.1 * np.floor(time / 2.5)

    drift = "lookup(x, [1, 2, 4], [1, 0.2, 0.6]) + 0.3*mod(t, 1.7) - 0.1*floor(t / 2.5)"
    known = integrate.solve_ivp(slope, (0, 6), [1.0], t_eval=TIMES, rtol=1e-10, atol=1e-10, max_step=0.01).y[
        0
    ]
    study = ramp("normal(x, 1)", X, changes={"model.drift.x": drift})
    assert bayesid.simulate(study, {"rate": 0}, states=True)["true_x"].to_numpy() == pytest.approx(
        known, abs=1e-5
    )


@pytest.mark.parametrize("observe", ["gamma(rate - 0.75, 1)", "beta(2, rate - 0.75)"])
def test_a_negative_shape_has_no_likelihood(observe):
    study = ramp(observe, X / 10)
    assert np.isfinite(loglik(study, rate=1.0))
    with pytest.raises(bayesid.BayesidError):
        loglik(study)


def test_a_poisson_start_may_lie_at_its_lower_bound():
    changes = {"model.initial.x": "poisson(1.5, lower=2)", "data.by": "n", "simulate.specimens": 300}
    study = ramp("normal(x, 1)", X, changes={**changes, "simulate.every": 1.0, "simulate.until": 1.0})
    starts = bayesid.simulate(study, {"rate": 0}, states=True)["true_x"]
    assert starts.min() == 2
    assert (
        stats.binomtest((starts == 2).sum(), 300, stats.poisson.pmf(2, 1.5) / stats.poisson.sf(1, 1.5)).pvalue
        > 1e-3
    )


def test_a_zero_under_a_lognormal_is_refused_with_its_line_and_a_remedy(tmp_path):
    (path := tmp_path / "record.csv").write_text("t,y\n1,2\n2,0\n")
    with pytest.raises(bayesid.InputError, match=r"line 3.*censored\(lognormal"):
        loglik(bayesid.Study(ramp("lognormal(log(x), 1)", X), data=path))


def test_rows_at_one_time_measure_one_state():
    times, values = np.array([1.0, 1, 1, 2, 3, 3]), np.array([1.2, 1.9, 1.4, 2.3, 2.2, 2.9])
    covariance = 0.4**2 * np.minimum.outer(times, times) + 0.3**2 * np.eye(6)
    study = ramp("normal(x, 0.3)", values, times, {"model.diffusion.x": 0.4})
    assert loglik(study) == pytest.approx(stats.multivariate_normal.logpdf(values, 1 + times / 2, covariance))


def test_counts_since_the_last_row():
    changes = {"model.initial.x": 0.0, "model.events": [{"at": "rows", "set": {"x": 0}}]}
    study = ramp("poisson(x)", COUNTS, times := TIMES**1.5, changes)
    assert loglik(study) == pytest.approx(stats.poisson.logpmf(COUNTS, np.diff(times, prepend=0) / 2).sum())


def a_map(rule, observe, values, times=TIMES, changes=None):
    changes = {"model.drift": {}, "model.next.x": rule, "model.dt": 0.5, **(changes or {})}
    return ramp(observe, values, times, changes)


def test_a_linear_map_has_the_exact_likelihood():
    steps = np.arange(1, 13)
    weights = np.tril(0.5 ** np.subtract.outer(steps, steps))
    mean, covariance = 0.5**steps + weights @ (0.5 * (steps - 1)), 0.3**2 * weights @ weights.T
    known = stats.multivariate_normal.logpdf(COUNTS, mean[1::2], covariance[1::2, 1::2] + np.eye(6))
    assert loglik(a_map("normal(rate*x + t, 0.3)", "normal(x, 1)", COUNTS)) == pytest.approx(known)


@pytest.mark.parametrize(
    ("rule", "law"),
    [
        ("poisson(rate*x + 2)", lambda x: stats.poisson(x / 2 + 2)),
        ("binomial(x + 3, rate)", lambda x: stats.binom(x + 3, 0.5)),
        ("negative_binomial(rate*x + 2, 3)", lambda x: stats.nbinom(3, 3 / (x / 2 + 5))),
        ("binomial(1, 0.4 + rate*x)", lambda x: stats.binom(1, 0.4 + np.minimum(x, 1) / 2)),
    ],
    ids=["poisson", "binomial", "negative_binomial", "bernoulli"],
)
def test_a_map_of_counts_against_the_forward_algorithm(rule, law):
    states = np.arange(80)
    belief, transition = 1.0 * (states == 1), law(states[:, None]).pmf(states)
    for count in COUNTS:
        belief = belief @ transition @ transition * stats.poisson.pmf(count, states + 0.1)
    study = a_map(rule, "poisson(x + 0.1)", COUNTS, changes={"filter.members": 8192})
    found = bayesid.loglik(study, {"rate": 0.5}, repeats=10)
    assert found["mean"] == pytest.approx(np.log(belief.sum()), abs=0.05)


@pytest.mark.parametrize(
    ("times", "changes", "message"),
    [
        (TIMES + 0.2, {}, "dt"),
        (TIMES, {"model.diffusion.x": 1.0}, "takes no model.diffusion"),
        (TIMES, {"model.dt": None}, "give that"),
        (TIMES, {"model.next.x": "delay(x, 1)"}, "keep the earlier value"),
    ],
)
def test_what_a_map_cannot_have_is_refused(times, changes, message):
    with pytest.raises(bayesid.InputError, match=message):
        loglik(a_map("rate * x", "normal(x, 1)", X, times, changes))


def test_a_column_with_a_dot_can_be_set():
    for key in ("model.observe.Disp.1", 'model.observe."Disp.1"'):
        study = ramp("normal(x, 1)", X, changes={key: "normal(x, 2)"})
        assert study.settings.model.observe["Disp.1"] == "normal(x, 2)"


@pytest.mark.parametrize(("typed", "meant"), [("scale", None), ("tiem", "time"), ("colums", "columns")])
def test_only_a_likely_slip_gets_a_suggestion(typed, meant):
    with pytest.raises(bayesid.InputError) as refusal:
        ramp("normal(x, 1)", X, changes={f"data.{typed}": 1})
    assert (
        f"did you mean '{meant}'" in str(refusal.value) if meant else "did you mean" not in str(refusal.value)
    )


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("binomial", [1, 0.5]),
        ("binomial", [7, 0.0]),
        ("poisson", [3.5]),
        ("poisson", [1e7]),
        ("poisson", [-1]),
        ("negative_binomial", [4, 2]),
    ],
)
def test_counts_from_a_table_are_scipys_quantiles(name, values):
    law, normals = Law(name, ()), np.random.default_rng(0).normal(0, 2, 500).clip(-7, 7)
    one_at_a_time = law.from_normal([np.full(500, value) for value in values], normals)
    np.testing.assert_array_equal(law.from_normal(values, normals), one_at_a_time)
