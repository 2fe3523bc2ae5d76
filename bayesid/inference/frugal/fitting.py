"""The fit of an emulator to a design's runs: which runs each peak's predictors get, and in what units."""

import math

import numpy as np

from bayesid.core.arrays import Array
from bayesid.inference.frugal.design import Design
from bayesid.inference.frugal.policy import DESIGN
from bayesid.inference.large.emulation import tail_weights
from bayesid.inference.large.peak import Gaussian
from bayesid.likelihood.emulator import ResponseEmulator
from bayesid.model.parameters import Parameters
from bayesid.samplers.kriging import Kriging, Samples

LEAST_WEIGHT = 1e-4  # of a run's error, however far below the posterior it lies
LEAST_SCALE = 0.01  # over the spread of a whole output: a value that no sensor feels here may be felt nearby


def fitted_emulator(design: Design, regions: list[Gaussian]) -> ResponseEmulator:
    """An emulator with a predictor for each record and each region."""
    predictors = zip(*(_predictors(design, region) for region in regions), strict=True)
    names = tuple(tuple(own) for own in design.arguments)
    return ResponseEmulator(names, tuple(predictors), len(design.study.model.outputs), design.halvings)


def _predictors(design: Design, region: Gaussian) -> list[Kriging]:
    """Each record's predictor for one region."""
    positions, responses = _runs_near(design, region)
    heights = design.log_densities(positions, responses)
    weights = tail_weights(np.nan_to_num(heights), heights.max(), len(region.mean)) + LEAST_WEIGHT
    values, units, best = design.parameters.values(positions), _units(design.parameters), heights.argmax()
    predictors = []
    for number, own in enumerate(design.by_record(responses)):
        steps = 1e-3 * own.std(axis=0) + 1e-9 * np.abs(own[best]) + 1e-300
        scales = design.given.sensitivities(number, values[best], own[best], steps)
        scales = np.maximum(scales, LEAST_SCALE / (np.sqrt(own.var(axis=0).sum(axis=0)) + 1e-150))
        if places := list(design.arguments[number].values()):
            samples = Samples(
                values[:, places], own.reshape(len(own), -1), weights, scales.ravel(), units[:, places]
            )
            predictors.append(Kriging.fit(samples))
        else:
            predictors.append(Kriging.constant(own[best].ravel()))
    return predictors


def _runs_near(design: Design, region: Gaussian) -> tuple[Array, Array]:
    """The positions and responses of the latest runs within a region's reach, or failing those, of the nearest.

    Any free unknowns go with a response, so each position has those that the region makes likeliest.
    """
    distinct = {
        point.position[design.costly].tobytes(): point for point in design.points if not point.failure
    }
    points = list(distinct.values())
    deviations = np.array([point.position for point in points]) - region.mean
    standard = np.linalg.lstsq(region.factor[design.costly], deviations[:, design.costly].T)[0].T
    radii = np.linalg.norm(standard, axis=1)
    reach = max(
        2 * (math.sqrt(len(design.costly)) + DESIGN.reach), np.sort(radii)[: design.fewest_points][-1]
    )
    chosen = np.flatnonzero(radii <= reach)[-DESIGN.most_points :]
    positions = region.at(standard[chosen])
    positions[:, design.costly] = np.array([points[number].position[design.costly] for number in chosen])
    return positions, np.array([points[number].response for number in chosen])


@np.errstate(all="ignore")
def _units(parameters: Parameters) -> Array:
    """The width of each prior, and that of its logarithm if it has one."""
    low, _, high = np.transpose([prior.central_quantiles for prior in parameters.priors.values()])
    is_positive = [prior.lower >= 0 for prior in parameters.priors.values()]
    return np.array([high - low, np.where(is_positive, np.log(high / low), np.nan)])
