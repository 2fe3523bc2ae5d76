"""Records with unknowns of their own, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
from problems import LEVELS, shift, specimens
from scipy import special, stats
from support import launch, resumed_at_every_chance, same_draws, study_file

import bayesid

TIMES = 0.5 * np.arange(1, 7)
DECAY = {
    "model": {
        "start": 0.0,
        "drift": {"x": "-k * x"},
        "initial": {"x": 10.0},
        "observe": {"y": "normal(x, noise)"},
    },
    "parameters": {"mu": "normal(0, 1)", "tau": "halfnormal(1)", "k": {"each": "lognormal(mu, tau)"}},
    "derived": {"half_life": "log(2) / k", "typical": "exp(mu)"},
    "data": {"time": "t", "by": "specimen"},
}
LINES = {
    "model": {
        "start": 0.0,
        "drift": {"x": "slope"},
        "diffusion": {"x": 0.2},
        "initial": {"x": "level"},
        "observe": {"y": "normal(x, 0.3)", "z": "normal(slope, 1)"},
    },
    "parameters": {
        "mu": "normal(0, 1)",
        "tau": "halfnormal(1)",
        "slope": {"each": "normal(mu, tau)"},
        "level": {"each": "normal(slope, 0.5)"},
    },
    "data": {"time": "t", "by": "specimen"},
    "simulate": {"specimens": 5, "every": 0.5, "until": 3.0, "at": {"mu": 0.4, "tau": 0.5}},
}


def decays(noise, spread, changes=None):
    problem = specimens(1, 12, spread, noise)
    table = pd.DataFrame({**problem.data, "specimen": np.repeat([*"abcdefghijkl"], 5)}).sort_values(
        "t", kind="stable"
    )
    return problem, bayesid.Study(DECAY, data=table, set={"parameters.noise": noise, **(changes or {})})


@pytest.fixture(scope="module")
def telling(tmp_path_factory):
    problem, study = decays(0.05, 0.35)
    return problem, bayesid.run(study, tmp_path_factory.mktemp("specimens"))


@pytest.mark.slow
def test_arviz_gets_each_specimens_rows_given_its_own_values(telling):
    opened, result = telling[1].to_arviz(draws=3), telling[1]
    rows, terms = opened["constant_data"], opened["log_likelihood"]["y"]
    rates = np.stack([result.draws[name][:, terms["draw"]] for name in result.names.for_each("k")], axis=-1)
    means = 10 * np.exp(-rates[..., rows["record"]] * rows["time"].values)
    np.testing.assert_allclose(terms, stats.norm.logpdf(opened["observed_data"]["y"], means, 0.05), atol=0.01)
    prior = opened["prior"]
    assert (
        stats.kstest(((np.log(prior["k[c]"]) - prior["mu"]) / prior["tau"]).values[0], "norm").pvalue > 0.001
    )


def test_records_that_say_much_of_their_own_values(telling):
    problem, result = telling
    verdict = bayesid.check(result)
    assert problem.worst_shift(result) < 0.15 and verdict.trusted
    assert verdict.summary()["log_evidence"] == pytest.approx(problem.log_evidence, abs=0.1)
    assert [*result.summary()["parameters"]][:4] == ["mu", "tau", "typical", "k[a]"]
    assert bayesid.load(result.folder).draws["half_life[c]"] == pytest.approx(
        np.log(2) / result.draws["k[c]"]
    )


@pytest.mark.slow
def test_records_that_say_little():
    problem, study = decays(3.0, 0.1)
    assert problem.worst_shift(bayesid.run(study)) < 0.15


def test_own_unknowns_may_be_standard_normals_that_the_model_scales():
    changes = {
        "model.define.k": "exp(mu + tau*z)",
        "parameters": {"mu": "normal(0, 1)", "tau": "halfnormal(1)"},
    }
    scaled = decays(
        0.05, 0.35, {**changes, "parameters.z.each": "normal(0, 1)", "model.observe.y": "normal(x, 0.05)"}
    )
    plain, at = decays(0.05, 0.35), {"mu": -0.5, "tau": 0.2}
    assert bayesid.loglik(scaled[1], at)["mean"] == pytest.approx(
        bayesid.loglik(plain[1], at)["mean"], abs=0.01
    )


def test_a_new_specimen_is_drawn_from_the_population_and_narrowed_by_its_first_rows(telling):
    _, result = telling
    rates = np.random.default_rng(0).lognormal(result.draws["mu"], result.draws["tau"]).ravel()
    new, paths = bayesid.predict(result, specimen="new"), 10 * np.exp(-2.5 * rates)
    assert (
        0.02 < np.mean(paths < new.lower["y"][-1]) < 0.09
        and 0.02 < np.mean(paths > new.upper["y"][-1]) < 0.09
    )
    further = {"t": TIMES, "y": 10 * np.exp(-0.9 * TIMES)}
    assert bayesid.predict(result, specimen="new", data=further, warm=3).summary()["rmse"]["y"] < 0.01
    assert bayesid.predict(result, specimen="e").summary()["rmse"]["y"] < 0.1
    with pytest.raises(bayesid.InputError, match="whose record"):
        bayesid.predict(result, data=further)


@pytest.fixture(scope="module")
def lines():
    table = bayesid.simulate(LINES)
    table.loc[table["specimen"] == "2", "z"] = np.nan
    return table


def given_the_shared(record, mu, tau):
    """A record's log-likelihood, and the mean and variance of its slope."""
    values = np.concatenate([record["y"], record["z"]])
    slope, is_y, seen = np.r_[TIMES + 1, np.ones(6)], np.arange(12) < 6, ~np.isnan(values)
    rest = np.outer(is_y, is_y) * (0.25 + 0.04 * np.minimum.outer(*[np.tile(TIMES, 2)] * 2))
    rest, slope = (rest + np.diag(np.where(is_y, 0.09, 1.0)))[seen][:, seen], slope[seen]
    pull = np.linalg.solve(rest, slope)
    best, variance = pull @ values[seen] / (pull @ slope), 1 / (pull @ slope)
    height = (
        stats.multivariate_normal.logpdf(values[seen], best * slope, rest) + np.log(2 * np.pi * variance) / 2
    )
    share = tau**2 / (tau**2 + variance)
    return (
        height + stats.norm.logpdf(best, mu, np.sqrt(tau**2 + variance)),
        mu + share * (best - mu),
        share * variance,
    )


