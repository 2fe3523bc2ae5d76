"""What ArviZ makes of a result, in whichever generation is installed."""

import subprocess
import sys

import kalman
import numpy as np
import pytest
from scipy import special, stats
from support import SHORT, duffing

import bayesid
from bayesid.results import for_arviz
from bayesid.samplers.diagnostics import _arviz

SAMPLER = {"chains": 2, "draws": 1000, "warmup": 200, "particles": 32}
MODEL = {"start": 0.0, "drift": {"x": "rate"}, "initial": {"x": 0.0}, "observe": {"y": "normal(x, 0.5)"}}
TIMES = np.arange(25.0)  # the first row is at the known start, so that no unknown affects it
VALUES = 0.3 * TIMES + 0.5 * np.random.default_rng(0).standard_normal(25)
VALUES[7] = np.nan
SEEN = np.flatnonzero(~np.isnan(VALUES))


def line(prior):
    study = {
        "model": MODEL,
        "parameters": {"rate": prior},
        "derived": {"twice": "2 * rate"},
        "sampler": SAMPLER,
    }
    return bayesid.run(bayesid.Study(study, data={"t": TIMES, "y": VALUES}, set={"data.time": "t"}))


@pytest.fixture(scope="module")
def result():
    return line("normal(0, 1)")


@pytest.fixture(scope="module")
def opened(result):
    return result.to_arviz()


def elpd(opened):
    found = _arviz().loo(opened)
    return found.elpd if hasattr(found, "elpd") else found.elpd_loo


def test_loo_of_a_straight_line_is_the_closed_forms(opened):
    times, values = TIMES[SEEN], VALUES[SEEN]
    precision = 1 + (times @ times - times**2) / 0.25
    mean = (times @ values - times * values) / 0.25 / precision
    exact = stats.norm.logpdf(values, mean * times, np.sqrt(0.25 + times**2 / precision)).sum()
    terms = opened["log_likelihood"]["y"]
    assert list(terms["row"]) == list(SEEN) and elpd(opened) == pytest.approx(exact, abs=0.15)
    assert special.logsumexp(terms, axis=(0, 1), b=1 / 2000).sum() > exact + 0.3, "which leaves nothing out"


def test_compare_prefers_the_right_model(opened):
    assert list(
        _arviz().compare({"wrong": line("normal(0.4, 0.005)").to_arviz(), "right": opened}).index
    ) == ["right", "wrong"]


def test_the_prior_and_the_simulated_records(opened):
    prior, rates = opened["prior"], opened["posterior"]["rate"].values
    assert stats.kstest(prior["rate"].values.ravel(), "norm").pvalue > 0.001
    np.testing.assert_allclose(prior["twice"], 2 * prior["rate"])
    errors = opened["posterior_predictive"]["y"].values - rates[..., None] * TIMES
    assert stats.kstest(errors.ravel() / 0.5, "norm").pvalue > 0.001


def test_arvizs_plots_draw(opened):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    arviz = _arviz()
    names = (
        ("plot_ppc", "plot_dist_comparison")
        if hasattr(arviz, "psislw")
        else ("plot_ppc_dist", "plot_prior_posterior")
    )
    for name in names:
        getattr(arviz, name)(opened)
        assert any(len(axes.lines) > 1 for axes in plt.gcf().axes)
        plt.close("all")


def test_large_groups_are_thinned_with_a_notice_and_keep_their_draws_numbers(result, monkeypatch, capsys):
    monkeypatch.setattr(for_arviz, "MOST_VALUES", 25 * 500)
    thinned = result.to_arviz()
    assert "one draw in 4, to save memory" in capsys.readouterr().err
    terms, rates = thinned["log_likelihood"]["y"], thinned["posterior"]["rate"]
    assert terms.shape[:2] == (2, 250) and rates.shape == (2, 1000) and np.isfinite(elpd(thinned))
    means = rates.sel(draw=terms["draw"]).values[..., None] * TIMES[SEEN]
    np.testing.assert_allclose(terms, stats.norm.logpdf(VALUES[SEEN], means, 0.5), atol=1e-6)
    assert result.to_arviz(draws=7)["posterior_predictive"]["y"].shape == (2, 7, 25)
    assert not hasattr(result.to_arviz(draws=0), "prior")


@pytest.mark.parametrize(
    ("kind", "error"), [("ekf", 1e-3), pytest.param("enkf", 0.3, marks=pytest.mark.slow), ("pf", 0.3)]
)
def test_each_term_is_the_kalman_filters_one_step_ahead(kind, error):
    changes = {"parameters.c": "normal(0.4, 1e-6)", "filter.kind": kind, "sampler": {**SAMPLER, "draws": 20}}
    terms = bayesid.run(kalman.study(changes)).to_arviz()["log_likelihood"]["joint"]
    exact = np.diff([0, *(kalman.exact(rows).log_likelihood for rows in range(1, 31))])
    assert 12 not in terms["row"] and terms.shape == (2, 20, 29)
    assert np.sqrt(((terms.mean(["chain", "draw"]) - exact[terms["row"]]) ** 2).sum()) < error


def test_an_unfinished_run_gives_what_it_has(tmp_path, capsys):
    with pytest.raises(bayesid.Stopped):
        bayesid.run(duffing("sparse", SHORT), tmp_path, max_time=0)
    assert "c" in bayesid.load(tmp_path).to_arviz()["posterior"] and "left out" in capsys.readouterr().err


def test_diagnostics_load_neither_xarray_nor_pandas_and_leave_a_later_arviz_whole():
    script = """
import sys, numpy
from bayesid.samplers.diagnostics import effective_draws
draws = numpy.random.default_rng(0).standard_normal((4, 100))
ess = effective_draws(draws)
assert not {"xarray", "pandas", "arviz"} & sys.modules.keys()
import arviz
assert numpy.isclose(ess, float(arviz.ess(draws)))
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)
