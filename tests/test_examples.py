"""The examples, from their study files alone."""

import shutil

import pytest
from support import EXAMPLES, against, measured_file

import bayesid

NAMES = ("alpha", "beta", "gamma", "delta", "hare0", "lynx0", "sigma_hare", "sigma_lynx")
STAN = {  # posteriordb's reference posterior
    "mean": dict(zip(NAMES, (0.5469, 0.02775, 0.8001, 0.02409, 34.04, 5.936, 0.2481, 0.2510), strict=True)),
    "sd": dict(zip(NAMES, (0.0631, 0.00416, 0.0894, 0.00353, 2.92, 0.531, 0.0433, 0.0436), strict=True)),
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


def test_lynx_and_hare(tmp_path):
    shift, narrowest, widest = against(converged(example("lynx-hare", tmp_path)), STAN)
    assert shift < 0.15 and narrowest > 0.85 and widest < 1.15


@pytest.mark.slow
def test_pendulum(tmp_path):
    assert converged(example("pendulum", tmp_path))["k"]["mean"] == pytest.approx(64.22, rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["van-der-pol", "bouc-wen", "lorenz-63", "building"])
def test_simulated_example_recovers_its_truth(tmp_path, name):
    study = example(name, tmp_path)
    for parameter, row in converged(study).items():
        assert abs(row["mean"] - study.settings.simulate.at[parameter]) < 4 * row["sd"]