@pytest.mark.parametrize(("kind", "within"), [("ekf", 1e-3), ("pf", 0.15)])
@pytest.mark.parametrize("tau", [1e-4, 3.0])
def test_two_own_unknowns_with_process_noise_and_a_missing_column(lines, kind, within, tau):
    known = sum(given_the_shared(record, 0.3, tau)[0] for _, record in lines.groupby("specimen"))
    found = bayesid.loglik(
        bayesid.Study(LINES, data=lines, set={"filter.kind": kind}), {"mu": 0.3, "tau": tau}, repeats=3
    )
    assert found["mean"] == pytest.approx(known, abs=within)


@pytest.mark.slow
def test_the_own_values_have_their_exact_posterior(lines):
    mu, tau = np.meshgrid(np.linspace(-3, 3, 200), np.linspace(0.005, 4, 400))
    parts = [given_the_shared(record, mu, tau) for _, record in lines.groupby("specimen")]
    weights = special.softmax(sum(part[0] for part in parts) - (mu**2 + tau**2) / 2).ravel()
    random, draws = np.random.default_rng(0), bayesid.run(bayesid.Study(LINES, data=lines)).draws
    cells = random.choice(len(weights), 200_000, p=weights)
    known = [np.quantile(random.normal(m.flat[cells], np.sqrt(v.flat[cells])), LEVELS) for _, m, v in parts]
    assert max(shift(draws[f"slope[{n + 1}]"], own) for n, own in enumerate(known)) < 0.15
    assert shift(draws["slope[1]"], known[1]) > 0.3  # another record's answer would not pass


