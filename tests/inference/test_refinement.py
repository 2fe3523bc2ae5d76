"""The refinement loop, over made-up likelihoods whose bias and noise are known.

The true posterior is a Gaussian around zero. Each test says how far a spec's likelihood lies from it, and how noisy it
is. Only the likelihood's values and its cost are made up; the search and the loop are the real ones.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from motions import study_of
from scipy import special

import bayesid
from bayesid.compiler.lanes import padded
from bayesid.core.journal import Journal
from bayesid.core.parallel.team import Team
from bayesid.inference.notice import Notice
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement.filters import FilterAxis
from bayesid.inference.refinement.loop import ONE_ROUND, PILOT, Axis, FixedDraws, Measurement, Route, refine
from bayesid.inference.refinement.members import choose_members, sized_at
from bayesid.inference.refinement.policy import ACCURACY, NOISE
from bayesid.inference.refinement.searcher import Searcher, choose_route
from bayesid.inference.refinement.steps import StepsAxis
from bayesid.inference.search import searching
from bayesid.likelihood.batches import Batch
from bayesid.likelihood.builder import BUILDERS, Builder
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec

SD, ROWS = 0.01, 8  # the posterior's sd, under a prior whose own is 1
DRAWS = FixedDraws("here", SD * np.random.default_rng(0).standard_normal((2048, 1)))


def nothing(spec):
    return 0.0


@dataclass
class MadeUpBatch(Batch):
    width, gradient_cost = 16, 2
    bias: float  # in posterior sds
    noise: float  # the sd of the log-likelihood, whose exponential is unbiased
    offset: float

    def __call__(self, values, seeds, rows=None):
        share = min(rows or ROWS, ROWS) / ROWS
        normals, noise = special.ndtri((seeds[:, 0] % 2**40 + 0.5) / 2**40), self.noise * math.sqrt(share)
        found = share * (self.offset - (values[:, 0] / SD - self.bias) ** 2 / 2)
        return found + noise * normals - noise**2 / 2, np.zeros(len(values), int)


class MadeUpBuilder(Builder):
    """Each of `bias`, `noise` and `offset` is a function of the spec. The noise is that of one member."""

    def __init__(self, study, bias=nothing, noise=lambda spec: 2.0, offset=nothing, seconds=2e-3):
        super().__init__(study)
        self.bias, self.noise, self.offset, self.seconds = bias, noise, offset, seconds

    def batch(self, spec):
        noise = self.noise(spec) / math.sqrt(spec.members) if spec.is_noisy else 0.0
        return MadeUpBatch(self.bias(spec), noise, self.offset(spec))

    def cost(self, spec, rows=None):
        return self.seconds * (1 + spec.members / 128) * 2**spec.halvings


def evaluator_for(changes=None, **made_up):
    """The model is noisy and nonlinear, so that both its filter and its steps are open."""
    more = {"diffusion": {"x": 0.1}, "parameters": {"m": "normal(0, 1)", "own": 0.0}}
    study = study_of({"x": "m + own - sin(x)"}, {"x": 0.0}, np.arange(1, ROWS + 1), **more)
    study = bayesid.Study(study, set=changes)
    BUILDERS[study] = MadeUpBuilder(study, **made_up)
    return Evaluator(Team(study, 1), Journal())


def chosen(changes=None, failed_corrections=0, **made_up):
    """The route, the mean of the last search's draws in posterior sds, and the kind and level of each doubt."""
    evaluator = evaluator_for(changes, **made_up)
    start, filters = Route(first_spec(evaluator.study)), FilterAxis(evaluator, failed_corrections)
    route, smc, doubts = choose_route(evaluator, Notice(evaluator), start, filters)
    mean = smc.positions(500, np.random.default_rng(0)).mean() / SD
    return route, mean, [(doubt.kind, doubt.level) for doubt in doubts]


def by_filter(default=0.0, **values):
    return lambda spec: values.get(spec.filter_kind, default)


def filters_of(route):
    return route.sampled.filter_kind, route.correction and route.correction.filter_kind, bool(route.mixture)


# The filter


@pytest.mark.parametrize(
    ("bias", "failed_corrections", "filters"),
    [
        (0.0, 0, ("ekf", None, False)),
        (0.5, 0, ("ekf", "pf", False)),
        (1.4, 0, ("pf", "pf", True)),  # the EKF tracks, but its weights' efficiency would be exp(-1.4²) = 14%
        (4.0, 0, ("pf", "pf", True)),
        (60.0, 0, ("pf", "pf", True)),
        (0.5, 1, ("pf", "pf", True)),
        (0.5, 2, ("pf", None, False)),
    ],
)
def test_the_cheapest_route_that_reaches_the_true_posterior_is_taken(bias, failed_corrections, filters):
    route, mean, doubts = chosen(None, failed_corrections, bias=by_filter(ekf=bias), noise=by_filter(0.5))
    assert (filters_of(route), doubts) == (filters, [])
    assert mean == pytest.approx(bias if filters[0] == "ekf" else 0, abs=0.4)


