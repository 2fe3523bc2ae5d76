"""The greatest value of a quantity between the points at which its path is known.

Where the path is smooth, that is the top of a parabola through two neighbouring points. Where noise acts on the
quantity directly, its path between them is a Brownian bridge, whose maximum can be drawn exactly (Glasserman 2004,
section 6.4). Taking only the points would miss that by some 0.58 σ √h, which no affordable step makes small.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy

from bayesid.compiler.functions import compiled, inlined
from bayesid.core.arrays import Array
from bayesid.model.equations import Model
from bayesid.model.notation.functions import delay, fabs, maximum, minimum, root, sqrt
from bayesid.model.notation.laws import Law
from bayesid.model.notation.printing import value_of


def with_roughness(model: Model, columns: list[str]) -> Model:
    """The model, with each of these columns' spreads replaced by the strength σ of the white noise in its centre.

    A model of many states gets zero, so only its steps resolve such noise.
    """
    if model.is_large:
        return model
    laws = dict(model.observations)
    for column in columns:
        centre = laws[column].arguments[0]
        present = centre.replace(delay, lambda x, lag: sympy.S.Zero)
        slopes = [present.diff(state) for state in model.states]
        strengths = [
            sum(slope * row[source] for slope, row in zip(slopes, model.diffusion, strict=True))
            for source in range(len(model.diffusion[0]))
        ]
        laws[column] = Law("normal", (centre, sqrt(sympy.S(sum(one**2 for one in strengths)))))
    return replace(model, observations=laws)


def range_of(formula: sympy.Expr, model: Model, known: Mapping[sympy.Symbol, float]) -> tuple[float, float]:
    """Values that a formula cannot go beyond, by its form and the states' bounds. A bridge knows nothing of those."""
    if formula.free_symbols <= known.keys():
        return (value := value_of(formula, known)), value
    if formula in model.bounds:
        low, high = (range_of(end, model, known) for end in model.bounds[formula])
        return low[0], high[1]
    parts = [range_of(part, model, known) for part in formula.args]
    if formula.is_Add or isinstance(formula, maximum | minimum):
        joined = sum if formula.is_Add else max if isinstance(formula, maximum) else min
        return joined(part[0] for part in parts), joined(part[1] for part in parts)
    if formula.is_Mul:
        products = [
            np.nan_to_num(math.prod(ends), posinf=np.inf, neginf=-np.inf)
            for ends in itertools.product(*parts)
        ]
        return float(min(products)), float(max(products))
    if isinstance(formula, fabs):
        return 0.0, max(map(abs, parts[0]))
    is_positive = formula.is_Pow and (formula.exp.is_even or not formula.exp.is_integer)
    return 0.0 if is_positive or isinstance(formula, root | sympy.exp) else -math.inf, math.inf


@inlined
def _bend(time: Array, values: Array, point: int) -> float:
    """Minus the second derivative at a point, or zero where there are no points on both sides."""
    bend = 0.0
    if 0 < point < len(values) - 1:
        before, after = time[point] - time[point - 1], time[point + 1] - time[point]
        if before > 0 and after > 0:
            rise, fall = values[point] - values[point - 1], values[point] - values[point + 1]
            bend = 2 * (rise / before + fall / after) / (before + after)
    return bend


@compiled
def _highest(time: Array, values: Array, roughness: Array, exponentials: Array, tops: Array) -> None:
    for index in range(len(tops)):
        first, second, h = values[index], values[index + 1], time[index + 1] - time[index]
        middle, rise = (first + second) / 2, abs(second - first)
        variance = h * (roughness[index] ** 2 + roughness[index + 1] ** 2) / 2
        variance = variance if variance < math.inf else 0.0  # as at the tip of a cone, where it has no slope
        top = middle + math.sqrt(rise**2 + 2 * variance * exponentials[index]) / 2
        if 0 < index < len(tops) - 1 and (first - values[index - 1]) * (values[index + 2] - second) <= 0:
            # The lesser bend of the two ends, so that a jump is not taken for a curve.
            sag = min(_bend(time, values, index), _bend(time, values, index + 1)) * h * h / 2
            if sag > rise:
                top = max(top, middle + sag / 4 + rise**2 / (4 * sag))
        tops[index] = top


def highest_between(time: Array, values: Array, roughness: Array, exponentials: Array) -> Array:
    """The greatest value between each point and the next. The `exponentials` are standard ones, one for each.

    `roughness` is σ at each point.
    """
    tops = np.empty(len(time) - 1)
    _highest(*(np.ascontiguousarray(part, float) for part in (time, values, roughness, exponentials)), tops)
    return tops


def first_passage(time: Array, values: Array, tops: Array, level: float, is_continuous: bool = True) -> float:
    """The time at which a path first exceeds a level, or NaN. A value that is not a number counts as beyond it."""
    if not (is_beyond := ~(tops <= level)).any():
        return math.nan
    first, second = values[(index := int(is_beyond.argmax())) : index + 2]
    if first > level or not is_continuous:
        return float(time[index + (not first > level)])
    share = (level - first) / (second - first) if second > level else 0.5
    return float(time[index] + share * (time[index + 1] - time[index]))
