"""Climbs to the posterior's peaks by the Levenberg–Marquardt method, over true runs.

One run for each costly unknown gives the response's Jacobian. The posterior under that linear response is then found
for nothing, with the true priors and sensors, and the climb steps towards it as far as it trusts the linearisation.

A climb is a generator, which yields the positions that it wants run. So all climbs' runs go out in shared batches.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from bayesid.core.arrays import Array
from bayesid.inference.frugal.design import Design, Point
from bayesid.inference.frugal.policy import CLIMB
from bayesid.inference.large.peak import Gaussian, ascend
from bayesid.inference.large.policy import PEAK
from bayesid.inference.search.provisional import ENTRY, MOST_POINTS

Steps = Generator[Array, list[Point], None]


class Climb:
    """One climb. It takes in the `levels` of rows one after another, since a short stretch has a broad peak.

    `goal` is the posterior under its latest linearisation, and `height` the true log density at its `point`.
    """

    def __init__(self, design: Design, start: Point, levels: Sequence[int | None] = (None,)) -> None:
        self.design, self.levels, self.radius = design, list(levels), CLIMB.first_radius
        self.point, self.height = design.at_best(start, self.levels[0])
        self.goal = Gaussian(
            "", self.point.position, np.diag(PEAK.widest_differences * design.widths), self.height
        )
        # By the positions, in the priors' widths.
        self.jacobian = np.zeros((len(design.costly), len(start.response)))
        self.has_arrived = False  # at its peak, over all rows
        self.joined: Climb | None = None  # another that has arrived where this one was going
        self.obstacle: Point | None = None  # a failed run that has kept it from its goal

    @property
    def peak(self) -> Gaussian:
        """The Laplace approximation where it stands."""
        return replace(self.goal, mean=self.point.position, log_density=self.height)

    def steps(self, others: Sequence["Climb"]) -> Steps:
        """Climb until there is nothing to gain, or one of the `others` is there already or is out of reach."""
        differences = CLIMB.first_differences * np.eye(len(self.design.costly))
        for _ in range(CLIMB.most_iterations):
            yield from self._linearise(differences)
            self.goal = self.linear_posterior(self.point)
            while self._is_near_its_goal() and len(self.levels) > 1:
                self.levels.pop(0)
                self.point, self.height = self.design.at_best(self.point, self.levels[0])
                self.goal = self.linear_posterior(self.point)
            gain, before = self.goal.log_density - self.height, self.height
            if len(self.levels) == 1 and not gain > CLIMB.least_gain:
                self.has_arrived, self.obstacle = True, None
                return
            highest = max((one.height for one in others if len(one.levels) == 1), default=-math.inf)
            if len(self.levels) == 1 and highest - self.height > PEAK.rival + CLIMB.patience * gain:
                return
            yield from self._step()
            if len(self.levels) == 1:
                self.joined = next(
                    (one for one in others if one.has_arrived and one.peak.holds(self.peak)), None
                )
                if self.joined or not self.height > before + CLIMB.least_gain / 10:
                    return
            elif not self.height > before + CLIMB.least_gain:
                self.levels.pop(0)
                self.point, self.height = self.design.at_best(self.point, self.levels[0])
            axes, sds, _ = np.linalg.svd(self._spread(self.goal), full_matrices=False)
            differences = (axes * np.minimum(sds, CLIMB.widest_differences)).T

    def _is_near_its_goal(self) -> bool:
        """Whether it stands as high as a draw from the linear posterior would."""
        return not self.goal.log_density - self.height > len(self.point.position)

    def _linearise(self, differences: Array) -> Steps:
        """Find the Jacobian, by one-sided differences along these rows. Where a run fails, the other side is tried."""
        if not len(differences):
            return
        points = yield self._moved(self.point, differences)
        if failed := [number for number, point in enumerate(points) if point.failure]:
            differences[failed] *= -1
            for number, point in zip(
                failed, (yield self._moved(self.point, differences[failed])), strict=True
            ):
                points[number] = point
        changes = np.nan_to_num([point.response - self.point.response for point in points])
        self.jacobian = np.linalg.solve(differences, changes)

    def linear_posterior(self, around: Point) -> Gaussian:
        """The Laplace approximation of the posterior if the response were linear about a point."""
        start = replace(self.goal, mean=around.position)

        def density(_: str, positions: Array) -> Array:
            return self.design.log_densities(positions, self.linear(around, positions), self.levels[0])

        return ascend(density, self.design.widths, start)

    def linear(self, around: Point, positions: Array) -> Array:
        """The responses at some positions, by the Jacobian from a point."""
        return around.response + self._distance(around, positions) @ self.jacobian

    def _step(self) -> Steps:
        """Move to a higher point within the trust region, which shrinks until one is found."""
        for _ in range(CLIMB.attempts):
            position = self._towards(self.point, self.goal, self.radius)
            length = float(np.linalg.norm(self._distance(self.point, position)))
            expected = self.design.at_best(
                Point(position, self.linear(self.point, position)), self.levels[0]
            )[1]
            wanted = max(expected - self.height, 0.0)
            point, height = self.design.at_best((yield position[None])[0], self.levels[0])
            self.obstacle = point if point.failure else self.obstacle
            if math.isfinite(height) and height - self.height < CLIMB.good_agreement * wanted:
                # A second-order correction, which brings a step back to the floor of a bent valley.
                position = self._towards(point, self.linear_posterior(point), length / 2)
                corrected = self.design.at_best((yield position[None])[0], self.levels[0])
                point, height = max((point, height), corrected, key=lambda pair: pair[1])
            if height - self.height > CLIMB.good_agreement * wanted:
                self.radius = min(max(self.radius, 2 * length), CLIMB.most_radius)
            elif not height - self.height > CLIMB.poor_agreement * wanted:
                self.radius = length / 3
            if height > self.height:
                self.point, self.height = point, height
                return

    def _towards(self, point: Point, goal: Gaussian, radius: float) -> Array:
        """The likeliest position under `goal` whose costly unknowns are within a radius of the point's."""
        axes, sds, _ = np.linalg.svd(self._spread(goal), full_matrices=False)
        whole = self._distance(point, goal.mean) @ axes

        def damped(log_damping: float) -> Array:
            return whole / (1 + np.exp(log_damping) * sds**2)

        if np.linalg.norm(whole) > radius:
            whole = damped(
                optimize.brentq(lambda x: np.linalg.norm(damped(x)) - radius, -200, 200, xtol=0.01)
            )
        return self._moved(point, (axes @ whole)[None])[0]

    def _spread(self, gaussian: Gaussian) -> Array:
        """A factor of the costly unknowns' covariance, in the priors' widths."""
        return (gaussian.factor / self.design.widths[:, None])[self.design.costly]

    def _distance(self, point: Point, positions: Array) -> Array:
        return ((positions - point.position) / self.design.widths)[..., self.design.costly]

    def _moved(self, point: Point, distances: Array) -> Array:
        positions = np.tile(point.position, (len(distances), 1))
        positions[:, self.design.costly] += distances * self.design.widths[self.design.costly]
        return positions


def _announce(design: Design, climbs: Sequence[Climb]) -> None:
    """Make the highest climb that has taken in all rows the provisional estimate."""
    if whole := [climb for climb in climbs if len(climb.levels) == 1 and climb.jacobian.any()]:
        peak = max(whole, key=lambda climb: climb.height).peak
        draws = peak.positions(MOST_POINTS, design.evaluator.random("provisional"))
        design.evaluator.journal.announce(ENTRY, {"positions": np.vstack([peak.mean, draws]), "share": 1.0})


def climb_together(design: Design, new: Sequence[Climb], everyone: Sequence[Climb]) -> None:
    """Take the `new` climbs to their ends, with one batch of runs for a step of each."""
    going: list[tuple[Steps, list[Point] | None]] = [(climb.steps(everyone), None) for climb in new]
    while True:
        wishes = []
        for steps, answer in going:
            try:
                wishes.append((steps, steps.send(answer)))  # type: ignore[arg-type]
            except StopIteration:
                continue
        if not wishes:
            return
        _announce(design, everyone)
        points = iter(design.run(np.vstack([positions for _, positions in wishes])))
        going = [(steps, [next(points) for _ in positions]) for steps, positions in wishes]
