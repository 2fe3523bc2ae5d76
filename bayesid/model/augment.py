"""State augmentation for joint estimation: the unknown parameters become states, so any filter estimates them.

Each new state is the parameter's position (see `priors.py`), which keeps a bounded parameter in bounds. It has no
drift. It is static, or else a random walk.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy

from bayesid.core.errors import InputError, located, nearest
from bayesid.core.settings import Formula
from bayesid.model.equations import TIME, Change, Model
from bayesid.model.notation.formula import parse_formula
from bayesid.model.parameters import Parameters, position_symbols
from bayesid.model.stencils import Stencil, StencilModel


def augment(
    model: Model,
    parameters: Parameters,
    walks: Mapping[str, Formula],
    replacements: Mapping[int, float | int],
) -> Model:
    """The model with a further state for each unknown parameter, which starts from that parameter's prior.

    `walks` gives the strengths of any random walks, in the parameters' own units. `replacements` are those of the
    record: for a parameter's index, a number or the index of another parameter.
    """
    if parameters.optional:
        raise InputError(
            f"a filter cannot follow {parameters.optional[0]}, which is optional; give it a plain prior, or use `run`"
        )
    positions = dict(zip(parameters.unknown, position_symbols(parameters), strict=True))
    draws = {name: sympy.Symbol(f"prior {name}") for name in parameters.unknown}
    own = {
        model.parameters[index]: model.parameters[new] if isinstance(new, int) else sympy.Float(new)
        for index, new in replacements.items()
    }
    moving = {sympy.Symbol(name): prior.value(positions[name]) for name, prior in parameters.priors.items()}
    drawn = {sympy.Symbol(name): draw for name, draw in draws.items()}

    def later(expression: sympy.Expr) -> sympy.Expr:
        return expression.xreplace(own).xreplace(moving)

    def at_first(expression: sympy.Expr) -> sympy.Expr:
        return expression.xreplace(own).xreplace(drawn)

    strengths, zero = _strengths(parameters, walks), sympy.S.Zero
    if isinstance(model, StencilModel):
        return _with_stencils(model, parameters, later, positions, strengths) if positions else model
    diffusion = [(*map(later, row), *[zero] * len(strengths)) for row in model.diffusion]
    for name in parameters.unknown:
        diffusion.append(
            (*[zero] * model.sources, *(g if name == source else zero for source, g in strengths.items()))
        )
    return model.map(
        later,
        states=(*model.states, *positions.values()),
        drift=(*map(later, model.drift), *[zero] * len(positions)),
        diffusion=tuple(diffusion),
        draws={
            draws[name]: prior.law.map(lambda part: part.xreplace(drawn))
            for name, prior in parameters.parents_first.items()
        }
        | {draw: law.map(at_first) for draw, law in model.draws.items()},
        initial=(
            *map(at_first, model.initial),
            *(p.position(draws[name]) for name, p in parameters.priors.items()),
        ),
    )


def _with_stencils(
    model: StencilModel,
    parameters: Parameters,
    later: Change,
    positions: Mapping[str, sympy.Symbol],
    strengths: Mapping[str, sympy.Expr],
) -> StencilModel:
    """The same for a model of many states. The new ones lie nowhere, so every sensor bears on them."""
    numbers = {symbol: model.size + place for place, symbol in enumerate(positions.values())}
    parts = {
        name: tuple(stencil.map(later, numbers) for stencil in getattr(model, name))
        for name in ("rates", "noises", "starts", "sensors")
    }
    parts["noises"] += tuple(
        Stencil(strength, np.array([numbers[positions[name]]]), {}, {}, np.array([source]))
        for source, (name, strength) in enumerate(strengths.items(), model.sources)
    )
    code = model.code
    return model.with_stencils(
        **parts,
        code=code and replace(code, arguments={name: later(x) for name, x in code.arguments.items()}),
        positions=np.vstack([model.positions, np.full((len(numbers), len(model.periods)), np.nan)]),
        followed=parameters,
        has_kalman_filter=False,
    )


def _strengths(parameters: Parameters, walks: Mapping[str, Formula]) -> dict[str, sympy.Expr]:
    """Each random walk's strength on the scale of positions, converted at the prior's median."""
    scope = {symbol.name: symbol for symbol in (TIME, *parameters.known)}
    strengths = {}
    for name, text in walks.items():
        with located(f"track.walk.{name}"):
            if name not in parameters.unknown:
                raise InputError(f"'{name}' is not an unknown parameter; {nearest(name, parameters.unknown)}")
            if (strength := parse_formula(text, scope)) != 0:
                strengths[name] = strength * parameters.priors[name].position_per_unit
    return strengths
