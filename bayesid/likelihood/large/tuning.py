"""The local filter's radius and inflation, chosen as those under which it forecasts the record best."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

from bayesid.core.settings import FilterKeys
from bayesid.likelihood.large.localisation import geometry_of
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model


@dataclass(frozen=True)
class TuningPolicy:
    """The values that are tried."""

    ratio: float = 1.5  # of one radius to the next; the likelihood is flat over less
    inflations: tuple[float, ...] = (
        1.0,
        1.0025,
        1.005,
        1.01,
        1.015,
        1.02,
        1.03,
        1.04,
        1.06,
        1.09,
        1.15,
        1.25,
    )
    least_gain: float = 0.5  # in log-likelihood, for which a change is made
    most_pairs: float = 1e7  # of a sensor and a state, which bounds the taper's memory


TUNING = TuningPolicy()


def grown(spec: Spec, model: Model, factor: int) -> Spec:
    """With so many times the members, and a radius that is wider by the cube root of that, if memory allows.

    Both the members and the radius leave a bias, so a finer filter must have more of both. The best likelihood would
    not show that: it prefers a narrow radius, whose bias stays, to the noise of a wide one, which averages out.
    """
    radius = float(f"{spec.radius * factor ** (1 / 3):.3g}")
    fits = geometry_of(model).pairs(radius) <= TUNING.most_pairs
    return spec.but(members=factor * spec.members, radius=radius if fits else spec.radius)


def tuned(
    spec: Spec,
    model: Model,
    keys: FilterKeys,
    log_likelihood: Callable[[Spec], float],
    inflates: bool,
    narrows: bool = True,
) -> Spec:
    """The spec with the best radius and, if it `inflates`, inflation. What the study's `keys` give is kept.

    `log_likelihood` must use the same noise each time. The search climbs from the spec's own values, and takes
    a smaller radius only if it `narrows`.
    """
    score, geometry = functools.cache(log_likelihood), geometry_of(model)

    def climbed(spec: Spec, neighbour: Callable[[Spec, int], Spec | None]) -> Spec:
        for direction in (1, -1):
            start = spec
            while (other := neighbour(spec, direction)) and score(other) > score(spec) + TUNING.least_gain:
                spec = other
            if spec != start:
                break
        return spec

    def next_radius(spec: Spec, direction: int) -> Spec | None:
        radius = float(f"{spec.radius * TUNING.ratio**direction:.3g}")
        is_useful = geometry.spacing / 4 < radius < 2 * geometry.extent and not keys.radius
        is_useful &= narrows or direction > 0
        return spec.but(radius=radius) if is_useful and geometry.pairs(radius) <= TUNING.most_pairs else None

    def next_inflation(spec: Spec, direction: int) -> Spec | None:
        place = TUNING.inflations.index(spec.inflation) + direction
        return spec.but(inflation=TUNING.inflations[place]) if 0 <= place < len(TUNING.inflations) else None

    if keys.inflation or not inflates:
        return climbed(spec, next_radius)
    if not model.sources and spec.inflation == 1:  # a filter that has lost track shows no slope to climb
        spec = max((spec.but(inflation=one) for one in TUNING.inflations[1::2]), key=score)
    before = -math.inf
    while True:
        spec = climbed(climbed(spec, next_radius), next_inflation)
        if not score(spec) > before:
            return spec
        before = score(spec)
