"""Optional terms, against a listing of every equation of a model that is linear in them."""

import itertools

import numpy as np
import pytest
from scipy import special, stats
from support import launch, resumed_at_every_chance, same_draws, study_file

import bayesid
from bayesid.results.terms import formula_without
from bayesid.samplers.weights import Reweighted

TIMES = 0.25 * np.arange(1, 41)
TERMS = {  # each rate, and its integral
    "a": ("1", TIMES),
    "b": ("t / 5", TIMES**2 / 10),
    "c": ("cos(t)", np.sin(TIMES)),
    "d": ("cos(1.1*t)", np.sin(1.1 * TIMES) / 1.1),
    "e": ("exp(-t)", 1 - np.exp(-TIMES)),
}
BASIS = np.column_stack([integral for _, integral in TERMS.values()])


def covariance(diffusion):
    return diffusion**2 * np.minimum.outer(TIMES, TIMES) + 0.3**2 * np.eye(len(TIMES))


def record(diffusion):
    return np.random.default_rng(3).multivariate_normal(BASIS @ [0.3, 0, 0.25, 0, 0], covariance(diffusion))


def study(diffusion=0.0, changes=None):
    model = {
        "start": 0.0,
        "drift": {"x": " + ".join(f"{name} * {rate}" for name, (rate, _) in TERMS.items())},
        "diffusion": {"x": diffusion},
        "initial": {"x": 0.0},
        "observe": {"y": "normal(x, 0.3)"},
    }
    parameters = {name: {"optional": "normal(0, 0.5)"} for name in TERMS}
    tree = {"model": model, "parameters": parameters, "data": {"time": "t"}}
    return bayesid.Study(tree, data={"t": TIMES, "y": record(diffusion)}, set=changes)


def listed(diffusion, slab=0.5, positive=None):
    """Every choice of terms, its probability and its mean, and the log evidence. One term may be `positive`."""
    choices, masses, means, y = np.array([*itertools.product([0, 1], repeat=5)]), [], [], record(diffusion)
    for choice in choices:
        prior = slab**2 * np.diag(choice)
        total = covariance(diffusion) + BASIS @ prior @ BASIS.T
        gain = prior @ np.linalg.solve(total, BASIS).T
        means.append(gain @ y)
        masses.append(stats.multivariate_normal.logpdf(y, cov=total) - 5 * np.log(2))
        if positive is not None and choice[positive]:
            sd = np.sqrt((prior - gain @ BASIS @ prior)[positive, positive])
            masses[-1] += np.log(2) + stats.norm.logcdf(means[-1][positive] / sd)
    return choices, special.softmax(masses), np.array(means), special.logsumexp(masses)


def inclusion(result):
    return np.array([result.summary()["parameters"][name]["inclusion"] for name in TERMS])


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    return bayesid.run(study(0.1), tmp_path_factory.mktemp("terms"))


@pytest.mark.slow
def test_probabilities_and_evidence_with_process_noise(noisy):
    choices, chances, _, log_evidence = listed(0.1)
    assert inclusion(noisy) == pytest.approx(chances @ choices, abs=0.025)
    first = noisy.summary()["models"][0]
    assert first["terms"] == [*itertools.compress(TERMS, choices[chances.argmax()])]
    assert first["probability"] == pytest.approx(chances.max(), abs=0.025)
    verdict = bayesid.check(noisy)
    assert verdict.trusted and verdict.summary()["log_evidence"] == pytest.approx(log_evidence, abs=0.1)
    assert first["equations"]["drift.x"] in (noisy.folder / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_that_comparison_would_notice_a_slab_of_twice_the_width(noisy):
    choices, chances, _, _ = listed(0.1, slab=1.0)
    assert inclusion(noisy) != pytest.approx(chances @ choices, abs=0.05)


@pytest.mark.slow
def test_a_term_of_one_sign_and_predictions_that_average_over_the_equations():
    result = bayesid.run(study(changes={"parameters.e": {"optional": "halfnormal(0.5)"}}))
    choices, chances, _, _ = listed(0.0, positive=4)
    assert inclusion(result) == pytest.approx(chances @ choices, abs=0.025) and result.draws["e"].min() == 0
    average = BASIS @ [result.draws[name].mean() for name in TERMS]
    assert bayesid.predict(result).mean["y"] == pytest.approx(average, abs=0.03)


def test_the_best_fit_may_lie_against_the_zero_of_a_term_of_one_sign():
    wrong_sign = {"parameters.a": {"optional": "normal(0, 0.5, upper=0)"}}
    best, y = bayesid.fit(study(changes=wrong_sign)).best, record(0.0)
    known = np.linalg.solve(BASIS[:, 1:].T @ BASIS[:, 1:] + (0.3 / 0.5) ** 2 * np.eye(4), BASIS[:, 1:].T @ y)
    assert [best[name] for name in TERMS] == pytest.approx([0, *known], abs=0.01)


def test_a_better_likelihood_that_favours_a_rare_term_counts_as_a_shift():
    values = np.where(np.arange(1000) % 20, 0.0, np.linspace(-1, 1, 1000))[:, None]
    outcome = Reweighted.of(values, np.log(19) * (values[:, 0] != 0), is_rare=True)  # from 0.05 to 0.5
    assert outcome.shifts[0] == pytest.approx(0.45 / 0.25, abs=0.2)


@pytest.mark.slow
def test_neither_ranks_nor_stops_change_a_draw(tmp_path):
    short = study(0.1, {"sampler": {"chains": 5, "draws": 60, "warmup": 40, "particles": 64}})
    assert launch("run", study_file(short, tmp_path), "--out", tmp_path / "mpi", ranks=2).returncode == 0
    assert same_draws(resumed_at_every_chance(short, tmp_path / "stops"), bayesid.load(tmp_path / "mpi"))


@pytest.mark.parametrize(
    ("text", "shortened"),
    [
        ("-a*u - b*u^2 + c", "-a*u + c"),
        ("(f - b*v*abs(v) - 1e-3*u) / m", "(f - 1e-3*u) / m"),
        ("normal(y - b*v, noise)", "normal(y, noise)"),
        ("u * exp(-b*t)", "u * exp(0)"),
        ("b * (u + v)", "0"),
    ],
)
def test_an_equation_is_written_out_as_the_study_wrote_it(text, shortened):
    assert formula_without(text, {"b"}) == shortened


@pytest.mark.parametrize(
    ("task", "changes", "message"),
    [
        (bayesid.track, {}, "which is optional"),
        (bayesid.run, {"sampler.kind": "emcee"}, "moves of their own"),
        (bayesid.run, {"parameters.f": "normal(a, 1)"}, "cannot depend on a"),
        (bayesid.run, {"parameters.a.each": "normal(0, 1)"}, "one of each and optional"),
        (bayesid.run, {"parameters.a.optional": "3"}, "takes a distribution"),
    ],
)
def test_what_cannot_work_is_refused(task, changes, message):
    with pytest.raises(bayesid.InputError, match=message):
        task(study(0.1, changes))
