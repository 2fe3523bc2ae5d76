"""One harness holds every sampler to a posterior that is known by quadrature. One prior is bounded."""

import functools

import numpy as np
import pytest
from scipy import stats
from support import slow

import bayesid
from bayesid.model.parameters import Parameters
from bayesid.samplers import advance
from bayesid.samplers.chain import Chain, draw_type
from bayesid.samplers.diagnostics import effective_draws
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.tuning import Tuning, pool
from bayesid.samplers.walkers import fresh_seeds

VALUES = np.array([0.9, 1.7, 0.4, 1.5, 2.3, 1.1, 1.6, 0.7])
STUDY = {
    "model": {
        "dt": 1.0,
        "start": 0.0,
        "drift": {"x": "0.5 * (level - x)"},
        "diffusion": {"x": 0.5},
        "initial": {"x": 0.0},
        "observe": {"y": "normal(x, noise)"},
    },
    "parameters": {"level": "normal(0, 1)", "noise": "normal(0.3, 0.5, lower=0.25, upper=1.2)"},
    "data": {"time": "t"},
    "sampler": {"chains": 4, "draws": 2500, "warmup": 300, "particles": 128},
    "run": {"workers": 1},
}
NOISY = {"filter.kind": "pf", "filter.members": 16}
VARIANTS = {
    "default": {},
    "plain": {"sampler.accelerations": []},
    "cube": {"sampler.proposal": "uniform"},
    "local": {"sampler.accelerations": ["local"]},
    "gradient": {"sampler.accelerations": ["gradient"], "sampler.draws": 1200},
    "smc": {"sampler.kind": "smc"},
    "emcee": {"sampler.kind": "emcee", "sampler.draws": 1200},
    "enkf": {"filter.kind": "enkf"},
    "noisy default": NOISY,
    "noisy plain": {**NOISY, "sampler.accelerations": []},
    "noisy screening": {**NOISY, "sampler.accelerations": ["screening"]},
    "noisy correlation": {**NOISY, "sampler.accelerations": ["correlation"]},
    "noisy all": {**NOISY, "sampler.accelerations": ["jumps", "screening", "correlation"]},
    "noisy smc": {**NOISY, "sampler.kind": "smc", "sampler.draws": 1000},
    "noisy emcee": {**NOISY, "sampler.kind": "emcee", "sampler.draws": 1200},
}


def study(changes=None):
    return bayesid.Study(STUDY, data={"t": np.arange(1.0, 9), "y": VALUES}, set=changes)


@functools.cache
def quadrature():
    """Each parameter's values on a grid, and the prior times the Kalman likelihood in each cell."""
    cell = 0.02, 0.95 / 200
    level, noise = np.meshgrid(np.arange(-3, 5, cell[0]), 0.25 + cell[1] * (np.arange(200) + 0.5))
    mass = stats.norm.pdf(level) * stats.truncnorm.pdf(noise, -0.1, 1.8, 0.3, 0.5) * cell[0] * cell[1]
    mean, variance = 0.0, 0.0
    for value in VALUES:
        mean, variance = (mean + level) / 2, variance / 4 + 0.25
        mass = mass * stats.norm.pdf(value, mean, np.sqrt(variance + noise**2))
        gain = variance / (variance + noise**2)
        mean, variance = mean + gain * (value - mean), (1 - gain) * variance
    return {"level": level, "noise": noise}, mass


def worst_error(result):
    """Over each parameter's mean and variance, in Monte Carlo standard errors."""
    (grids, mass), errors = quadrature(), []
    for name, draws in result.draws.items():
        centre = np.average(grids[name], weights=mass)
        for power in (1, 2):
            terms, known = (
                (draws - centre) ** power,
                np.average((grids[name] - centre) ** power, weights=mass),
            )
            worth = effective_draws(terms)
            assert worth > 100
            errors.append(abs(terms.mean() - known) / terms.std() * np.sqrt(worth))
    return max(errors)