@pytest.mark.parametrize(
    ("bias", "informed", "rounds"), [(0.5, 0.75, [PILOT]), (0.5, 0, [PILOT, ONE_ROUND]), (4.0, 0, [PILOT])]
)
def test_a_full_search_is_spent_neither_on_one_smooth_peak_nor_on_an_ekf_that_loses_track(
    monkeypatch, bias, informed, rounds
):
    """The likelihood is cheap, since only a large search has a pilot. With no `informed`, no peak counts as smooth."""
    monkeypatch.setattr(searching, "EFFORT", replace(searching.EFFORT, informed=informed))
    searched, find = [], Searcher.find
    monkeypatch.setattr(Searcher, "find", lambda self, route: searched.append(route) or find(self, route))
    chosen(bias=by_filter(ekf=bias), noise=by_filter(0.5), offset=by_filter(ekf=-10.0), seconds=2e-5)
    assert [route.rounds for route in searched if route.sampled.filter_kind == "ekf"] == rounds


@pytest.mark.parametrize(("lack", "kind"), [(0.0, "guided"), (5.0, "pf")])
def test_guided_particles_replace_a_noisy_bootstrap_filter_unless_they_miss_some_of_the_mass(lack, kind):
    route, _, _ = chosen(
        bias=by_filter(ekf=0.5), noise=by_filter(pf=20.0, guided=1.0), offset=by_filter(guided=-lack)
    )
    assert route.correction.filter_kind == kind


@pytest.mark.parametrize(("bias", "kind"), [(0.0, "ekf"), (6.0, "enkf")])
def test_where_all_particles_are_too_noisy_the_enkf_judges_the_ekf(bias, kind):
    route, mean, _ = chosen(bias=by_filter(ekf=bias), noise=by_filter(2000.0, enkf=2.0))
    assert filters_of(route) == (kind, None, False) and abs(mean) < 0.4


@pytest.mark.parametrize(("bias", "tracks"), [(0.3, True), (30.0, False)])
def test_a_filter_that_is_named_is_kept_and_the_ekf_only_helps_it(bias, tracks):
    route, mean, _ = chosen({"filter.kind": "enkf"}, bias=by_filter(ekf=bias))
    assert (filters_of(route), route.surrogate_tracks) == (("enkf", None, False), tracks) and abs(mean) < 0.7


# The members


@pytest.mark.parametrize("noise", [1.0, 12.0, 60.0])
def test_an_ensemble_grows_until_it_is_quiet_enough_and_no_further(noise):
    """The noise is measured from 32 pairs, so to an eighth. Three such errors are allowed."""
    evaluator = evaluator_for(noise=by_filter(noise), seconds=1e-6)
    sized = sized_at(evaluator, DRAWS, Spec("pf"), NOISE.for_chains)
    true = noise / math.sqrt(sized.spec.members)
    assert sized.noise == pytest.approx(true, rel=3 / 8)
    assert true < NOISE.for_chains * NOISE.tolerance * 11 / 8
    assert sized.spec.members == 128 or true > NOISE.for_chains * 5 / 8


@pytest.mark.parametrize("needed", [256, 1600, 25_600])
def test_a_noise_that_is_measured_exactly_gives_just_the_members_that_it_needs(needed):
    def pairs(spec):
        return np.array([[1.0], [-1.0]]) * NOISE.for_chains * math.sqrt(needed / spec.members / 2)

    members = choose_members(build(evaluator_for(seconds=1e-6).study, Spec("pf")), pairs).spec.members
    assert needed / NOISE.tolerance**2 <= members <= padded(needed)


def test_members_that_are_given_are_kept_and_their_noise_is_reported():
    sized = sized_at(evaluator_for(noise=by_filter(24.0)), DRAWS, Spec("pf", 64), NOISE.for_chains)
    assert sized.spec.members == 64 and sized.noise == pytest.approx(3, rel=3 / 8)


# The steps


def of_order(order, first):
    return lambda spec: first / 2 ** (order * spec.halvings)


@pytest.mark.parametrize(("order", "first"), [(2, 0.01), (2, 0.5), (1, 0.5), (0.5, 0.2), (2, 5.0), (4, 80.0)])
def test_steps_are_halved_until_their_error_is_small_and_the_draws_follow(order, first):
    bias = of_order(order, first)
    route, mean, doubts = chosen({"filter.kind": "ekf"}, bias=bias, seconds=2e-5)
    assert bias(route.sampled) <= 1.05 * ACCURACY.wanted and not doubts
    assert not route.sampled.halvings or bias(route.sampled) > ACCURACY.negligible / 2 ** (order + 1)
    assert abs(mean) < ACCURACY.misleading


