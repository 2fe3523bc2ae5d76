"""A fit serves `run`, `rank` and `predict`."""

import json

import kalman
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm
from support import invoke, same_draws, study_file

import bayesid
from bayesid.inference.search import searching

SHORT = {"sampler": {"chains": 2, "draws": 100, "warmup": 50}}


def study(prior="normal(0.4, 0.1)"):
    return kalman.study({"parameters.c": prior, **SHORT})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    bayesid.fit(study_file(study(), folder), folder / "fit")
    return folder


@pytest.fixture
def searches(monkeypatch):
    """The populations that are drawn from the prior."""
    drawn, real = [], searching.from_prior
    monkeypatch.setattr(searching, "from_prior", lambda *given: drawn.append(given) or real(*given))
    return drawn


def test_a_run_goes_on_from_a_fit_to_the_draws_that_it_would_have_had(folder, searches):
    in_memory = bayesid.fit(folder / "study.toml")
    searches.clear()
    onward = [bayesid.run(folder / "fit", folder / "run"), bayesid.run(in_memory)]
    onward.append(bayesid.run(folder / "study.toml", folder / "fit"))
    assert not searches
    afresh = bayesid.run(folder / "study.toml")
    assert searches and all(same_draws(afresh, one) for one in onward)
    (folder / "fit" / "posterior.nc").unlink()


def test_a_changed_study_is_searched_again_and_other_records_are_refused(folder, searches):
    done = invoke("run", folder / "fit", "--out", folder / "other", "--set", "parameters.k=2.5")
    assert done.returncode == 0 and searches and "its own search" in done.stderr
    done = invoke("run", folder / "fit", "--out", folder / "rows", "--set", "data.rows=[0,9]")
    assert done.returncode == 2 and "run the study file" in done.stderr


def test_fits_are_ranked_by_their_evidence(folder, monkeypatch):
    def exact(mean):
        values, terms = np.linspace(mean - 0.5, mean + 0.5, 41), []
        for c in values:
            monkeypatch.setattr(kalman, "DRIFT", np.array([[0.0, 1.0], [-2.0, -c]]))
            terms.append(kalman.exact.__wrapped__().log_likelihood + norm.logpdf(c, mean, 0.1))
        return logsumexp(terms) + np.log(values[1] - values[0])

    ranking = bayesid.rank([bayesid.fit(study("normal(2, 0.1)")), folder / "fit"])
    assert [model["log_evidence"] for model in ranking.models] == pytest.approx(
        [exact(0.4), exact(2)], abs=0.1
    )
    assert all(model["fit"] and not model["trusted"] for model in ranking.models) and "untested" in repr(
        ranking
    )


def test_a_fit_predicts_as_its_run_does_and_says_what_it_is(folder):
    by_fit, by_run = (bayesid.predict(one, ahead=2) for one in (folder / "fit", bayesid.run(study())))
    width = by_run.upper["a"] - by_run.lower["a"]
    assert (np.abs(by_fit.mean["a"] - by_run.mean["a"]) < 0.1 * width).all()
    warnings = json.loads(invoke("predict", folder / "fit", "--json").stdout)["warnings"]
    assert any("from a fit" in warning for warning in warnings)


def test_what_needs_a_run_says_how_to_go_on(tmp_path):
    fit = bayesid.fit(study(), tmp_path)
    for source in (fit, tmp_path):
        with pytest.raises(bayesid.InputError, match="bayesid run FIT"):
            bayesid.check(source)
    with pytest.raises(bayesid.InputError, match="ran out of time"):
        bayesid.predict(bayesid.fit(study(), max_time=0))