@pytest.mark.parametrize("name", [slow(name)[0] if "noisy" in name else name for name in VARIANTS])
def test_sampler_finds_the_known_posterior(name):
    assert worst_error(bayesid.run(study(VARIANTS[name]))) < 4


def test_the_harness_sees_a_missing_jacobian(monkeypatch):
    right = Parameters.values_and_log_priors

    def wrong(self, positions, covering):
        values, log_priors = right(self, positions, covering)
        return values, log_priors - 0.25 * self.log_jacobian(positions)[..., None]

    monkeypatch.setattr(Parameters, "values_and_log_priors", wrong)
    assert worst_error(bayesid.run(study())) > 4


@pytest.mark.slow
def test_the_harness_sees_a_likelihood_that_is_estimated_afresh(monkeypatch):
    right = advance.try_move

    def wrong(walkers, name, scale, context, *rest):
        afresh = context.target.evaluate(walkers["position"], fresh_seeds(context.random, len(walkers)))
        return right(afresh, name, scale, context, *rest)

    monkeypatch.setattr(advance, "try_move", wrong)
    assert worst_error(bayesid.run(study({**VARIANTS["noisy plain"], "filter.members": 10}))) > 4


def test_the_cube_is_tuned_to_a_quarter():
    assert bayesid.run(study(VARIANTS["cube"])).summary()["acceptance"] == pytest.approx(0.25, abs=0.04)


@pytest.mark.parametrize("changes", [{}, NOISY], ids=["kalman", "particles"])
def test_evidence_matches_the_quadrature(changes):
    summary = bayesid.check(bayesid.run(study({**changes, "sampler.draws": 500})), draws=2000).summary()
    assert abs(summary["log_evidence"] - np.log(quadrature()[1].sum())) < 4 * summary["log_evidence_se"] < 0.2


def test_failed_likelihoods_are_rejected_and_counted_by_cause():
    result = bayesid.run(study({"parameters.noise": "normal(0.3, 0.5)", "sampler.draws": 300}))
    assert result.draws["noise"].min() >= 0
    assert result.summary()["failures"]["an observation's distribution had an invalid argument"] > 10


def test_separate_modes_are_reported_and_both_are_sampled():
    result = bayesid.run(
        study({"model.drift.x": "0.5 * (level^2 - x)", "parameters.noise": 0.3, "sampler.draws": 1000})
    )
    assert "2 separate modes" in result.summary()["warnings"][0]
    assert [mode["weight"] for mode in result.summary()["search"]["modes"]] == pytest.approx(
        [0.5, 0.5], abs=0.1
    )
    assert (result.draws["level"] > 0).mean() == pytest.approx(0.5, abs=0.05)


def test_a_short_run_warns_in_plain_words():
    changes = {"sampler": {"draws": 30, "warmup": 0, "accelerations": []}}
    assert "not converged" in bayesid.run(study(changes)).summary()["warnings"][0]


@pytest.mark.parametrize(
    ("pcn_scale", "thin", "most_thin", "hmc_moves"),
    [(1.0, 4, 16, False), (1.0, 4, 128, True), (0.1, 4, 16, True), (1.0, 16, 16, True), (0.1, 1, 16, False)],
)
def test_slow_chains_take_gradient_moves_where_those_are_cheap_or_needed(
    pcn_scale, thin, most_thin, hmc_moves
):
    random, history = np.random.default_rng(0), np.zeros((8, 200), draw_type(6))
    history["position"] = random.standard_normal((8, 10, 6)).repeat(20, axis=1)
    chains = [
        Chain(number, random, np.empty(0), log_scales={"glide": np.log(pcn_scale)}) for number in range(8)
    ]
    shape = Mixture([1.0], [np.zeros(6)], [np.eye(6)])
    tuning = Tuning(shape, moves=("walk", "glide"), thin=thin, most_thin=most_thin, hmc_from=16)
    pooled = pool(tuning, chains, history, 0, last=False)
    assert ("gradient" in pooled.accelerations) == hmc_moves
    assert hmc_moves or pooled.thin == 4 * thin
    assert "gradient" not in pool(tuning, chains, history, 0, last=True).accelerations
