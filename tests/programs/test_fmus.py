"""An FMU of each kind gives what the same equations give as formulas."""

import json
import sys
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from fmus import oscillator_fmu
from support import against, invoke, slow

import bayesid

TRUTH = {"k": 4.0, "c": 0.3, "k3": 1.0, "noise": 0.04}
PRIORS = {
    "k": "lognormal(1.5, 0.3)",
    "c": "lognormal(-1, 0.5)",
    "k3": "lognormal(0, 0.5)",
    "noise": "lognormal(-3, 0.5)",
}
RATE = "f - c*v - k*u - k3*u^3"
NOISY = {"diffusion": {"v": 0.2}, "initial": {"u": "normal(1, 0.1)", "v": 0.0}}


def pair(
    folder, version=2, kinds=("me", "cs"), seen="u", between="cubic", rows=60, flags=(), wall=False, **tables
):
    """A study of formulas with a simulated record, and the same with an FMU."""
    time = 0.125 * np.arange(rows) + 0.05 * np.sin(np.arange(rows))
    force = np.sin(1.3 * time) + np.random.default_rng(1).normal(0, 0.3, rows)
    shared = {
        "inputs": {"f": {"column": "f", "between": between}},
        "observe": {"y": f"normal({seen}, noise)"},
        **tables,
    }
    formulas = {
        "drift": {"u": "v", "v": RATE},
        "initial": {"u": 1.0, "v": 0.0},
        "define": {"a": RATE, "position": "u"},
    }
    formulas["events"] = [{"when": "u < -0.5", "set": {"v": "-0.8*v"}}] * wall
    tree = {"parameters": PRIORS, "data": {"time": "t"}, "run": {"workers": 2}}
    written = {"model": formulas | shared, **tree}
    data = bayesid.simulate(bayesid.Study(written, data={"t": time, "f": force}), TRUTH)
    table = {
        "file": str(oscillator_fmu(folder, version, kinds, [*flags, *["-DWALL"] * wall], int(wall))),
        "set": {"spring.k3": "k3"},
        "get": {"v": "mass.v"},
    }
    return bayesid.Study(written, data=data), bayesid.Study(
        {"model": {"fmu": table, **shared}, **tree}, data=data
    )


def assert_same_posterior(written, imported):
    wanted, found = bayesid.run(written), bayesid.run(imported)
    known = {key: {name: row[key] for name, row in wanted.parameters.items()} for key in ("mean", "sd")}
    shift, narrowest, widest = against(found.parameters, known)
    assert shift < 0.12 and narrowest > 0.92 and widest < 1.08
    verdict = bayesid.check(found)
    assert verdict.trusted
    assert verdict.facts["log_evidence"] == pytest.approx(
        bayesid.check(wanted).facts["log_evidence"], abs=0.3
    )
    return found


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("kind", "seen", "between"),
    [("cs", "u", "cubic"), ("cs", "a", "hold"), ("me", "v", "linear"), ("me", "a", "hold")],
)
def test_a_whole_response_has_the_likelihood_of_the_formulas(tmp_path, version, kind, seen, between):
    written, imported = pair(tmp_path, version, [kind], seen, between)
    assert bayesid.loglik(imported, TRUTH)["mean"] == pytest.approx(
        bayesid.loglik(written, TRUTH)["mean"], abs=0.1
    )


@pytest.mark.parametrize(("kind", "changes"), [("cs", {}), ("me", {}), ("cs", {"model.dt": 0.005})])
@pytest.mark.parametrize("is_logged", [False, True])
def test_a_short_pulse_between_the_rows_is_felt(tmp_path, kind, changes, is_logged):
    pulse = {"model.inputs.f": "50 * step(t - 1.011) * step(1.015 - t)"}
    if is_logged:
        time = 0.001 * np.arange(3000)
        pd.DataFrame({"t": time, "f": 50.0 * (abs(time - 1.013) < 0.0021)}).to_csv(
            tmp_path / "log.csv", index=False
        )
        pulse = {"data.inputs.f": {"file": str(tmp_path / "log.csv"), "time": "t"}}
    written, imported = pair(tmp_path, 2, [kind], between="linear", rows=20)
    wanted, found = (
        bayesid.simulate(bayesid.Study(study, set=pulse | own), TRUTH, states=True)["true_u"]
        for study, own in ((written, {}), (imported, changes))
    )
    assert np.abs(found - wanted).max() < 1e-3  # the pulse adds 0.1


def test_an_fmu_without_inputs_may_have_a_coloured_sensor(tmp_path):
    changes = {"model.inputs": {}, "model.observe.y": "normal(u + coloured(0.05, 1), noise)"}
    written, imported = pair(tmp_path, rows=20)
    wanted = bayesid.loglik(bayesid.Study(written, set=changes | {"model.define.f": 0}), TRUTH)["mean"]
    assert bayesid.loglik(bayesid.Study(imported, set=changes), TRUTH)["mean"] == pytest.approx(
        wanted, abs=0.1
    )


def test_the_events_of_model_exchange_are_located(tmp_path):
    written, imported = pair(tmp_path, 2, ["me"], wall=True)
    assert written.records[0].columns["y"].min() > -0.65  # it would swing to -0.8
    assert bayesid.loglik(imported, TRUTH)["mean"] == pytest.approx(
        bayesid.loglik(written, TRUTH)["mean"], abs=0.1
    )


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("seen", ["position", "a + 3*u"])
def test_a_drift_has_the_likelihood_of_the_formulas(tmp_path, version, seen):
    written, imported = pair(tmp_path, version, ["me"], seen, **NOISY)
    data = imported.given[0].copy()
    if "a" in seen:  # which has no value at the start
        assert np.isnan(imported.records[0].columns["y"][0])
        data.loc[0, "y"] = np.nan
    for at in (TRUTH, TRUTH | {"k": 4.5}):
        one, other = (
            bayesid.loglik(bayesid.Study(study, data=data, set={"filter.kind": "ekf"}), at)["mean"]
            for study in (written, imported)
        )
        assert other == pytest.approx(one, abs=0.05)


