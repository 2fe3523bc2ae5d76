"""The way to the posterior of a model of many states: find the peak, refine the likelihood, and emulate it."""

from dataclasses import dataclass, field, replace

from bayesid.core.errors import InputError
from bayesid.core.findings import PROBLEM, Finding
from bayesid.core.messages import log
from bayesid.core.streams import new_seeds
from bayesid.inference.large.axes import EnsembleAxis, HalvingAxis, tuned_at
from bayesid.inference.large.emulation import emulate
from bayesid.inference.large.peak import Gaussian, climb, roughness
from bayesid.inference.large.policy import EMULATION, PEAK
from bayesid.inference.large.starts import Peaks, find_peaks
from bayesid.inference.notice import Notice
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement.loop import Route, refine
from bayesid.inference.refinement.policy import ACCURACY
from bayesid.inference.refinement.searcher import Searcher
from bayesid.inference.search.result import SmcResult
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.model.build import STATE_LIMITS

FEWEST_LIKELIHOODS = 400  # that this route takes, for the notice of a long wait
REMEDY = "narrow the priors, or set sampler.particles = 256 to search and sample over the filter itself, which is slow"


def large_route(evaluator: Evaluator, notice: Notice, route: Route) -> tuple[Route, SmcResult, list[Finding]]:
    """What `choose_route` gives for a smaller model. The usual search comes last, over the chosen likelihood."""
    spec, doubts = _likelihood(evaluator, notice, route.sampled)
    if spec.emulator:
        evaluator.journal.watcher = lambda: None  # that search is too short to report on
    smc = Searcher(evaluator, notice).find(Route(spec, rounds=route.rounds))
    assert smc
    return Route(spec), smc, doubts


def _likelihood(evaluator: Evaluator, notice: Notice, spec: Spec) -> tuple[Spec, list[Finding]]:
    """The likelihood to search and sample over, and any doubts about it.

    It is a response surface, unless the posterior does not suit one and the filter is cheap enough to do without, or
    the study asks for a search of its own size.
    """
    study = evaluator.study
    if spec.has_members:
        spec = spec.but(frozen_seed=1 + int(new_seeds(evaluator.random("frozen noise"))[0]) // 2)
    spec = build(study, spec).with_steps_chosen()
    notice.before_likelihoods(spec, FEWEST_LIKELIHOODS)
    climber = _Climber(evaluator)
    if spec.has_members and not study.model.sources:  # without inflation such a filter would lose any record
        spec = tuned_at(evaluator, spec, climber.find(Route(spec.but(inflation=PEAK.first_inflation))))
    if not study.settings.sampler.particles:
        spec = _smooth(evaluator, spec, climber.find(Route(spec)))
    refined = refine(Route(spec), [HalvingAxis(evaluator), EnsembleAxis(evaluator)], search=climber)
    spec, emulator, doubts = refined.route.sampled, None, []
    if not study.settings.sampler.particles:
        is_cheap = (
            build(study, spec).has_a_known_cost and build(study, spec).cost() < EMULATION.costliest_chains
        )
        if not ((doubts := climber.doubts()) and is_cheap):
            emulator = emulate(evaluator, spec, climber.follow(refined.route, refined.draws))
        if not (emulator and emulator.error < ACCURACY.step_shift):
            if not (emulator or is_cheap):
                raise InputError(f"the likelihood fails at most points near its peak; {REMEDY}")
            doubts.append(_poor_surface(emulator.error if emulator else float("inf")))
        if doubts and is_cheap:
            log.info("%s. So the search and the chains go over the filter itself", doubts[0].statement)
            emulator, doubts = None, []
    return spec.but(emulator=emulator), [*doubts, *refined.findings]


def _smooth(evaluator: Evaluator, spec: Spec, peak: Gaussian) -> Spec:
    """The spec, with more members if its likelihood is rough at the peak. It is refused if that does not help."""
    may_grow = spec.has_members and evaluator.study.settings.filter.members == "auto"
    while (found := roughness(evaluator, spec, peak)) > PEAK.roughest:
        if not (may_grow and spec.members < PEAK.most_members_to_follow):
            may_write_out = spec.has_members and evaluator.study.model.size <= STATE_LIMITS.with_formulas
            ways = [
                *["remove filter.members"] * (spec.has_members and not may_grow),
                "measure more cells or more often",
                "let model.diffusion be larger, or unknown",
                *['set filter.kind = "enkf"'] * may_write_out,
            ]
            raise InputError(
                f"{spec.describe()} does not follow this record: near {evaluator.study.parameters.describe(peak.mean)} "
                f"its log-likelihood jumps by {found:.2g} at the least change of a parameter; {', or '.join(ways)}"
            )
        spec = tuned_at(evaluator, spec.but(members=4 * spec.members), peak)
    return spec


def _poor_surface(error: float) -> Finding:
    statement = f"The posterior is so far from Gaussian that a response surface is off by {error:.2g}"
    return Finding("search", PROBLEM, statement, REMEDY, {"error": error})


@dataclass
class _Climber:
    """Finds the peak for the refinement loop. `peaks` are those of its last search."""

    evaluator: Evaluator
    peaks: Peaks = field(default_factory=lambda: Peaks([]))

    def find(self, route: Route) -> Gaussian:
        study, spec = self.evaluator.study, route.sampled
        self.peaks = find_peaks(self.evaluator, spec)
        if not (found := self.peaks.found):
            passes, parameters = build(study, spec).passes(), study.parameters
            place, failure = parameters.describe(parameters.centres_and_widths[0]), passes(parameters.typical)
            raise InputError(
                f"the likelihood fails all over the prior: at {place}, {passes.explain(failure)}"
            )
        return replace(found[0], name=f"the peak of {spec.key}")

    def follow(self, route: Route, draws: Gaussian) -> Gaussian:
        return climb(self.evaluator, route.sampled, replace(draws, name=f"{draws.name}, followed"))

    def doubts(self) -> list[Finding]:
        """A problem if the highest peak was reached only once, or has a rival."""
        (best, *others), describe = self.peaks.found, self.evaluator.study.parameters.describe
        if others and others[0].log_evidence > best.log_evidence - PEAK.rival:
            statement = (
                f"The posterior has peaks near {describe(best.mean)} and near {describe(others[0].mean)}"
            )
            return [Finding("modes", PROBLEM, statement, REMEDY)]
        statement = f"Only one climb reached the highest of {1 + len(others)} peaks, so there may be a higher"
        return [] if self.peaks.is_settled else [Finding("search", PROBLEM, statement, REMEDY)]