def test_expensive_steps_are_halved_only_until_they_can_be_trusted():
    bias = of_order(1, 2.0)
    cheap, dear = (chosen({"filter.kind": "ekf"}, bias=bias, seconds=seconds) for seconds in (2e-5, 5e-3))
    assert dear[0].sampled.halvings < cheap[0].sampled.halvings
    assert ACCURACY.wanted < bias(dear[0].sampled) <= ACCURACY.step_shift
    assert ("step", "problem") not in dear[2]


def test_a_filter_is_chosen_again_once_finer_steps_have_moved_the_posterior_far():
    """The EKF errs only over fine steps, so a choice that was made over the first ones would be wrong."""

    def bias(spec):
        return of_order(6, 40.0)(spec) + 0.5 * (spec.filter_kind == "ekf" and spec.halvings > 0)

    route, _, _ = chosen(bias=bias)
    assert (
        filters_of(route) == ("ekf", "pf", False) and route.correction.halvings == route.sampled.halvings > 1
    )


def test_steps_that_never_converge_are_distrusted():
    assert chosen({"filter.kind": "ekf"}, bias=lambda spec: 0.3 * spec.halvings)[2] == [("step", "problem")]


@pytest.mark.parametrize(("bias", "doubts"), [(0.1, []), (3.0, [("step", "problem")])])
def test_steps_that_are_given_are_kept_and_a_gross_error_is_reported(bias, doubts):
    route, _, found = chosen({"filter.kind": "ekf", "model.dt": 0.5}, bias=of_order(1, bias))
    assert (route.sampled.halvings, found) == (0, doubts)


def test_the_error_that_is_left_where_finer_steps_cannot_be_afforded_is_a_number():
    evaluator, bias = evaluator_for(bias=of_order(1, 0.8), seconds=0.6), of_order(1, 0.8)
    refined = refine(Route(Spec("ekf")), [StepsAxis(evaluator)], DRAWS)
    assert refined.route.sampled.halvings == 2
    assert refined.measurements[0].error == pytest.approx(bias(refined.route.sampled), rel=0.25)
    assert [finding.level for finding in refined.findings] == ["caution"]


@pytest.mark.parametrize(("sd", "levels"), [(0.1, []), (1.5, ["caution"]), (10, ["problem"])])
def test_what_noise_hides_of_the_steps_error_is_reported(sd, levels):
    evaluator = evaluator_for(noise=by_filter(8 * sd), seconds=0.05)
    refined = refine(Route(Spec("pf", 64)), [StepsAxis(evaluator)], DRAWS)
    assert refined.measurements[0].error > 0 and [finding.level for finding in refined.findings] == levels


# The quadrature


@pytest.mark.parametrize(
    ("biases", "level", "doubts"),
    [((0, 0, 0), 0, []), ((2, 0, 0), 1, []), ((2, 1, 0), 1, [("specimens", "problem")])],
)
def test_the_quadrature_is_raised_once_and_then_distrusted(biases, level, doubts):
    changes = {"filter.kind": "ekf", "parameters.own": {"each": "normal(m, 1)"}}
    route, mean, found = chosen(changes, bias=lambda spec: biases[spec.quadrature])
    assert (route.sampled.quadrature, found) == (level, doubts)
    assert mean == pytest.approx(biases[level], abs=0.4)


# The loop alone


@dataclass
class Scripted(Axis):
    """An axis whose measurements move the posterior by these shifts in turn, and then not at all."""

    finer = "a scripted refinement"
    name: str
    events: list
    shifts: list = field(default_factory=list)

    def measure(self, route, draws, earlier):
        self.events.append(self.name)
        return Measurement(route, shift=self.shifts.pop(0) if self.shifts else 0.0)


@dataclass
class Recorded:
    events: list
    can_follow: bool = True

    def find(self, route):
        self.events.append("search")
        return DRAWS

    def follow(self, route, draws):
        self.events.append("follow")
        return replace(DRAWS, name="followed") if self.can_follow else None


@pytest.mark.parametrize(
    ("shift", "can_follow", "expected"),
    [
        (0.2, True, "search a b c"),
        (3.0, True, "search a b follow c"),
        (3.0, False, "search a b follow search a b c"),
        (math.inf, True, "search a b search a b c"),
    ],
)
def test_axes_are_measured_only_at_draws_near_the_posterior(shift, can_follow, expected):
    events = []
    axes = [Scripted("a", events), Scripted("b", events, [shift]), Scripted("c", events)]
    assert not refine(Route(Spec("ekf")), axes, search=Recorded(events, can_follow)).findings
    assert " ".join(events) == expected


def test_a_posterior_that_moves_after_every_search_is_distrusted():
    events = []
    refined = refine(Route(Spec("ekf")), [Scripted("a", events, [20.0] * 9)], search=Recorded(events))
    assert events.count("search") == ACCURACY.most_searches
    assert [(finding.level, finding.text[:16]) for finding in refined.findings] == [
        ("problem", "After 4 searches")
    ]
