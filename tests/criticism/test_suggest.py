"""`suggest`, and what `check` makes of a model that lacks something."""

import json
import re
import shutil
from pathlib import Path

import flawed
import numpy as np
import pytest
from scipy import signal
from support import ROOT, invoke, launch, measured_file, slow, study_file

import bayesid
from bayesid.criticism.force import unexplained_forces

ALONE = {"run.workers": 1}


def made(system, seed=1, flaw=1.0):
    study, truth, lacks = system(np.random.default_rng(seed), flaw)
    return bayesid.Study(study, set=ALONE), truth, lacks


def farthest(result, truth):
    return max(abs(result.parameters[n]["mean"] - x) / result.parameters[n]["sd"] for n, x in truth.items())


@pytest.mark.parametrize("system", [flawed.stock, *slow(*(x for x in flawed.SYSTEMS if x != flawed.stock))])
def test_the_first_suggestion_mends_a_model_that_check_distrusts(system):
    study, truth, lacks = made(system)
    result = bayesid.run(study)
    assert farthest(result, truth) > 3.5 and not bayesid.check(result).trusted
    first = bayesid.suggest(result).suggestions[0]
    assert all(re.search(pattern, first.description) for pattern in lacks), first.description
    mended = bayesid.run(bayesid.Study(first.study, set={"sampler.draws": 500}))
    assert farthest(mended, truth) < 3.5 and bayesid.check(mended).trusted
    for name in truth:  # what it promised
        row = mended.parameters[name]
        assert abs(first.parameters[name]["best"] - row["mean"]) < row["sd"]


@pytest.mark.parametrize("records", [1, pytest.param(100, marks=pytest.mark.sweep)])
def test_right_models_are_trusted_and_get_no_suggestion(records):
    alarms = 0
    for number in range(records):
        result = bayesid.run(made(flawed.SYSTEMS[number % len(flawed.SYSTEMS)], 1000 + number, 0.0)[0])
        alarms += not bayesid.check(result).trusted or bool(bayesid.suggest(result).suggestions)
    assert alarms <= 0.03 * records


@pytest.mark.sweep
def test_robust_intervals_hold_the_truth_where_the_posteriors_do_not():
    study, truth, _ = made(flawed.oven, flaw=0.0)
    record, held = study.records[0], []
    decay = np.exp(-5 * truth["loss"])
    rise = signal.lfilter([0, 2 * (1 - decay)], [1, -decay], record.columns["watts"])
    for seed in range(100):
        errors = signal.lfilter([0.3], [1, -0.8], np.random.default_rng(seed).normal(size=700))[100:]
        columns = {"t": record.time, "watts": record.columns["watts"], "reading": rise + errors}
        result = bayesid.run(bayesid.Study(study, data=columns, set={"sampler.draws": 200}))
        rows = [(result.summary()["parameters"][name], truth[name]) for name in ("gain", "loss")]
        held.append([[abs(r["mean"] - x) < 1.645 * r[sd] for r, x in rows] for sd in ("sd", "robust_sd")])
    plain, robust = np.mean(held, axis=0)
    assert (plain < 0.6).all() and (robust >= 0.8).all() and (robust <= 0.97).all(), (plain, robust)


@pytest.mark.sweep
def test_a_first_choice_that_only_imitated_gives_way_to_its_runner_up():
    study, truth, lacks = made(flawed.slider)
    first = bayesid.suggest(bayesid.fit(study)).suggestions[0]
    assert all(re.search(pattern, first.description) for pattern in lacks), first.description
    assert all(
        abs(first.parameters[n]["best"] - x) < 3.5 * first.parameters[n]["sd"] for n, x in truth.items()
    )


def test_terms_that_a_record_cannot_tell_apart_are_both_offered_with_a_warning():
    time = np.arange(100) / 20
    (level,) = flawed.solved(lambda t, x: 2 - 0.5 * x - 0.25 * x**2, [1], time)
    model = {"drift": {"x": "2 - k*x"}, "initial": {"x": 1}, "observe": {"y": "normal(x, 0.03)"}}
    columns = {"t": time, "y": np.random.default_rng(1).normal(level, 0.03)}
    study = flawed.system(model, {"k": (0.5, "lognormal(0, 1)")}, columns, []).study
    found = bayesid.suggest(bayesid.fit(bayesid.Study(study, set=ALONE)))
    assert any("cannot tell change 1 from" in one and "disagree on k" in one for one in found.warnings)
    values = [one.parameters["k"]["best"] for one in found.suggestions]
    assert np.ptp(values) > 3 * found.suggestions[0].parameters["k"]["sd"]


