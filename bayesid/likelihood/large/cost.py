"""What a likelihood of a model of many states costs, in the counted seconds of `likelihood/cost.py`."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.integrate.stencils.loops import whole_packs
from bayesid.likelihood.large.blocks import SHARING
from bayesid.likelihood.large.kalman import FEWEST_ROWS
from bayesid.likelihood.large.localisation import taper
from bayesid.likelihood.spec import Spec
from bayesid.model.stencils import StencilModel


@dataclass(frozen=True)
class LargeCosts:
    """The price of each piece of work, in seconds."""

    row: float = 3e-5  # of the loop in Python
    stage: float = 5e-10  # of a scheme, for a state of a member
    operation: float = 5e-11  # of its formula
    normal: float = 5e-10
    update: float = 1.6e-10  # of a state of a member, by one measurement
    factorising: float = 2e-6  # for each state
    product: float = 4e-11  # a multiply-add in a product of dense matrices
    exponential: float = 0.01  # of its series, whatever the size
    python_call: float = 5e-5
    python_entry: float = 5e-9
    # Products of matrices that give an exponential, and rows before the Kalman gain is steady.
    exponential_products: int = 30
    transient_rows: int = 40


LARGE_COSTS = LargeCosts()
_STAGES = {"euler": 1, "rk4": 4, "midpoint": 5}


def large_cost(time_grids: Sequence[TimeGrid], spec: Spec, rows: int | None = None) -> float:
    """The counted seconds of one likelihood. `rows` limits it to the start of each record."""
    model, costs = time_grids[0].model, LARGE_COSTS
    assert isinstance(model, StencilModel)
    steps = sum(int(grid.steps[:rows].sum()) for grid in time_grids)
    count, size = sum(len(grid.steps[:rows]) for grid in time_grids), model.size
    if model.stepping.scheme == "exponential":
        lengths = sum(grid.changes_of_length for grid in time_grids)
        products = costs.exponential_products * lengths
        products += 3 * min(count, costs.transient_rows * lengths) * (not model.deterministic)
        is_steady = lengths == len(time_grids) and count > FEWEST_ROWS * lengths
        overhead = costs.row * (steps + count) * (0.2 if is_steady else 3) + costs.exponential * lengths
        return costs.product * (products * size**3 + 10 * steps * size**2) + overhead
    stages, members = steps * _STAGES[str(model.stepping.scheme)], whole_packs(max(spec.members, 1))
    operations = sum(len(one.targets) * sympy.count_ops(one.meaning) for one in model.rates)
    pairs = len(taper(model, spec.radius).columns) if spec.members > 1 else 0
    each = stages * (costs.stage * size + costs.operation * operations)
    each += steps * costs.normal * model.sources * (1 + model.stepping.halvings)
    each += count * costs.update * (pairs + 8 * len(model.columns))
    shared = count * (
        costs.row
        + costs.factorising * (size + 400) * (model.stepping.scheme == "midpoint" and not model.is_affine)
    )
    if model.code:
        shared += stages * (
            costs.python_call * SHARING.blocks + costs.python_entry * size * max(spec.members, 1)
        )
    return float(shared + members * each)
