"""How closely the formulas must be followed between the rows, for their peaks and their RMS to be right.

Pilot paths are followed very closely, and then thinned for as long as that changes nothing.
"""

import math
from dataclasses import replace

import numpy as np

from bayesid.core.streams import stream
from bayesid.integrate.between_rows import has_own_steps
from bayesid.tasks.predicting.draws import Draws
from bayesid.tasks.predicting.policy import RESOLUTION
from bayesid.tasks.predicting.simulator import Series, Simulator


def resolved(simulator: Simulator, draws: Draws) -> tuple[Simulator, list[str]]:
    """The simulator with as few `parts` to a gap as will do, and a warning if no affordable number does."""
    model, (record, _, scored) = simulator.study.model, simulator.stretch.simulated
    if not simulator.formulas or has_own_steps(model):
        return simulator, []
    rows, draws = len(record.time) - scored, draws.thinned(RESOLUTION.draws)
    most = min(RESOLUTION.most_points, RESOLUTION.most_values / model.size) / rows
    parts = max(2 ** math.ceil(math.log2(RESOLUTION.first_points / rows)), RESOLUTION.finer)
    while True:
        pairs, thinning = _pilot(replace(simulator, parts=parts), draws), 1
        while thinning < parts and all(_bears(pair, 2 * thinning) for pair in pairs):
            thinning *= 2
        if thinning > 1:
            return replace(simulator, parts=parts // thinning), []
        if parts * RESOLUTION.finer > most:
            warning = (
                f"{parts} points to a row still do not resolve the motion, so peaks may be wrong; "
                "predict a shorter time, or a smoother formula"
            )
            return replace(simulator, parts=parts), [warning]
        parts *= RESOLUTION.finer


def _pilot(simulator: Simulator, draws: Draws) -> list[tuple[Series, Series]]:
    """For each draw and formula, two paths that differ in their noise. Any that blow up are left out."""
    random, pairs = stream(simulator.study.settings.seed, "resolution"), []
    for values, start in zip(draws.values, draws.starts, strict=True):
        one, other = (
            [simulator.series(formula, *path) for formula in simulator.formulas]
            for path in (simulator.path(values, start, random) for _ in range(2))
        )
        pairs += [
            pair
            for pair in zip(one, other, strict=True)
            if np.isfinite(pair[0].values + pair[1].values).all()
        ]
    return pairs


@np.errstate(all="ignore")
def _bears(pair: tuple[Series, Series], thinning: int) -> bool:
    """Whether every so many points of these two paths would do."""
    fine = pair[0]
    noise = float(np.std(fine.values - pair[1].values)) / math.sqrt(2)
    tolerance = max(RESOLUTION.of_the_range * float(np.ptp(fine.values)), RESOLUTION.of_the_noise * noise)
    tolerance += 1e-12 * float(np.abs(fine.values).max())  # for a formula that stays constant
    kept = np.unique(np.append(np.arange(0, len(fine.time), thinning), len(fine.time) - 1))
    coarse = fine._replace(time=fine.time[kept], values=fine.values[kept])
    kicks = np.zeros(1) if fine.roughness is None else fine.roughness[kept][1:] ** 2 * np.diff(coarse.time)
    # A bridge makes up for what thinning takes from a rough path, which is of the size of a step's noise.
    if np.abs(coarse.quantities(None) - fine.quantities(None)).max() > tolerance + 2 * math.sqrt(kicks.max()):
        return False
    if (kick := float(kicks.mean())) <= tolerance**2:
        return True
    change = float(np.mean(np.diff(coarse.values) ** 2))
    is_brownian = kick <= RESOLUTION.step_variance * noise**2 and change >= RESOLUTION.least_left * kick
    # The bridge has no curvature. A sinusoid's sag is a sixth of its mean squared step over its amplitude.
    return is_brownian and change - kick <= 3 * tolerance * float(fine.values.std())
