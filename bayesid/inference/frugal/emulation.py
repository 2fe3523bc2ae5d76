"""The emulator of the responses: fitted where the posterior is, and tested on runs that it has not seen.

Each round draws from the posterior that the present emulator gives, and from well beyond it. The solver is run there,
which tests the emulator, and those runs then correct it by joining its fit. The last emulator must have passed its
test before that correction, and must not have been changed much by it.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError
from bayesid.core.messages import log
from bayesid.inference.frugal.design import Design, Point
from bayesid.inference.frugal.fitting import fitted_emulator
from bayesid.inference.frugal.policy import DESIGN
from bayesid.inference.large.emulation import rms_error
from bayesid.inference.large.peak import Gaussian
from bayesid.inference.large.policy import EMULATION
from bayesid.inference.posterior import Posterior
from bayesid.inference.search.result import SmcResult
from bayesid.inference.search.searching import search_near
from bayesid.likelihood.emulator import ResponseEmulator
from bayesid.likelihood.spec import Spec
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.surface import count_of_terms
from bayesid.samplers.walkers import log_density


@dataclass
class Emulation:
    """The rounds so far. `regions` has the posterior's moments about each peak.

    `tested` are the last test's draws from the posterior, and `error` is the RMS error in log density that it showed.
    """

    design: Design
    regions: list[Gaussian]
    tested: list[Point] = field(default_factory=list)
    error: float = math.inf
    _emulator: ResponseEmulator | None = None
    _fitted_points: int = 0
    _mixture: Mixture | None = None

    def refine(self) -> None:
        """Go on until the emulator passes its test, or gains no more. The budget may end it sooner."""
        design, errors = self.design, list[float]()
        count = math.ceil(DESIGN.points_per_term * count_of_terms(len(design.costly), 2))
        design.run(self._around_the_peaks(count, design.evaluator.random("first emulator")))
        for number in range(DESIGN.most_rounds):
            smc, before, random = self.search(), self.spec, design.evaluator.random(f"emulator {number}")
            self._follow(smc)
            further = max(DESIGN.tail_draws, math.ceil(count * DESIGN.growth**number) - DESIGN.test_draws)
            draws = np.unique(smc.pooled.walkers["position"], axis=0)
            draws = (
                smc.positions(DESIGN.test_draws, random)
                if len(draws) < DESIGN.test_draws
                else random.permutation(draws)
            )
            parts = (
                draws[: DESIGN.test_draws],
                self._tempered(smc, further, random),
                self._around_the_peaks(0, random),
            )
            points = design.run(np.vstack(parts))
            self.tested = points[: DESIGN.test_draws]
            self.error = max(self._test(before, points), self._change_since(before, smc))
            log.debug("After %d runs the emulator was off by %.2g", len(design.runs.asked), self.error)
            errors.append(self.error)
            has_stalled = len(errors) > 3 and min(errors[-2:]) > DESIGN.least_progress * min(errors[:-2])
            is_hopeless = np.mean([bool(point.failure) for point in self.tested]) > DESIGN.hopeless
            if self.error < EMULATION.wanted_error or (has_stalled and self.error < 1) or is_hopeless:
                return

    @property
    def spec(self) -> Spec:
        """The likelihood over an emulator of all the runs so far."""
        design = self.design
        if self._fitted_points < len(design.points):
            self._emulator, self._fitted_points = fitted_emulator(design, self.regions), len(design.points)
        return design.spec.but(response_emulator=self._emulator)

    def search(self) -> SmcResult:
        """Draws from the posterior of `spec`. They begin at the last ones, and at every peak, however light."""
        evidences = np.array([region.log_evidence for region in self.regions])
        parts = [
            np.exp(evidences - evidences.max()),
            np.array([region.mean for region in self.regions]),
            np.array([region.factor @ region.factor.T for region in self.regions]),
        ]
        if earlier := self._mixture:
            parts[0] *= 0.1 * earlier.weights.sum() / parts[0].sum()
            others = earlier.weights, earlier.means, earlier.covariances
            parts = [np.concatenate(pair) for pair in zip(parts, others, strict=True)]
        # A sensor's unknowns may have modes of their own, which cost no runs to look for.
        evaluator, is_wide = self.design.evaluator, not earlier and len(self.design.free) > 0
        if not (smc := search_near(evaluator.team, evaluator.journal, self.spec, Mixture(*parts), is_wide)):
            raise BayesidError("no response near the best run makes the record possible; check model.observe")
        return smc

    def log_densities(self, spec: Spec, positions: Array) -> Array:
        """The log posterior density by an emulator."""
        seeds = np.zeros((len(positions), 1), np.uint64)
        return log_density(Posterior(self.design.study, spec).evaluate(positions, seeds))

    def _follow(self, smc: SmcResult) -> None:
        """Move each region to the draws that are nearest to it, if those are enough."""
        positions, self._mixture = smc.pooled.walkers["position"], smc.pooled.mixture
        owners = np.argmin([np.linalg.norm(one.whitened(positions), axis=1) for one in self.regions], axis=0)
        for number, region in enumerate(self.regions):
            if len(np.unique(positions[owners == number, 0])) > 10 * positions.shape[1]:
                moments = Gaussian.of_draws(region.name, positions[owners == number])
                self.regions[number] = Gaussian(region.name, moments.mean, moments.factor, region.log_density)

    @property
    def _widening(self) -> float:
        return 1 + 1 / math.sqrt(max(len(self.design.costly), 1))

    def _around_the_peaks(self, count: int, random: np.random.Generator) -> Array:
        """For each region, so many draws from a wider Gaussian, and a point far out along each of its axes.

        The axes are those of the costly unknowns, and the free ones follow them as they do in the posterior.
        """
        positions, design = [], self.design
        for region in self.regions:
            axes = np.linalg.svd(
                (region.factor / design.widths[:, None])[design.costly], full_matrices=False
            )[2]
            wide = self._widening * random.standard_normal((count, len(axes))) @ axes
            positions.append(region.at(np.vstack([wide, EMULATION.probes * axes, -EMULATION.probes * axes])))
        return np.vstack(positions)

    def _tempered(self, smc: SmcResult, count: int, random: np.random.Generator) -> Array:
        """Draws from a tempered posterior, which find any mass that the emulator has made up or cut off."""
        mixture = smc.pooled.mixture.widened(self._widening)
        draws = mixture.draw(random, EMULATION.draws if self.design.study.model.deterministic else 20 * count)
        keys = self.log_densities(self.spec, draws) / self._widening**2 - mixture.log_density(draws)
        return draws[np.argsort(-keys - random.gumbel(size=len(draws)))[:count]]  # without replacement

    def _test(self, spec: Spec, points: list[Point]) -> float:
        """An emulator's error at some points that it has not seen."""
        if not (points := [point for point in points if not point.failure]):
            return math.inf
        positions = np.array([point.position for point in points])
        found = self.design.log_densities(positions, np.array([point.response for point in points]))
        return rms_error(self.log_densities(spec, positions), found, found, positions.shape[1])

    def _change_since(self, earlier: Spec, smc: SmcResult) -> float:
        """How far the latest runs have changed the log density over the posterior, as an RMS."""
        positions = smc.positions(500, self.design.evaluator.random("change"))
        before, after = (self.log_densities(spec, positions) for spec in (earlier, self.spec))
        return rms_error(before, after, after, positions.shape[1])
