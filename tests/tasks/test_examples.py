"""The examples, from their study files alone."""

import shutil

import pandas as pd
import pytest
from problems import shift
from support import EXAMPLES, against, measured_file, slow, sweep

import bayesid
from bayesid.criticism.stability import instabilities

NAMES = ("alpha", "beta", "gamma", "delta", "hare0", "lynx0", "sigma_hare", "sigma_lynx")
STAN = {  # posteriordb's reference posterior
    "mean": dict(zip(NAMES, (0.5469, 0.02775, 0.8001, 0.02409, 34.04, 5.936, 0.2481, 0.2510), strict=True)),
    "sd": dict(zip(NAMES, (0.0631, 0.00416, 0.0894, 0.00353, 2.92, 0.531, 0.0433, 0.0436), strict=True)),
}
DRUG = {  # its 2, 25, 50, 75 and 98% points
    "ka": [0.6205, 0.7088, 0.7550, 0.8058, 0.9431],
    "Km": [0.0340, 0.4083, 0.9795, 2.2539, 17.64],
    "Vm": [0.5809, 0.7925, 0.8973, 1.0256, 2.1002],
    "sigma": [0.0908, 0.1124, 0.1255, 0.1421, 0.1882],
}


def example(name, folder):
    study = bayesid.Study(bayesid.init(name, folder))
    if (data := study.settings.data[0]).source:
        shutil.copy(measured_file(data.file), folder)
    return study


def converged(study):
    parameters = bayesid.run(study).summary()["parameters"]
    assert all(row["r_hat"] < 1.01 for row in parameters.values())
    return parameters


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_is_simulated_or_says_where_its_file_is(path):
    settings = bayesid.Study(path).settings
    assert settings.title and bool(settings.simulate.at) != bool(settings.data[0].source)


def test_nile(tmp_path):
    at = {"observation_variance": 15099, "level_variance": 1469.1}
    assert bayesid.loglik(example("nile", tmp_path), at)["mean"] == pytest.approx(-632.5456, abs=1e-4)


def test_stat5_at_its_published_best(tmp_path):
    rates = {"d": 0.02698251, "xh": 1.00068e-5, "xo": 0.006170228, "ih": 0.01636792, "io": 97749.38}
    at = {**rates, "kp": 15766.507, "sd_a": 3.852612, "sd_b": 6.591478, "sd_share": 3.152713}
    assert bayesid.loglik(example("stat5", tmp_path), at)["mean"] == pytest.approx(-138.2220, abs=1e-4)


def test_the_test_house_at_its_best(tmp_path):
    at = {"Ro": 0.017593, "Ri": 0.0019848, "Cw": 1.46533e7, "Ci": 1.63734e6, "sigma": 0.001777}
    found = bayesid.loglik(example("test-house", tmp_path), {**at, "noise": 0.034337, "wall0": 26.594})
    assert found["mean"] == pytest.approx(328.994, abs=1e-3) and found["steps"]["scheme"] == "exact"


@pytest.mark.slow
def test_lynx_and_hare(tmp_path):
    moved, narrowest, widest = against(converged(example("lynx-hare", tmp_path)), STAN)
    assert moved < 0.15 and narrowest > 0.85 and widest < 1.15


def test_drug_concentration_with_its_long_tail():
    model = {
        "start": 0.0,
        "drift": {"c": "15 * ka * exp(-ka * t) - Vm / 2 * c / (Km + c)"},
        "initial": {"c": 0.0},
        "observe": {"C": "lognormal(log(c), sigma)"},
    }
    study = {
        "model": model,
        "parameters": dict.fromkeys(DRUG, "cauchy(0, 1, lower=0)"),
        "data": {"time": "t"},
    }
    draws = bayesid.run(bayesid.Study(study, data=measured_file("drug.csv"))).draws
    assert max(shift(draws[name], quantiles) for name, quantiles in DRUG.items()) < 0.15
    assert (draws["Km"] > 20).mean() == pytest.approx(0.016, abs=0.005)


@pytest.mark.slow
def test_the_filters_error_gets_a_figure_on_a_measured_pendulum():
    record = pd.read_csv(measured_file("pendulum.csv"))[::100]
    result = bayesid.run(bayesid.Study(EXAMPLES / "pendulum.toml", data=record, set={"model.dt": 0.01}))
    assert result.summary()["filter"]["kind"] == "ekf"
    facts = bayesid.check(result).summary()
    assert facts["filter_error"]["reliable"] and "guided" in facts["log_evidence_filter"]


@pytest.mark.sweep
def test_pendulum(tmp_path):
    assert converged(example("pendulum", tmp_path))["k"]["mean"] == pytest.approx(64.22, rel=0.005)


@pytest.mark.parametrize(
    "name", [*slow("building", "frame", "wheel"), *sweep("beam", "van-der-pol", "bouc-wen", "lorenz-63")]
)
def test_simulated_example_recovers_its_truth(tmp_path, name):
    study = example(name, tmp_path)
    rows = converged(study)
    for name, truth in study.settings.simulate.at.items():
        assert abs(rows[name]["mean"] - truth) < 4 * rows[name]["sd"]


@pytest.mark.slow
def test_ngspice_recovers_the_circuit(tmp_path):
    if not shutil.which("ngspice"):
        pytest.skip("it needs ngspice")
    study = example("circuit", tmp_path)
    result = bayesid.run(study, tmp_path / "run")
    for name, truth in study.settings.simulate.at.items():
        assert abs(result.parameters[name]["mean"] - truth) < 4 * result.parameters[name]["sd"]
    assert (
        result.parameters["L"]["sd"] < 1e-4 and result.runs["count"] < 600 and bayesid.check(result).trusted
    )


@pytest.mark.slow
def test_the_silverbox_is_predicted_and_its_drifting_offset_is_named():
    changes = {"data.file": str(measured_file("SNLS80mV.csv")), "data.rows": [40650, 57000]}  # a quarter
    study = bayesid.Study(EXAMPLES / "silverbox.toml", set=changes)
    result, first_look = bayesid.run(study), bayesid.fit(study).summary()["parameters"]
    for name, row in result.parameters.items():
        assert abs(first_look[name]["best"] - row["mean"]) < 0.5 * row["sd"] and row["r_hat"] < 1.01
        assert 0.8 < first_look[name]["sd"] / row["sd"] < 1.25
    for rows, most in (((105712, 127400), 0.31e-3), ((100, 40575), 0.42e-3)):
        assert bayesid.predict(result, rows=rows, warm=50).summary()["rmse"]["V2"] < most
    unstable = {one.name for one in instabilities(result.laplace_fit)}
    assert "offset" in unstable and unstable.isdisjoint({"m", "k1", "k3"})
