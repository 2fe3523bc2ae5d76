"""Posteriors against the reference answers, and what `check` makes of them."""

import functools

import pytest
from support import against, answer, duffing, slow, sweep

import bayesid

FEWER = {"sampler.chains": 4, "sampler.draws": 1000, "sampler.warmup": 300, "sampler.particles": 128}
VARIANTS = {
    "plain": {"sampler.accelerations": [], "sampler.draws": 3000},
    "cube": {"sampler.proposal": "uniform", "sampler.draws": 15_000},
    "screening": {"sampler.accelerations": ["jumps", "screening"]},
    "correlation": {"sampler.accelerations": ["jumps", "correlation"]},
    "emcee": {"sampler.kind": "emcee", "sampler.draws": 2000, "sampler.warmup": 100},
}
RECORDS = {  # each record is met, and the chaotic one by whatever its noise or the EKF's failure bears on
    "plain": [*slow("noisy"), *sweep("chaotic")],
    "cube": sweep("dense"),
    "screening": slow("dense", "chaotic"),
    "correlation": [*slow("sparse"), *sweep("chaotic")],
    "emcee": sweep("sparse"),
}


@functools.cache
def default_run(record):
    return bayesid.run(duffing(record))


def assert_matches(result, record, shift=0.35):
    parameters = result.summary()["parameters"]
    found, narrowest, widest = against(parameters, answer(record))
    assert found < shift and narrowest > 0.8 and widest < 1.2


def problems(result):
    verdict = bayesid.check(result, draws=400)
    found = {
        check["topic"]: check["text"] for check in verdict.summary()["checks"] if check["level"] == "problem"
    }
    assert verdict.trusted == (not found)
    return found


@pytest.mark.parametrize("record", ["dense", "noisy", "sparse", *slow("chaotic")])
def test_default_settings_give_the_reference_posterior(record):
    summary = default_run(record).summary()
    assert_matches(default_run(record), record, 0.15)
    assert all(row["r_hat"] < 1.01 and row["ess_bulk"] > 2000 for row in summary["parameters"].values())
    assert summary["correction"]["kind"] == "pf" and not summary["warnings"]
    assert summary["filter"]["kind"] == {"dense": "ekf", "chaotic": "pf"}.get(
        record, summary["filter"]["kind"]
    )


@pytest.mark.parametrize("record", ["dense", *slow("noisy", "sparse", "chaotic")])
def test_check_trusts_the_defaults_and_finds_the_reference_evidence(record):
    summary = bayesid.check(default_run(record)).summary()
    assert summary["trusted"] and "particle filter" in summary["log_evidence_filter"]
    assert summary["log_evidence"] == pytest.approx(answer(record)["log_evidence"], abs=0.3)


@pytest.mark.parametrize(
    ("variant", "record"),
    [pytest.param(name, *record.values, marks=record.marks) for name in VARIANTS for record in RECORDS[name]],
)
def test_every_sampler_gives_the_reference_posterior(variant, record):
    exact = {"filter.kind": "pf", "filter.members": 512} if record == "chaotic" else {"filter.kind": "enkf"}
    result = bayesid.run(duffing(record, {**FEWER, **exact, **VARIANTS[variant]}))
    assert_matches(result, record)
    if variant == "screening":
        assert ("screening" in result.summary()["accelerations"]) == (record != "chaotic")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ekf", "enkf"])
def test_check_distrusts_gaussian_filters_on_the_chaotic_record(kind):
    result = bayesid.run(duffing("chaotic", {**FEWER, "filter.kind": kind}))
    assert against(result.summary()["parameters"], answer("chaotic"))[0] > 0.5
    assert 'filter.kind = "pf"' in problems(result)["filter error"]


def test_check_distrusts_a_coarse_step_and_the_run_warns_of_it():
    result = bayesid.run(
        duffing("dense", {**FEWER, "model.dt": 0.1, "model.steps_are_model": False, "filter.kind": "ekf"})
    )
    assert "halving the step" in result.summary()["warnings"][0]
    assert "model.dt" in problems(result)["step error"]


def test_a_linear_model_is_distrusted_and_ranked_last():
    changes = {"model.drift.v": "f - c*v - k1*u", "parameters.k1": "normal(1, 1)", "parameters.k3": 0.0}
    linear = bayesid.run(duffing("dense", {**FEWER, **changes}))
    assert "model fit" in problems(linear)
    best, worst = bayesid.rank([linear, default_run("dense")]).summary()["models"]
    assert best["name"] == "result 1" and worst["log_bayes_factor"] < -100 and not worst["trusted"]
    with pytest.raises(bayesid.InputError, match="different data"):
        bayesid.rank([linear, default_run("noisy")])
    with pytest.raises(bayesid.InputError, match="two or more"):
        bayesid.rank(linear)


def test_check_speaks_of_priors():
    changes = {"parameters.spare": "normal(0, 1)", "parameters.c": "normal(0.5, 0.02)", "filter.kind": "ekf"}
    findings = " ".join(
        bayesid.check(bayesid.run(duffing("dense", {**FEWER, **changes})), draws=100).findings
    )
    assert "almost nothing of spare" in findings and "widen parameters.c" in findings