@pytest.mark.parametrize("case", [(3, "cs"), *slow((2, "cs"), (2, "me"), (3, "me"))])
def test_whole_responses_give_the_posterior_of_the_formulas(tmp_path, case):
    found = assert_same_posterior(*pair(tmp_path, case[0], [case[1]]))
    assert found.runs["count"] < 600 and found.runs["step_shift"] < 0.05


@pytest.mark.slow
def test_a_drift_gives_the_posterior_of_the_formulas(tmp_path):
    changes = {"parameters.k3": 1.0, "parameters.noise": 0.04, "filter.kind": "ekf"}
    changes |= {"sampler.chains": 4, "sampler.draws": 1000, "sampler.warmup": 200}
    assert_same_posterior(*(bayesid.Study(one, set=changes) for one in pair(tmp_path, 3, rows=30, **NOISY)))


def test_a_coarse_step_that_the_study_gives_is_distrusted(tmp_path):
    imported = pair(tmp_path, 2, ["cs"], flags=["-DEULER"])[1]
    verdict = bayesid.check(bayesid.run(bayesid.Study(imported, set={"model.dt": 0.0125})))
    assert [one.level for one in verdict.checks if one.kind == "step"] == ["problem"]


def test_unknowns_are_tracked_with_an_fmus_states(tmp_path):
    changes = {
        "filter.kind": "enkf",
        "filter.members": 64,
        "parameters.noise": 0.04,
        "model.dt": 0.0625,
        "model.scheme": "rk4",
    }
    one, other = (
        bayesid.track(bayesid.Study(study, set=changes)).summary()["parameters"]
        for study in pair(tmp_path, rows=20, **NOISY)
    )
    assert all(other[name]["mean"] == pytest.approx(row["mean"], rel=1e-6) for name, row in one.items())


def test_parameters_that_an_fmu_refuses_have_no_likelihood(tmp_path):
    for tables in ({}, NOISY):
        with pytest.raises(bayesid.BayesidError, match=r"crashed|blew up"):
            bayesid.loglik(
                bayesid.Study(pair(tmp_path, rows=5, **tables)[1], set={"filter.kind": "ekf"}),
                TRUTH | {"k": -1.0},
            )


def test_inspect_lists_an_fmus_names(tmp_path):
    path = oscillator_fmu(tmp_path, 3)
    found = json.loads(invoke("inspect", path, "--json").stdout)
    roles = {name: facts["role"] for name, facts in found["variables"].items()}
    assert (
        found["interfaces"] == ["co-simulation", "model exchange"]
        and found["variables"]["k"]["unit"] == "N/m"
    )
    assert {
        "spring.k3": "parameter",
        "f": "input",
        "a": "output",
        "mass.v": "state",
        "u": "output, state",
    }.items() <= roles.items()
    assert "The stiffness" in invoke("inspect", path).stdout


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"model.observe.y": "normal(positon, noise)"},
            "no scalar variable 'positon'; did you mean 'position'",
        ),
        ({"parameters.u00": "normal(1, 1)"}, "parameters.u00 is unknown.*did you mean 'u0'"),
        ({"model.inputs.force": "sin(t)"}, "nothing uses force"),
        ({"parameters.u_0": 0.3}, "nothing uses u_0.*did you mean 'u0'"),
        (
            {
                "model.observe.y": "normal(a, noise)",
                "model.inputs.f.between": "hold",
                **{f"model.{key}": x for key, x in NOISY.items()},
            },
            "'a' follows a held input",
        ),
        ({"model.inputs.u0": "sin(t)"}, "'u0' is no input"),
        ({"model.initial.u": 2.0}, "works 'u' out itself"),
        ({"model.diffusion.a": 0.1}, "'a' is no state"),
        ({"model.diffusion.v": 0.1, "parameters.u0": "normal(1, 1)"}, "works out the start of 'u'"),
        ({"model.diffusion.v": 0.1, "sampler.budget": 100}, "without process noise"),
        ({"model.fmu.file": "absent.fmu"}, "there is no file"),
        ({"model.fmu.file": __file__}, "is no FMU"),
        ({"model.drift.u": "1"}, "cannot stand beside model.fmu"),
    ],
)
def test_a_study_that_does_not_suit_its_fmu_is_refused(tmp_path, changes, message):
    imported = pair(tmp_path, rows=5)[1]
    with pytest.raises(bayesid.InputError, match=message):
        bayesid.Study(imported, set=changes)


@pytest.mark.parametrize(
    ("options", "message"), [({"kinds": ["cs"]}, "co-simulation alone"), ({"indicators": 1}, "has events")]
)
def test_an_fmu_that_no_filter_can_follow_is_refused_under_noise(tmp_path, options, message):
    model = {
        "fmu": {"file": str(oscillator_fmu(tmp_path, **options))},
        "diffusion": {"u": 0.1},
        "observe": {"y": "normal(u, 1)"},
    }
    with pytest.raises(bayesid.InputError, match=message):
        bayesid.Study({"model": model})


def test_without_fmpy_the_extra_is_named(tmp_path):
    path = oscillator_fmu(tmp_path)
    with patch.dict(sys.modules, fmpy=None), pytest.raises(bayesid.InputError, match="extra `fmu`"):
        bayesid.inspect(path)
