"""The edits that candidates make to a study's text mean what they say."""

import flawed
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from support import slow, sweep

import bayesid
from bayesid.core.errors import InputError
from bayesid.criticism.candidates import Candidate, amended, call_of, changes_for, plus, renaming
from bayesid.criticism.laplace_fit import LaplaceFit
from bayesid.criticism.motion import Motion
from bayesid.criticism.remedies import remedies
from bayesid.criticism.terms import terms
from bayesid.likelihood.interface import build_near
from bayesid.model.notation.formula import parse_formula
from bayesid.samplers.mixture import Mixture

SCOPE = {name: sympy.Symbol(name) for name in ("a", "ab", "x", "new")}
FORMULAS = st.recursive(
    st.sampled_from(["a", "ab", "x", "0", "2.5", "1e-3"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(["{} + {}", "-({})*{}", "atan2({}, 3 + ({})^2)", "sin({}) - {}"]),
        inner,
        inner,
    ),
    max_leaves=5,
)


def value(text, **changes):
    at = {"a": 0.7, "ab": -1.3, "x": 0.4, "new": 2.9} | changes
    return float(parse_formula(text, SCOPE).subs({SCOPE[name]: x for name, x in at.items()}))


@given(FORMULAS, st.sampled_from([("+", 1), ("-", -1)]))
def test_a_term_adds_to_a_formula(text, sign):
    assert value(plus(f"{sign[0]} new*x^2")(text)) == pytest.approx(value(text) + sign[1] * 2.9 * 0.16)


@given(
    FORMULAS,
    FORMULAS,
    st.sampled_from(["normal({0}, {1})", "normal(sd = {1}, mean={0})", " student_t(4,{0},{1},)"]),
)
def test_a_term_adds_to_the_centre_of_a_distribution(centre, scale, law):
    *_, new_centre, new_scale = call_of(plus("+ new")(law.format(centre, scale)))[1].values()
    assert value(new_centre) == pytest.approx(value(centre) + 2.9) and new_scale == scale


def test_a_log_uniform_prior_is_cut_down_only_as_far_as_the_estimate_is_sure():
    wide = Candidate("noise", [], dict.fromkeys("ab", "loguniform(0.001, 1000)") | {"c": "normal(0, 1)"})
    priors = wide.around({"a": (2.0, 0.0), "b": (2.0, 4.0), "c": (0.5, 0.0)}).priors
    assert priors == {"a": "loguniform(0.2, 20)", "b": "loguniform(0.001, 1e+03)", "c": "normal(0, 1)"}


def test_limits_and_bounds_stay():
    assert plus("+ b")("censored(normal(x, s), -1, inf)") == "censored(normal(x + b, s), -1, inf)"
    assert plus("+ b")("normal(1, 2, lower=0)") == "normal(1 + b, 2, lower=0)"


@given(FORMULAS)
def test_renaming_takes_whole_names_only(text):
    assert value(renaming("a", "new")(text)) == pytest.approx(value(text, a=2.9))


@pytest.mark.parametrize("system", [*slow(flawed.stock), *sweep(flawed.slider, flawed.pipe, flawed.storeys)])
def test_all_terms_can_follow_any_remedy(system):
    study = bayesid.Study(system(np.random.default_rng(1)).study, set={"run.workers": 1})
    fit = bayesid.fit(study).result.laplace_fit
    motion = Motion(study, fit)
    kin = {one.words: one for term in terms(motion) for one in term.kin}.values()
    for remedy in (*remedies(motion), *kin):
        try:
            mended = amended(study, changes_for(study, [remedy]))
        except InputError:  # such a remedy is passed over
            continue
        position = np.append(fit.position, mended.parameters.centres_and_widths[0][len(fit.position) :])
        spec = build_near(mended, mended.parameters.values(position), {}, np.inf).spec
        start = Mixture([1], [position], [np.eye(len(position))])
        later = terms(Motion(study, LaplaceFit(mended, spec, start, 0.0)))
        wider = amended(mended, changes_for(mended, later))
        assert len(wider.parameters.unknown) == len(position) + len(later) > len(position)
