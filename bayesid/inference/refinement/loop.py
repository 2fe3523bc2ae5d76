"""The refinement loop: measure what a finer likelihood would change, take it if that matters, and repeat.

The loop knows nothing of filters or steps. It is given *axes*, each of which can measure one kind of error at some
posterior draws, and make the likelihood finer. The axes are taken in order, since an error can be measured only at
draws near the posterior, and the first axis is the one that can lead the draws furthest astray.

`run` and `fit` give the loop a way to search, and it searches again whenever a refinement has moved the posterior
away from the draws. `check` gives it the run's own draws, and a likelihood that is already finer than the run's.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.findings import PROBLEM, Finding
from bayesid.core.messages import log
from bayesid.inference.refinement.policy import ACCURACY
from bayesid.inference.search.population import Population
from bayesid.likelihood.spec import Spec
from bayesid.samplers.mixture import Mixture

PILOT, ONE_ROUND, ALL_ROUNDS = 0, 1, None  # how thorough a search is; a pilot is a small one before any round


@dataclass(frozen=True)
class Route:
    """The way to the posterior: which likelihood is sampled over, and what is done about its error."""

    sampled: Spec
    noise: float = 0.0  # the sd of its log-likelihood
    correction: Spec | None = None  # a better likelihood, whose importance weights then correct the draws
    mixture: Mixture | None = None  # that is drawn from, in place of chains
    surrogate_tracks: bool = False  # the cheap likelihood's posterior is near enough to screen proposals
    # For the next search, which is over `sampled`.
    on_trial: bool = False  # it is a surrogate that has yet to be tested, so the search may come to nothing
    rounds: int | None = ALL_ROUNDS  # at most
    known: Sequence[Population] = ()  # that have reached its posterior by another way

    def with_steps_of(self, spec: Spec) -> "Route":
        """The same filters, with other steps and quadrature."""
        correction = self.correction and self.correction.with_steps_of(spec)
        return replace(self, sampled=self.sampled.with_steps_of(spec), correction=correction)


@dataclass(frozen=True)
class Measurement:
    """What an axis found, and the route as it now stands. Shifts and errors are in posterior sds."""

    route: Route
    final: bool = True  # otherwise the axis is to measure again, from this route
    # How far its refinements have moved the posterior from the draws; inf if it may be anywhere.
    shift: float = 0.0
    error: float = 0.0  # how far further ones might still move it
    findings: Sequence[Finding] = ()  # about that error
    reason: str = ""  # to tell the user, if the shift leads to a new search
    remedy: str = ""  # for the user, if no number of searches is enough
    latest_shift: float = math.inf  # by the last refinement alone
    values: Array | None = None  # the log-likelihoods that it last found, if it could measure at all


def search_again(route: Route, reason: str = "") -> Measurement:
    """The outcome that asks for a new search over this route, since its posterior may be anywhere."""
    return Measurement(route, shift=math.inf, reason=reason)


class Draws(Protocol):
    """Draws from a posterior. The name goes into the journal's entries for what is measured at them."""

    @property
    def name(self) -> str: ...

    def positions(self, count: int, random: np.random.Generator) -> Array: ...


@dataclass(frozen=True)
class FixedDraws:
    """Draws that are given, and already in a random order."""

    name: str
    given: Array

    def positions(self, count: int, random: np.random.Generator) -> Array:
        return np.resize(self.given, (count, self.given.shape[1]))


class Axis(ABC):
    """One way in which a likelihood can be made finer."""

    finer: ClassVar[str]  # the refinement in words, such as "finer steps"

    def coarsest(self, route: Route) -> Route:
        """The route from which this axis starts."""
        return route

    @abstractmethod
    def measure(self, route: Route, draws: Any, earlier: Measurement | None) -> Measurement:
        """Measure the route's error, and refine it once. `earlier` is the last outcome at these same `Draws`."""


class Search(Protocol):
    """A way to find draws from the posterior of a route's likelihood."""

    def find(self, route: Route) -> Any:
        """New `Draws`, from a search of the whole prior."""

    def follow(self, route: Route, draws: Any) -> Any:
        """Those draws, carried over to a posterior nearby. None if they cannot be."""


@dataclass(frozen=True)
class Refined:
    """The loop's outcome: the route, the last draws, and each axis's last measurement."""

    route: Route
    draws: Any
    measurements: Sequence[Measurement]

    @property
    def findings(self) -> list[Finding]:
        """What is to be said of the errors that are left."""
        return [finding for measured in self.measurements for finding in measured.findings]


def refine(
    route: Route, axes: Sequence[Axis], draws: Draws | None = None, search: Search | None = None
) -> Refined:
    """Refine a route along each axis in turn. Give the `draws` to measure at, or a `search` that finds them."""
    finished: list[Measurement] = []  # one for each axis that is done
    searches, earlier = [1] * len(axes), None
    if search:
        route = _coarsest(route, axes)
        draws = search.find(route)
    while (index := len(finished)) < len(axes):
        measured = axes[index].measure(route, draws, earlier)
        route, earlier = measured.route, None if measured.final else measured
        if not measured.final:
            continue
        if search and _has_left_the_draws(measured):
            if measured.shift < ACCURACY.nearby and (followed := search.follow(route, draws)):
                draws = followed
            elif searches[index] < ACCURACY.most_searches:
                if measured.reason:
                    log.info("%s", measured.reason)
                # The earlier axes were measured where the posterior is not, so they start again.
                searches[: index + 1] = [*[1] * index, searches[index] + 1]
                route, finished = _coarsest(route, axes[:index]), []
                draws = search.find(route)
                continue
            else:
                measured = _still_moving(axes[index], measured)
        finished.append(measured)
    return Refined(route, draws, finished)


def _coarsest(route: Route, axes: Sequence[Axis]) -> Route:
    for axis in axes:
        route = axis.coarsest(route)
    return route


def _has_left_the_draws(measured: Measurement) -> bool:
    """Whether the posterior has moved so far that new draws are needed. None would help while the error is large."""
    return measured.shift >= ACCURACY.misleading and measured.error <= ACCURACY.step_shift


def _still_moving(axis: Axis, measured: Measurement) -> Measurement:
    statement = (
        f"After {ACCURACY.most_searches} searches, {axis.finer} still moved the posterior by "
        f"{measured.shift:.2g} sd, so the last may have missed its peak"
    )
    doubt = Finding("search", PROBLEM, statement, measured.remedy, {"shift": measured.shift})
    return replace(measured, findings=[*measured.findings, doubt])
