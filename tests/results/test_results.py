"""Stored results, and the report."""

import json
import logging
import os
import shutil
import subprocess

import h5py
import numpy as np
import pytest
from support import ROOT, SHORT, against, answer, duffing, same_draws

import bayesid
from bayesid.core.stored import FORMAT_VERSION
from bayesid.samplers.diagnostics import _arviz, smoothed_weights

TITLE = '<script>document.title = "ran"</script> & <b>rig 2</b>'


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return bayesid.run(duffing("sparse", {**SHORT, "title": TITLE}), tmp_path_factory.mktemp("run"))


def test_arviz_opens_the_posterior_and_agrees_with_the_summary(result):
    arviz = _arviz()
    for opened in (arviz.from_netcdf(result.folder / "posterior.nc"), result.to_arviz()):
        assert opened.posterior["c"].dims == opened.sample_stats["lp"].dims == ("chain", "draw")
        np.testing.assert_array_equal(opened.posterior["k1"], result.draws["k1"])
        assert float(arviz.rhat(opened)["c"]) == pytest.approx(result.summary()["parameters"]["c"]["r_hat"])
        assert opened.observed_data["u"].shape == (50,)


def test_the_file_alone_repeats_the_run(result, tmp_path):
    with h5py.File(shutil.copy(result.folder / "posterior.nc", tmp_path)) as file:
        assert file.attrs["format_version"] == FORMAT_VERSION
        assert json.loads(file.attrs["versions"])["bayesid"] == bayesid.__version__
    assert same_draws(bayesid.run(bayesid.load(tmp_path).study), result)


