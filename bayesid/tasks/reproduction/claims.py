"""Judging a paper's claim over many simulated records."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.streams import stream
from bayesid.model.notation.formula import parse_formula
from bayesid.model.notation.printing import numeric

RESAMPLES = 2000


def judge(claim: Mapping[str, Any], scores: Mapping[str, Array]) -> dict[str, Any]:
    """The claim, with its measured value, a 95% interval and a verdict.

    A claim says that its `measure`, a formula in the scores' means, is `above` or `below` a bound. The interval is a
    percentile bootstrap over the records. The claim holds if all of the interval is within the bounds, does not hold
    if none of it is, and is otherwise unclear.
    """
    scope = {name: sympy.Symbol(name) for name in scores}
    formula = parse_formula(claim["measure"], scope)
    used = sorted(formula.free_symbols, key=str)
    measure, values = numeric([formula], used), [np.asarray(scores[symbol.name], float) for symbol in used]
    count = min(map(len, values))
    resampled = stream(0, "claims").integers(count, size=(RESAMPLES, count))
    low, high = np.quantile(measure([one[resampled].mean(axis=1) for one in values])[0], [0.025, 0.975])
    above, below = claim.get("above", -np.inf), claim.get("below", np.inf)
    verdict = (
        "holds"
        if above < low and high < below
        else "does not hold"
        if high <= above or low >= below
        else "unclear"
    )
    value = float(measure([one.mean() for one in values])[0])
    return {
        **claim,
        "value": value,
        "interval": [float(low), float(high)],
        "records": count,
        "verdict": verdict,
    }