def test_a_suggestion_by_an_ekf_that_nothing_can_test_comes_with_a_warning():
    prices = 1e4 * np.exp(np.cumsum(np.random.default_rng(1).normal(0.1, 0.9, 60)))
    model = {"start": 0.0, "drift": {"x": "mu*x"}, "diffusion": {"x": "sigma*x"}, "initial": {"x": 1e4}}
    model |= {"observe": {"y": "normal(x, 0.003)"}}
    parameters = {"mu": (0.5, "normal(0, 0.5)"), "sigma": (0.9, "lognormal(-0.7, 0.7)")}
    study = flawed.system(model, parameters, {"t": np.arange(1.0, 61), "y": prices + 1e5}, []).study
    found = bayesid.suggest(bayesid.fit(bayesid.Study(study, set=ALONE)))
    assert found.suggestions and any("EKF's error" in one for one in found.warnings)


def swing():
    """A free swing with dry friction, and a study without it whose random force hides that."""
    time = np.arange(1500) / 25
    (u, _) = flawed.solved(
        lambda t, x: [x[1], -9 * x[0] - 0.02 * x[1] - 0.03 * np.tanh(x[1] / 1e-3)], [1, 0], time
    )
    model = {
        "drift": {"u": "v", "v": "-k*u - c*v"},
        "diffusion": {"v": "s"},
        "initial": {"u": 1, "v": 0},
        "observe": {"y": "normal(u, 0.002)"},
    }
    parameters = {
        "k": (9, "lognormal(2, 0.5)"),
        "c": (0.02, "lognormal(-3, 1)"),
        "s": (0, "lognormal(-4, 1)"),
    }
    return flawed.system(model, parameters, {"t": time, "y": np.random.default_rng(1).normal(u, 0.002)}, [])


def test_friction_that_a_random_force_hides_is_found_and_its_victim_is_named():
    result = bayesid.run(bayesid.Study(swing().study, set=ALONE))
    verdict = bayesid.check(result).summary()
    findings = {one["kind"]: one for one in reversed(verdict["checks"])}
    assert not verdict["trusted"] and "dry friction" in findings["lacking"]["statement"]
    assert findings["affected"]["figures"] == {"affected": ["c", "s"], "unaffected": ["k"]}
    assert verdict["robust_sd"].keys() == {"k", "c", "s"}


def test_a_parameter_that_the_misfit_leaves_alone_is_named():
    time = np.arange(400) / 10
    values = np.random.default_rng(1).normal([np.exp(-0.1 * time), np.exp(-0.2 * time) + 0.03], 0.01)
    model = {
        "drift": {"x": "-slow*x", "y": "-fast*y"},
        "initial": {"x": 1, "y": 1},
        "observe": {"sound": "normal(x, 0.01)", "biased": "normal(y, 0.01)"},
    }
    rates = {"slow": (0.1, "lognormal(-2, 1)"), "fast": (0.2, "lognormal(-2, 1)")}
    study = flawed.system(model, rates, {"t": time, "sound": values[0], "biased": values[1]}, []).study
    checks = bayesid.check(bayesid.run(bayesid.Study(study, set=ALONE))).summary()["checks"]
    (figures,) = (one["figures"] for one in checks if one["kind"] == "affected")
    assert figures == {"affected": ["fast"], "unaffected": ["slow"]}


