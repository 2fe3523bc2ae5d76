"""How closely the formulas must be followed between the rows, for their peaks and their RMS to be right.

Pilot paths are followed very closely, and then thinned for as long as that changes nothing in the
formulas, or in the states that they use.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from bayesid.core.streams import stream
from bayesid.integrate.between_rows import has_own_steps
from bayesid.model.notation.laws import Law
from bayesid.tasks.predicting.draws import Draws
from bayesid.tasks.predicting.policy import RESOLUTION
from bayesid.tasks.predicting.simulator import Series, Simulator


def resolved(simulator: Simulator, draws: Draws, has_limit: bool) -> tuple[Simulator, list[str]]:
    """The simulator with as few `parts` to a gap as will do, and a warning if no affordable number does."""
    model, (record, _, scored) = simulator.study.model, simulator.stretch.simulated
    if not simulator.formulas or has_own_steps(model):
        return simulator, []
    rows, draws = len(record.time) - scored, draws.thinned(RESOLUTION.draws)
    most = RESOLUTION.most_points_of_many if model.is_large else RESOLUTION.most_points
    most = min(most, RESOLUTION.most_values / model.size) / rows
    parts = max(2 ** math.ceil(math.log2(RESOLUTION.first_points / rows)), RESOLUTION.finer)
    share = RESOLUTION.of_the_spread_for_a_limit if has_limit else RESOLUTION.of_the_spread
    # A contact force is zero in usual paths, and says nothing there of how fast the rare ones move.
    used = sympy.Tuple(*(model.observations[name].arguments[0] for name in simulator.formulas)).free_symbols
    states = () if model.is_large else (*model.states, *model.outputs)
    further = {f"the state {x}": Law("normal", (x, sympy.S.One)) for x in states if x in used}
    piloting = replace(simulator, formulas=[*simulator.formulas, *further], further=further)
    while True:
        pilots, thinning = _pilots(replace(piloting, parts=parts), draws, share), 1
        while thinning < parts and all(_bears(pilot, 2 * thinning) for pilot in pilots):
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


class _Pilot(NamedTuple):
    """A formula along a closely followed path, the sd that the noise gives it, and the error that its peak may have."""

    series: Series
    noise: float
    tolerance: float


@np.errstate(all="ignore")
def _pilots(simulator: Simulator, draws: Draws, share: float) -> list[_Pilot]:
    """One for each draw and formula, but for any that blow up. `share` is that of its spread by which it may err."""
    random, pilots = stream(simulator.study.settings.seed, "resolution"), []
    paths = (
        simulator.path(*draw, random)
        for draw in zip(draws.values, draws.starts, strict=True)
        for _ in range(2)
    )
    table = [[simulator.series(formula, *path) for formula in simulator.formulas] for path in paths]
    of_the_noise = (
        RESOLUTION.of_the_noise_of_many if simulator.study.model.is_large else RESOLUTION.of_the_noise
    )
    for own in zip(*table, strict=True):
        pairs = [
            pair
            for pair in zip(own[::2], own[1::2], strict=True)
            if np.isfinite(pair[0].values + pair[1].values).all()
        ]
        spread = (
            math.sqrt(np.var([one.values for pair in pairs for one in pair], axis=0).mean()) if pairs else 0.0
        )
        for one, other in pairs:
            noise = float(np.std(one.values - other.values)) / math.sqrt(2)
            least, most = np.ptp(one.values) * np.array(RESOLUTION.of_the_range)
            rounding = 1e-12 * np.abs(one.values).max()  # for a formula that stays constant
            tolerance = max(np.clip(share * spread, least, most), of_the_noise * noise, rounding)
            pilots.append(_Pilot(one, noise, float(tolerance)))
    return pilots


def _bears(pilot: _Pilot, thinning: int) -> bool:
    """Whether every so many points of a pilot's path would do."""
    fine, noise, tolerance = pilot
    kept = np.unique(np.append(np.arange(0, len(fine.time), thinning), len(fine.time) - 1))
    coarse = fine._replace(time=fine.time[kept], values=fine.values[kept])
    kicks = (
        np.zeros(1)
        if fine.roughness is None
        else np.nan_to_num(fine.roughness[kept][1:]) ** 2 * np.diff(coarse.time)
    )
    # A bridge makes up for what thinning takes from a rough path, which is of the size of a step's noise.
    if np.abs(coarse.quantities(None) - fine.quantities(None)).max() > tolerance + 2 * math.sqrt(kicks.max()):
        return False
    if (kick := float(kicks.mean())) <= tolerance**2:
        return True
    change = float(np.mean(np.diff(coarse.values) ** 2))
    is_brownian = kick <= RESOLUTION.step_variance * noise**2 and change >= RESOLUTION.least_left * kick
    # The bridge has no curvature. A sinusoid's sag is a sixth of its mean squared step over its amplitude.
    return is_brownian and change - kick <= 3 * tolerance * float(fine.values.std())