def test_a_later_format_and_a_damaged_file_are_refused(result, tmp_path):
    path = shutil.copy(result.folder / "posterior.nc", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(bayesid.InputError, match="upgrade bayesid"):
        bayesid.load(tmp_path)
    os.truncate(path, 2000)
    with pytest.raises(bayesid.InputError, match="damaged"):
        bayesid.load(tmp_path)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_files_of_every_format_still_open_and_resume(tmp_path, version):
    folder = shutil.copytree(ROOT / "tests" / "formats" / str(version), tmp_path / "stored")
    stored, known = bayesid.load(folder / "run"), json.loads((folder / "summary.json").read_text())
    assert stored.summary()["log_evidence"] == known["log_evidence"]
    for name, row in known["parameters"].items():
        assert stored.draws[name].mean() == pytest.approx(row["mean"], rel=1e-12)
    assert np.isfinite(stored.to_arviz(draws=5)["log_likelihood"]["u"]).all()
    assert "Log evidence" in bayesid.report(stored, tmp_path / "report.html").read_text("utf-8")
    assert same_draws(bayesid.run(folder / "study.toml", folder / "run"), stored)
    longer = bayesid.run(bayesid.Study(folder / "study.toml", set={"sampler.draws": 150}), folder / "run")
    assert np.array_equal(longer.draws["c"][:, :100], stored.draws["c"])


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_an_unfinished_run_of_every_format_opens_and_finishes(tmp_path, version):
    folder = shutil.copytree(ROOT / "tests" / "formats" / str(version), tmp_path / "stored")
    assert "warming up" in bayesid.summary(folder / "unfinished")["warnings"][0]
    study = bayesid.Study(folder / "study.toml", set={"filter.kind": "auto", "sampler.draws": 1500})
    summary = bayesid.run(study, folder / "unfinished").summary()
    assert summary["complete"] and (summary["filter"]["kind"] == "enkf") == (version == 1)
    assert against(summary["parameters"], answer("sparse"))[0] < 0.35
    assert bayesid.check(folder / "unfinished", draws=200).summary()["log_evidence"] == pytest.approx(
        answer("sparse")["log_evidence"], abs=0.5
    )


def test_warnings_of_format_1_keep_their_words_and_get_a_kind(tmp_path):
    path = shutil.copy(ROOT / "tests" / "formats" / "1" / "run" / "posterior.nc", tmp_path)
    warnings = ["the starts found 2 separate modes", "halving the step moves c by about 2 sd; lower model.dt"]
    with h5py.File(path, "r+") as file:
        file.attrs["plan"] = json.dumps({**json.loads(file.attrs["plan"]), "warnings": warnings})
    result = bayesid.load(tmp_path)
    assert result.summary()["warnings"][:2] == warnings
    assert [finding.kind for finding in result.findings[:2]] == ["modes", "step"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_derived_draws_that_are_not_finite_raise_no_warnings_of_numpys(tmp_path, monkeypatch):
    logged = []
    monkeypatch.setattr(
        logging.Logger, "handle", lambda logger, record: logged.append((logger.name, record.msg))
    )
    times = np.arange(1, 9) / 4
    derived = {
        "inverse": "1/b",
        "log_of": "log(b)",
        "never": "sqrt(-k)",
        "huge": "exp(709.5 + b)",
        "far": "1e160*k",
    }
    study = {
        "model": {"drift": {"x": "-k*x + b"}, "initial": {"x": 5.0}, "observe": {"y": "normal(x, 1)"}},
        "parameters": {"k": "lognormal(0, 0.5)", "b": {"optional": "normal(0, 1)"}},
        "derived": derived,
        "data": {"time": "t"},
        "sampler": {"chains": 2, "draws": 60, "warmup": 30, "particles": 32},
        "run": {"workers": 1},
    }
    result = bayesid.run(bayesid.Study(study, data={"t": times, "y": 5 * np.exp(0.25 - times)}), tmp_path)
    share = np.mean(result.draws["b"] == 0)
    assert 0 < share < 1 and f"inverse has no finite value in {share:.2%}" in repr(result)
    assert np.isinf(result.to_arviz(draws=5)["prior"]["inverse"]).any()
    assert not [text for name, text in logged if name.startswith("arviz")]


def test_smoothed_weights_reweight_one_normal_to_another():
    draws = np.random.default_rng(0).standard_normal(4000)
    weights, shape = smoothed_weights(0.5 * draws)
    assert (
        weights @ draws == pytest.approx(0.5, abs=0.08) and shape < 0.5 < 0.7 < smoothed_weights(5 * draws)[1]
    )


def test_results_display_in_jupyter(result):
    assert "<table>" in result._repr_html_() and result.plot()._repr_png_().startswith(b"\x89PNG")


def test_the_report_needs_no_network_and_keeps_text_as_text(result):
    page = (result.folder / "report.html").read_text("utf-8")
    assert "<script" not in page and "&lt;b&gt;rig 2" in page and "http" not in page.replace("http-equiv", "")
    assert page.index('id="verdict"') < page.index("<math") < page.index("<img")


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_report_opens_in_a_browser(result, tmp_path):
    def browse(*options):
        offline = [f"--disable-{x}" for x in ("background-networking", "component-update", "quic", "sync")]
        words = [
            "chromium",
            "--headless",
            "--disable-gpu",
            "--no-first-run",
            *offline,
            f"--user-data-dir={tmp_path / 'profile'}",
        ]
        words += ["--no-sandbox"] * (os.getuid() == 0)  # Chromium will not start as root otherwise
        page = (result.folder / "report.html").as_uri()
        return subprocess.run(
            [*words, *options, page], capture_output=True, text=True, timeout=120, check=True
        ).stdout

    from matplotlib.image import imread

    document = browse("--dump-dom")
    assert "<title>&lt;script&gt;" in document and document.count("<img") == 4 and "<mfrac>" in document
    browse("--window-size=1100,3500", f"--screenshot={tmp_path / 'page.png'}")
    red, _, blue = imread(tmp_path / "page.png")[..., :3].T
    assert (blue > red + 0.25).mean() > 0.01, "the figures' blue must show"
