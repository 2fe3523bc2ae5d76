"""With no settings, hard posteriors are found whole, or the run says that they may not be."""

import functools

import numpy as np
import problems
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import slow

import bayesid
from bayesid.inference.posterior import Posterior
from bayesid.inference.run.correction import response_surface
from bayesid.inference.search import searching
from bayesid.inference.search.laplace import catch_up
from bayesid.inference.search.population import Population
from bayesid.inference.search.ridges import ridge_findings
from bayesid.likelihood.choice import first_spec
from bayesid.model.parameters import Parameters
from bayesid.samplers.clustering import fit_mixture
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.weights import bridged_evidence, resampled

PROBLEMS = {
    "rotor": lambda: problems.rotor(1, 5.3),
    "swapped rates": lambda: problems.swapped_rates(1),
    "ridge": lambda: problems.ridge(1, 1.1),
    "rotor in its prior's tail": lambda: problems.rotor(3, 14.4, 0.005),
    "tone": lambda: problems.tone(1, ((13.1, 0.5),)),
    "two close tones": lambda: problems.tone(3, ((7.0, 0.5), (7.4, 0.47))),
    "thin ridge": lambda: problems.ridge(3, noise=0.003),
    "ridge of three": lambda: problems.ridge(3, factors="abc"),
    "two dampings": lambda: problems.two_dampings(2, 0.01, 0.012),
    "fifty unknowns in a funnel": lambda: problems.specimens(4, 48),
}
QUICK = "rotor", "swapped rates", "ridge"


@functools.cache
def solved(name):
    problem = PROBLEMS[name]()
    return problem, bayesid.run(problem.study_with())


@pytest.mark.parametrize("name", [*QUICK, *slow(*(name for name in PROBLEMS if name not in QUICK))])
def test_the_whole_posterior_and_its_evidence_are_found_and_trusted(name):
    problem, result = solved(name)
    verdict = bayesid.check(result).summary()
    faults = {one["kind"] for one in verdict["checks"] if one["level"] == "problem"}
    assert faults == ({"lacking"} if name == "two close tones" else set())  # whose model has only one
    assert problem.worst_shift(result) < 0.2
    assert min(row["ess_bulk"] for row in result.summary()["parameters"].values()) > 2000
    assert verdict["log_evidence"] == pytest.approx(problem.log_evidence, abs=0.3)


def test_the_measure_sees_a_lost_mode_and_a_lost_tail():
    (two, both), (ridge, along) = solved("swapped rates"), solved("ridge")
    assert problems.shift(both.draws["ka"][both.draws["ka"] > 1], two.quantiles["ka"]) > 0.5
    assert problems.shift(along.draws["a"][along.draws["a"] < 9], ridge.quantiles["a"]) > 0.5


def test_modes_come_with_their_weights():
    result = solved("swapped rates")[1]
    heavy, light = result.summary()["search"]["modes"]
    assert heavy["at"]["ka"] == pytest.approx(light["at"]["ke"], rel=0.03)
    assert light["weight"] == pytest.approx((result.draws["ka"] < 1).mean(), abs=0.03)
    assert [finding.kind for finding in result.findings] == ["modes"]


def test_a_ridge_is_one_mode_with_the_combination_that_the_record_fixes():
    (finding,) = solved("ridge")[1].findings
    assert finding.kind == "ridge" and finding.figures["combination"] == "a * b"
    assert abs(finding.figures["mean"] - 1.1) < 4 * finding.figures["sd"] < 0.03


@pytest.mark.parametrize(
    ("third", "combination"),
    [
        (lambda a, b: a**2 / b, "a / b^0.5 / c^0.5"),
        (lambda a, b: 9 - 2 * b, "b + 0.5*c"),
        (lambda a, b: a[::-1], None),
    ],
)
def test_combinations_are_written_simply_and_leave_bystanders_out(third, combination):
    parameters, random = Parameters(dict.fromkeys("abc", "lognormal(0, 1)")), np.random.default_rng(0)
    a, b = random.uniform(0.5, 4, (2, 2000))
    values = np.column_stack([a, b, third(a, b) * random.normal(1, 0.002, 2000)])
    found = ridge_findings(parameters, parameters.positions(values))
    assert [finding.figures["combination"] for finding in found] == [combination] * bool(combination)


@pytest.mark.slow
def test_the_walk_along_a_straightened_ridge_covers_it_without_jumps():
    problem = solved("ridge")[0]
    result = bayesid.run(
        problem.study_with({"sampler": {"accelerations": ["local"], "draws": 4000, "particles": 256}})
    )
    assert "slide" in result.plan.tuning.moves and problem.worst_shift(result) < 0.2


