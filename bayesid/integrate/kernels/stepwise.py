"""An ensemble's stepper for the schemes whose step is a function of its own: the exact and the adaptive.

They keep things in the workspace after the parameters. An exact step keeps its matrices there. An adaptive one
counts its attempts, and then keeps the memory of a small ensemble's first member, which the others share.
"""

from bayesid.compiler.lanes import NARROW, PACK
from bayesid.integrate.kernels import exact, located
from bayesid.integrate.kernels.translation import STEPPER, function
from bayesid.integrate.layout import layout, uses_adaptive_integrator
from bayesid.model.equations import Model

# The padding copies a member, and so takes no longer than the members do.
_ADVANCE = """
{signature}
    x, z, own = scratch_lanes({n}, {lanes}), scratch_lanes({sources}, {lanes}), scratch_lanes({own}, {lanes})
    width = (count + {pack} - 1) // {pack} * {pack}
    for first in range(0, count, {lanes}):
        is_member, remembers = lane_numbers() < count - first, stride == {pack}
        for i in range({own}):
            kept = parameters[i] if i < {parameters} else parameters[i + 1] if remembers else 0.0
            own[i] = spread(kept, {lanes})
        for i in range({n}):
            x[i] = where(is_member, load_some(state, i * stride + first, {lanes}), state[i * stride + first])
        for index in range(steps):
            for j in range({sources}):
                place = (index * {sources} + j) * width + first
                z[j] = where(is_member, convert(load_some(noise, place, {lanes}), float64), noise[place])
            {counter}step_once(x, z, {table}, offset(signals, index * {row}), h)
        for i in range({n}):
            store(state, i * stride + first, x[i])
        if remembers and first == 0 and abs(state[0]) < 1e100:
            for i in range({parameters}, {own}):
                parameters[i + 1] = largest(where(lane_numbers() == 0.0, own[i], -inf))
    return 0.0
"""


def workspace(model: Model) -> int:
    """The numbers after the parameters that an ensemble's stepper needs for itself."""
    if model.stepping.scheme == "exact":
        return exact.memory(model, in_lanes=False)
    return 1 + located.memory(model) if uses_adaptive_integrator(model) else 0


def advance(model: Model) -> str:
    """The source of `step_once`, and of a stepper that calls it for each step and each vector of members."""
    count, is_exact = len(model.parameters), model.stepping.scheme == "exact"
    step = exact.step(model, in_lanes=False) if is_exact else located.step(model)
    return step + _ADVANCE.format(
        signature=STEPPER,
        n=len(model.states),
        sources=model.sources,
        parameters=count,
        own=0 if is_exact else count + located.memory(model),
        table="parameters" if is_exact else "own",
        counter="" if is_exact else f"parameters[{count}] += ",
        row=layout(model).width,
        lanes=NARROW,
        pack=PACK,
    )


def prepare(model: Model) -> str:
    """The source of a kernel that leaves an exact step's matrices in the workspace after the parameters."""
    return function(STEPPER, exact.discretisation(model, in_lanes=False))
