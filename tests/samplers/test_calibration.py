"""Simulation-based calibration passes a right model, and fails a wrong one."""

import numpy as np
import pytest
from scipy import stats
from support import duffing
from test_samplers import study

import bayesid
from bayesid.criticism.residuals import ljung_box_p_value

CENTRED = {
    "parameters.c": "normal(0.3, 0.045)",
    "parameters.k1": "normal(-1, 0.15)",
    "parameters.k3": "normal(1, 0.15)",
    "filter": {"kind": "enkf", "members": 128},
    "sampler": {"chains": 1, "draws": 400, "warmup": 100, "particles": 32},
}


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "calibrated"), [(1, True), (3, False)])
def test_small_model(tmp_path, factor, calibrated):
    quick = study({"sampler": {"chains": 1, "draws": 200, "warmup": 50, "particles": 32}})
    truth = {"model.observe.y": f"normal(x, {factor} * noise)"}
    assert bayesid.calibrate(quick, tmp_path, records=40, truth=truth).summary()["calibrated"] is calibrated
    assert (tmp_path / "calibration.png").exists()


def test_the_whiteness_test_is_calibrated_on_short_records_and_sees_a_pattern():
    noise = np.random.default_rng(0).standard_normal((200, 30))
    assert stats.kstest([ljung_box_p_value(row) for row in noise], "uniform").pvalue > 0.01
    assert ljung_box_p_value(np.sin(np.arange(30)) + 0.3 * noise[0]) < 0.001


@pytest.mark.sweep
def test_dense_duffing_intervals_cover(tmp_path):
    summary = bayesid.calibrate(duffing("dense", CENTRED), tmp_path, records=200).summary()
    assert summary["calibrated"] and summary["records"] == 200
    for row in summary["parameters"].values():
        assert row["coverage_90"] == pytest.approx(0.9, abs=3 * (0.09 / 200) ** 0.5)


@pytest.mark.sweep
def test_dense_duffing_with_a_wrong_noise_level_fails():
    truth = {"model.observe.u": "normal(u, 3 * sqrt(0.013))"}
    assert not bayesid.calibrate(duffing("dense", CENTRED), records=40, truth=truth).summary()["calibrated"]