def test_smc_gives_the_posterior_and_the_evidence_without_a_check():
    problem = solved("swapped rates")[0]
    result = bayesid.run(problem.study_with({"sampler.kind": "smc", "sampler.particles": 512}))
    assert problem.worst_shift(result) < 0.2
    assert result.summary()["log_evidence"] == pytest.approx(problem.log_evidence, abs=0.1)


@pytest.mark.slow
def test_a_search_that_is_too_small_works_harder_and_is_not_trusted(capsys):
    """Under cos(300 x) there are 76 like peaks, more than these populations have particles."""
    model = {
        "dt": 1.0,
        "drift": {"u": 0},
        "initial": {"u": "cos(300 * x)"},
        "observe": {"y": "normal(u, 1e-4)"},
    }
    sampler = {"particles": 32, "chains": 2, "draws": 50, "warmup": 0}
    study = {
        "model": model,
        "parameters": {"x": "uniform(0.2, 1)"},
        "data": {"time": "t"},
        "sampler": sampler,
    }
    result = bayesid.run(bayesid.Study(study, data={"t": [0.0], "y": [0.3]}))
    assert "populations disagree" in capsys.readouterr().err and result.summary()["search"]["populations"] > 4
    assert not result.summary()["search"]["settled"] and not bayesid.check(result).trusted


@pytest.mark.parametrize("seed", range(3))
def test_a_plateau_does_not_pass_for_a_smooth_peak_since_it_may_hide_a_narrow_one(seed):
    """A pilot's particles mostly miss the peak, which holds all but a thousandth of the posterior."""
    model = {"dt": 1.0, "drift": {"u": 0}, "initial": {"u": "exp(-((x - 0.3) / 0.002)^2)"}}
    tables = {
        "seed": seed,
        "model": model | {"observe": {"y": "normal(u, 0.15)"}},
        "parameters": {"x": "normal(0, 1)"},
        "data": {"time": "t"},
    }
    best = bayesid.fit(bayesid.Study(tables, data={"t": [0.0], "y": [1.2]}))
    assert best.best["x"] == pytest.approx(0.3, abs=5e-4)


def test_a_population_far_below_its_peak_catches_up_and_one_on_it_stays():
    model = {"dt": 1.0, "drift": {"u": 0}, "initial": {"u": "x"}, "observe": {"y": "normal(u, 0.01)"}}
    tables = {"model": model, "parameters": {"x": "normal(0, 1)"}, "data": {"time": "t"}}
    study = bayesid.Study(tables, data={"t": [0.0], "y": [0.5]})
    spec, normals = first_spec(study), np.random.default_rng(0).standard_normal((64, 1))

    def ended_at(centre):
        walkers = Posterior(study, spec).evaluate(centre + 0.01 * normals, np.zeros((64, 1), np.uint64))
        return Population("", spec, 64, (0, 1), walkers, Mixture([1], [[centre]], [[[1e-4]]]), 1.0, 0, -50)

    later = catch_up(study, ended_at(0.3))
    assert later.walkers["position"].mean() == pytest.approx(0.5, abs=0.005)
    assert later.log_evidence == pytest.approx(stats.norm.logpdf(0.5), abs=0.1)
    assert catch_up(study, ended_at(0.5)) is None


@pytest.mark.slow
def test_a_mode_that_only_one_population_found_leaves_the_search_unsettled(monkeypatch):
    right = searching.compare_populations

    def lonely(*given):
        found = right(*given)
        found.found[1:, 1:] = False
        return found

    monkeypatch.setattr(searching, "compare_populations", lonely)
    result = bayesid.run(solved("swapped rates")[0].study_with({"sampler.particles": 64}))
    assert (
        result.summary()["search"]["populations"] == 12
        and "did not settle" in result.summary()["warnings"][0]
    )
    assert [
        one["kind"] for one in bayesid.check(result).summary()["checks"] if one["level"] == "problem"
    ] == ["search"]


def test_a_likelihood_that_fails_everywhere_is_explained():
    problem = solved("ridge")[0]
    with pytest.raises(
        bayesid.InputError, match=r"fails all over the prior: at a = 5, b = 5.*zero probability"
    ):
        bayesid.run(problem.study_with({"model.observe.y": "uniform(x + 20, x + 30)"}))


def test_fit_finds_the_narrow_peak_and_its_width():
    problem, result = solved("rotor")
    best, peak = bayesid.fit(problem.study_with()), result.draws["w"][abs(result.draws["w"] - 5.3) < 0.1]
    assert best.best["w"] == pytest.approx(peak.mean(), abs=peak.std() / 20)
    assert best.sd["w"] == pytest.approx(peak.std(), rel=0.1)
    assert "separate modes" in best.summary()["warnings"][0] and best.plot().axes and "best" in repr(best)