def test_a_record_whose_own_frequency_has_many_false_peaks():
    random, times = np.random.default_rng(0), 0.3 * np.arange(1, 61)
    y = np.cos(np.outer([3.0, 4.1, 7.7, 5.2], times)) + 0.5 * random.standard_normal((4, 60))
    w = np.linspace(0.01, 10, 40_000)
    fits = np.array([stats.norm.logpdf(own, np.cos(np.outer(w, times)), 0.5).sum(axis=1) for own in y])
    known = special.logsumexp(fits + stats.norm.logpdf(w, 4.5, 1.2) + np.log(w[1] - w[0]), axis=1).sum()
    model = {
        "drift": {"x": "v", "v": "-w^2 * x"},
        "initial": {"x": 1.0, "v": 0.0},
        "observe": {"y": "normal(x, 0.5)"},
    }
    parameters = {
        "mu": "normal(5, 1)",
        "tau": "halfnormal(2)",
        "w": {"each": "normal(mu, tau, lower=0, upper=10)"},
    }
    tree = {"model": {**model, "start": 0.0}, "parameters": parameters, "data": DECAY["data"]}
    study = bayesid.Study(
        tree, data={"t": np.tile(times, 4), "y": y.ravel(), "specimen": np.arange(240) // 60}
    )
    assert bayesid.loglik(study, {"mu": 4.5, "tau": 1.2})["mean"] == pytest.approx(known, abs=0.01)


def test_a_prior_that_depends_on_another_unknown():
    parameters = {"scale": "gamma(3, 2)", "k": "uniform(0, scale)"}
    tree = {"model": DECAY["model"], "parameters": {**parameters, "noise": 1e6}, "data": {"time": "t"}}
    draws = bayesid.run(bayesid.Study(tree, data={"t": TIMES, "y": TIMES})).draws
    assert shift(draws["scale"], stats.gamma.ppf(LEVELS, 3, scale=0.5)) < 0.15
    assert shift(draws["k"] / draws["scale"], LEVELS) < 0.15


@pytest.mark.slow
def test_neither_ranks_nor_stops_change_a_draw(tmp_path):
    _, short = decays(0.05, 0.35, {"sampler": {"chains": 3, "draws": 60, "warmup": 40, "particles": 32}})
    assert launch("run", study_file(short, tmp_path), "--out", tmp_path / "mpi", ranks=2).returncode == 0
    assert same_draws(resumed_at_every_chance(short, tmp_path / "stops"), bayesid.load(tmp_path / "mpi"))


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "calibrated"), [("tau", True), ("3 * tau", False)])
def test_calibration(spread, calibrated):
    _, study = decays(0.3, 0.35, {"parameters.tau": "halfnormal(0.3)", "sampler.particles": 32})
    truth = {"parameters.k.each": f"lognormal(mu, {spread})"}
    summary = bayesid.calibrate(study, records=30 if calibrated else 12, truth=truth).summary()
    assert summary["calibrated"] is calibrated and "k[a]" in summary["parameters"]


def test_a_row_of_totals_is_not_taken_for_a_specimen(tmp_path):
    (path := tmp_path / "long.csv").write_text("specimen,t,y\na,1,2\nb,1,3\nTotal,2,5\n")
    with pytest.raises(bayesid.InputError, match=r"line 4.*summary"):
        bayesid.run(bayesid.Study(DECAY, data=path, set={"parameters.noise": 1.0}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters.mu": 0.0, "parameters.tau": 1.0}, "share no unknown"),
        ({"parameters.noise": "halfnormal(k)"}, "each record has its own"),
        ({"parameters.mu": "normal(tau, 1)", "parameters.tau": "halfnormal(exp(mu))"}, "depends on itself"),
        ({"data.by": "y"}, "which is measured"),
        ({"data.by": None}, "data.by"),
    ],
)
def test_what_cannot_work_is_refused(lines, changes, message):
    with pytest.raises(bayesid.InputError, match=message):
        bayesid.run(bayesid.Study(DECAY, data=lines, set={"parameters.noise": 1.0, **changes}))