def test_the_unexplained_force_has_the_shape_of_what_is_missing():
    study, _, _ = made(flawed.oven)
    fit = bayesid.fit(study)
    (curve,) = unexplained_forces(fit.result.laplace_fit)
    assert np.polyfit(curve.values, curve.force, 2)[0] == pytest.approx(-1e-5, rel=0.4)
    assert fit.plot_causes().png().startswith(b"\x89PNG")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A folder with a study of the map whose gauge drifts, its record, and its fit in `fits/first`."""
    folder = tmp_path_factory.mktemp("stock")
    assert (
        invoke(
            "fit", study_file(made(flawed.stock)[0], folder), "--out", folder / "fits" / "first"
        ).returncode
        == 0
    )
    return folder


def test_a_fit_gets_words_for_set_and_a_mended_file_that_mean_the_same(fitted):
    first = json.loads(invoke("suggest", fitted / "fits" / "first", "--json").stdout)["suggestions"][0]
    at = [word for name, row in first["parameters"].items() for word in ("--at", f"{name}={row['best']}")]
    by_file = invoke("loglik", first["file"], *at, "--set", "filter.kind=ekf", "--json")
    changes = [word for change in (*first["set"], "filter.kind=ekf") for word in ("--set", change)]
    by_words = invoke("loglik", fitted / "study.toml", *at, *changes, "--json")
    assert json.loads(by_file.stdout)["mean"] == json.loads(by_words.stdout)["mean"]
    assert (fitted / "fits" / "first" / "causes.png").exists()


def test_a_mended_file_that_was_edited_is_kept(fitted, tmp_path):
    folder = Path(shutil.copytree(fitted, tmp_path / "copy")) / "fits" / "first"
    (folder / "mended.toml").write_text("# mine")
    assert bayesid.suggest(folder).suggestions[0].file != folder / "mended.toml"
    assert (folder / "mended.toml").read_text() == "# mine"


def test_ranks_suggest_what_one_process_does(fitted):
    alone = invoke("suggest", fitted / "fits" / "first", "--json")
    together = launch("suggest", fitted / "fits" / "first", "--json", ranks=2)
    assert json.loads(together.stdout) == json.loads(alone.stdout)


@pytest.mark.parametrize("version", ["1", *slow("2")])
def test_a_run_of_an_earlier_release_can_be_asked(version, tmp_path):
    folder = Path(shutil.copytree(ROOT / "tests" / "formats" / version, tmp_path / "old")) / "run"
    assert not bayesid.suggest(folder).suggestions
    assert bayesid.load(folder).robust_sd.keys() == {"c", "k1", "k3"}


def test_a_folder_without_a_result_is_refused(tmp_path):
    done = invoke("suggest", tmp_path)
    assert done.returncode == 2 and "--out" in done.stderr


def settling(t, x, p):
    return [-p.rate * x[0]]


def test_a_model_in_code_gets_what_its_sensor_lacks():
    time = np.arange(200) / 20
    model = {"python": {"drift": settling}, "dt": 0.05, "scheme": "rk4", "initial": {"x": 1}}
    columns = {"t": time, "y": np.random.default_rng(1).normal(np.exp(-time) + 0.05, 0.01)}
    study = flawed.system(
        {**model, "observe": {"y": "normal(x, 0.01)"}}, {"rate": (1, "lognormal(0, 1)")}, columns, []
    )
    first = bayesid.suggest(bayesid.fit(bayesid.Study(study.study, set=ALONE))).suggestions[0]
    assert first.description == "an offset in the sensor of 'y'"
    assert first.parameters["y_offset"]["best"] == pytest.approx(0.05, abs=0.003)


@pytest.mark.slow
def test_the_measured_pendulum_lacks_dry_friction():
    tree = {
        "model": {
            "drift": {"theta": "omega", "omega": "k*sin(theta) - c*omega"},
            "diffusion": {"omega": "sigma"},
            "initial": {"theta": "normal(3.14, 1)", "omega": "normal(0, 8)"},
            "observe": {"angle": "normal(theta, noise)"},
        },
        "parameters": {
            "k": "loguniform(20, 200)",
            "c": "loguniform(0.01, 1)",
            "sigma": "loguniform(1e-3, 10)",
            "noise": "loguniform(1e-5, 1e-2)",
        },
        "data": {"file": str(measured_file("pendulum.csv")), "time": "t", "rows": [40000, 44000]},
    }
    found = bayesid.suggest(bayesid.fit(bayesid.Study(tree, set=ALONE)))
    assert "dry friction" in found.suggestions[0].description
