"""The search for every peak that matters, in waves: a design over the prior, and climbs from the best of it.

The starts are the points that lie farthest from any better one, each of which is likely to have a basin to itself
(Preuss's nearest-better clustering). Half of the climbs take the record in gradually, and half all at once.

The share of climbs that end where no other does estimates how much of the prior leads to peaks that are still unseen
(Good 1953). Waves follow until that is small for one of the two ways.
"""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.findings import PROBLEM, Finding
from bayesid.inference.frugal.climbs import Climb, climb_together
from bayesid.inference.frugal.design import Design, Point
from bayesid.inference.frugal.policy import CLIMB
from bayesid.inference.large.policy import PEAK
from bayesid.inference.search.result import SmcResult
from bayesid.samplers.tempering import row_levels

MOST_DOUBLINGS = 16  # of the Sobol sequence, whose length is a power of two


@dataclass
class _Way:
    """The climbs that take in these `levels` of rows, and the design's log densities over the first of them."""

    levels: list[int | None]
    heights: list[float] = field(default_factory=list)
    climbs: dict[int, Climb] = field(default_factory=dict)  # by their starts' places in the design


class PeakSearch:
    """The climbs so far. They are of use even if the budget ends within `find`."""

    def __init__(self, design: Design) -> None:
        *shorter, _ = row_levels(max(len(record.time) for record in design.study.records))
        stretches = [rows for rows in shorter if rows >= CLIMB.rows_per_unknown * len(design.widths)]
        self.design, self._ways = design, [_Way([*stretches, None]), *[_Way([None])] * bool(stretches)]

    @property
    def climbs(self) -> list[Climb]:
        return [climb for way in self._ways for climb in way.climbs.values()]

    def find(self, first: Point) -> None:
        """Search the prior. `first` is the run at its centre."""
        from scipy.stats import qmc

        design, parameters, runs = self.design, self.design.parameters, self.design.runs.asked
        sobol = qmc.Sobol(len(parameters.unknown), rng=design.evaluator.random("design"))
        normals, points = special.ndtri(sobol.random_base2(MOST_DOUBLINGS)).clip(-5, 5), [first]

        def extend(size: int) -> None:
            if size >= len(points):
                points.extend(
                    design.run(parameters.positions(parameters.draw(normals[len(points) - 1 : size])))
                )

        if first.failure:
            extend(CLIMB.first_points)
            _refuse_if_all_failed(points)
        for wave in itertools.count(1):
            extend(wave * CLIMB.points_per_unknown * len(design.costly))
            new = [climb for way in self._ways for climb in self._new_climbs(way, points)]
            climb_together(design, new, self.climbs)
            # Many peaks that matter are a ridge, or a plateau that may hide a narrow one. Only the emulator can tell.
            hits = [count for _, count in self.peaks()]
            are_confirmed = len(runs) > self._allowance / 2 if len(hits) > 2 else min(hits, default=0) > 1
            can_go_on = new and len(design.costly) and len(runs) * (wave + 1) / wave <= self._allowance
            if (are_confirmed and self.unseen < CLIMB.unseen) or not can_go_on:
                return

    @property
    def _allowance(self) -> float:
        """The runs within which further waves must fit."""
        design = self.design
        usual = max(CLIMB.least_allowance, CLIMB.allowance_per_unknown * len(design.costly)) * len(
            design.study.records
        )
        return usual if math.isinf(design.budget) else CLIMB.share_of_budget * design.budget

    def _new_climbs(self, way: _Way, points: list[Point]) -> list[Climb]:
        """A wave's climbs: from those of the better half of the points that are farthest from any better one."""
        design = self.design
        way.heights += [design.at_best(point, way.levels[0])[1] for point in points[len(way.heights) :]]
        order = np.argsort(np.negative(way.heights), kind="stable")[
            : math.ceil(np.isfinite(way.heights).sum() / 2)
        ]
        places = (np.array([point.position for point in points]) / design.widths)[order][:, design.costly]
        gaps = [
            np.linalg.norm(places[:rank] - one, axis=1).min(initial=math.inf)
            for rank, one in enumerate(places)
        ]
        ranked = (
            n for n in order[np.argsort(np.negative(gaps), kind="stable")].tolist() if n not in way.climbs
        )
        new = {
            n: Climb(design, points[n], way.levels)
            for n in itertools.islice(ranked, CLIMB.climbs // len(self._ways))
        }
        way.climbs |= new
        return list(new.values())

    def _groups(self) -> list[list[Climb]]:
        """The climbs by where they have ended, the heaviest peak first. Each group's first stands highest."""
        ended = [one for one in self.climbs if len(one.levels) == 1 and math.isfinite(one.height)]
        groups: list[list[Climb]] = []
        for climb in sorted(ended, key=lambda one: (bool(one.joined), -one.height)):
            if group := next(
                (own for own in groups if climb.joined in own or own[0].peak.holds(climb.peak)), None
            ):
                group.append(climb)
            else:
                groups.append([climb])
        return sorted(groups, key=lambda own: -own[0].peak.log_evidence)

    def peaks(self) -> list[tuple[Climb, int]]:
        """The distinct peaks that may hold some of the mass, the heaviest first, with how many climbs reached each."""
        groups = self._groups()
        least = groups[0][0].peak.log_evidence - PEAK.rival if groups else 0.0
        return [(own[0], len(own)) for own in groups if own[0].peak.log_evidence > least]

    @property
    def unseen(self) -> float:
        """The share of the climbs that ended alone, and not at a peak that matters, in the way that has fewest.

        The gradual way counts only if it reached every peak that matters, since its first rows may show none.
        """
        groups, count = self._groups(), len(self.peaks())
        alone = {own[0] for own in groups[count:] if len(own) == 1}
        *gradual, abrupt = ({*way.climbs.values()} for way in self._ways)
        ways = [abrupt, *(own for own in gradual if not any(map(own.isdisjoint, groups[:count])))]
        return min((len(alone & own) / len(own) for own in ways if own), default=1.0)

    def doubts(self, smc: SmcResult, emulated: Array) -> list[Finding]:
        """A problem if a peak may have been missed. `emulated` has the emulator's log density at each of `peaks`."""
        peaks, total = self.peaks(), len(self.climbs)
        mixture, positions = smc.pooled.mixture, smc.pooled.walkers["position"]
        modes, hits = (
            dict(zip(mixture.owners(positions).tolist(), smc.labels.tolist(), strict=True)),
            Counter[int](),
        )
        for climb, count in peaks:
            hits[modes.get(int(mixture.owners(climb.point.position[None])[0]), 0)] += count
        if not len(self.design.costly):
            return []
        if any(not emulated[n] > peaks[n][0].height - 1 for n in range(CLIMB.most_peaks, len(peaks))):
            why = f"it found {len(peaks)} peaks, and follows only {CLIMB.most_peaks}"
        elif min(hits.values(), default=0) < 2:
            why = f"only one of its {total} climbs reached a mode that matters"
        elif not self.unseen < CLIMB.unseen:
            why = f"{self.unseen:.0%} or more of its {total} climbs each ended at a false peak of its own"
        else:
            return []
        statement = f"The search is unsure whether it has every mode: {why}"
        remedy = f"narrow the priors, or let it go on with sampler.budget = {3 * len(self.design.runs.asked)} or more"
        return [Finding("search", PROBLEM, statement, remedy, {"climbs": total, "unseen": self.unseen})]


def _refuse_if_all_failed(points: list[Point]) -> None:
    if (failure := points[0].failure) and all(point.failure for point in points):
        raise InputError(
            f"the solver failed at the priors' medians and at all {len(points) - 1} other points that were tried: it "
            f"{failure.describe()}; mend that, list every file that it needs, or narrow the priors"
        )