@pytest.mark.slow
def test_a_small_search_keeps_up_with_a_peak_that_moves_as_the_rows_come_in():
    """A line is fitted to a curve, so each level moves the peak by hundreds of sds."""
    t = np.arange(1.0, 20_001) / 1000
    y = 2 + 0.02 * t**2 + 0.1 * np.random.default_rng(0).standard_normal(len(t))
    model = {
        "dt": 1.0,
        "start": 0.0,
        "drift": {"x": "b"},
        "initial": {"x": "a"},
        "observe": {"y": "normal(x, 0.1)"},
    }
    study = {"model": model, "parameters": dict.fromkeys("ab", "normal(0, 3)"), "data": {"time": "t"}}
    best = bayesid.fit(bayesid.Study(study, data={"t": t, "y": y}, set={"sampler.particles": 128}))
    design = np.column_stack([np.ones(len(t)), t])
    covariance = np.linalg.inv(100 * design.T @ design + np.eye(2) / 9)
    mean, sd = 100 * covariance @ design.T @ y, np.sqrt(covariance.diagonal())
    assert np.abs((list(best.best.values()) - mean) / sd).max() < 0.02
    assert list(best.sd.values()) == pytest.approx(sd, rel=0.1)
    heights = stats.norm.logpdf(y, design @ mean, 0.1).sum() + stats.norm.logpdf(mean, 0, 3).sum()
    known = heights - stats.multivariate_normal(mean, covariance).logpdf(mean)
    assert best.summary()["log_evidence"] == pytest.approx(known, abs=0.1)
    assert "search" not in [finding.kind for finding in best.findings]


def test_fit_says_when_the_equation_is_wrong():
    wrong = solved("swapped rates")[0].study_with({"model.drift.b": "a", "sampler.particles": 64})
    assert "forecast errors" in " ".join(bayesid.fit(wrong).summary()["warnings"])


@given(st.integers(1, 4), st.integers(1, 7), st.integers(0, 1000))
def test_clustering_finds_each_peak_of_a_row_and_no_more(dimension, count, seed):
    random = np.random.default_rng(seed)
    centres = 300.0 * np.arange(count)[:, None] * np.ones(dimension)
    points = centres.repeat(300, axis=0) + random.standard_normal((300 * count, dimension))
    shape = fit_mixture(points, np.full(len(points), 0.5), np.ones(dimension), 64, insist=True)
    assert np.mean(shape.log_density(points)) > dimension * (stats.norm.logpdf(1) - 0.15) - np.log(count)
    assert count <= len(shape.weights) <= 2 * count


@given(st.integers(0, 1000))
def test_a_mixture_draws_from_its_own_density(seed):
    shape = Mixture([3, 1], [[0, 0], [4, 1]], [np.eye(2), [[2, 1], [1, 1]]])
    points = shape.draw(np.random.default_rng(seed), 4000)
    ratios = stats.multivariate_normal([1, 0.3]).pdf(points) / np.exp(shape.log_density(points))
    assert abs(ratios.mean() - 1) < 5 * stats.sem(ratios) < 0.15


def test_the_bridge_finds_the_evidence_where_the_proposal_is_too_narrow():
    random = np.random.default_rng(0)

    def log_ratios(x):
        return 7 + stats.norm.logpdf(x, 0, 3) - stats.norm.logpdf(x)

    value, error = bridged_evidence(
        log_ratios(random.normal(0, 3, 4000)), log_ratios(random.normal(0, 1, 4000))
    )
    assert abs(value - 7) < 4 * error < 0.1


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30).filter(lambda w: sum(w) > 1e-9), st.integers(1, 99))
def test_resampling_gives_each_point_its_share_to_within_one(weights, count):
    weights = np.array(weights)
    copies = np.bincount(resampled(weights, count, np.random.default_rng(count)), minlength=len(weights))
    assert (
        np.abs(copies - count * weights / weights.sum()).max() < 1 + 1e-9 and not copies[weights == 0].any()
    )


@pytest.mark.parametrize(("noise", "kink", "is_smooth"), [(0.01, 0, True), (0.2, 0, False), (0.01, 3, False)])
def test_a_surface_stands_in_for_weights_only_where_it_predicts_them(noise, kink, is_smooth):
    random = np.random.default_rng(0)
    x = random.standard_normal((4, 500, 3)) * [1, 1e-6, 100]
    exact = 0.5 * x[..., 0] + 2e3 * x[..., 1] * x[..., 2] + kink * (x[..., 0] > 2.3)
    found = response_surface(x[:, :80], exact[:, :80] + noise * random.standard_normal((4, 80)), x)
    assert (found is not None and np.abs(found - exact).max() < 0.05) if is_smooth else found is None
