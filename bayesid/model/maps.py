"""A model in discrete time: each state's next value is a formula or a distribution.

It is a scheme of its own, whose step is the map. The drift and the diffusion that would give the same
mean and spread by Euler's step stand beside it, for all that only asks what depends on what.
"""

import math
from dataclasses import replace

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, located
from bayesid.core.settings import ModelSettings
from bayesid.model.equations import Model
from bayesid.model.notation.formula import Scope
from bayesid.model.notation.functions import delay
from bayesid.model.notation.laws import Law, parse_law_or_formula
from bayesid.model.parameters import Parameters
from bayesid.model.stepping import Stepping

OFF_THE_GRID = 0.02  # of a step, which leaves room for times that were rounded when saved


def as_a_map(model: Model, settings: ModelSettings, scope: Scope, parameters: Parameters) -> Model:
    """The model with the transitions of [model.next] as its dynamics, applied once every `dt`."""
    if settings.dt is None:
        raise InputError("[model.next] is applied once every model.dt; give that, as in dt = 1")
    for is_there, fault in (
        (settings.diffusion, 'takes no model.diffusion; write its noise as x = "normal(…, sd)"'),
        (settings.scheme != "euler", "is its own scheme; remove model.scheme"),
        (
            model.conditional_events,
            "has no moment between two steps for an event; put step(…) in its formulas",
        ),
    ):
        if is_there:
            raise InputError(f"[model.next] {fault}")
    rules = {state: _rule(state.name, settings, scope, parameters) for state in model.states}
    mapped = with_rules(
        replace(model, stepping=Stepping("map", settings.dt, automatic=False, are_model=True)), rules
    )
    if any(formula.has(delay) for formula in mapped.formulas):
        raise InputError(
            '[model.next] takes no delay(); keep the earlier value in a state, as in before = "x"'
        )
    return mapped


def with_rules(model: Model, rules: dict[sympy.Symbol, Law | sympy.Expr]) -> Model:
    """A map with these transitions, one for each state, and with the drift and the diffusion that match them."""
    dt, moments = model.stepping.longest, [nearest_gaussian(rule) for rule in rules.values()]
    drawn = [state for state, rule in rules.items() if isinstance(rule, Law)]
    return replace(
        model,
        next=rules,
        drift=tuple((mean - x) / dt for x, (mean, _) in zip(rules, moments, strict=True)),
        diffusion=tuple(
            tuple(sd / math.sqrt(dt) if x == source else sympy.S.Zero for source in drawn)
            for x, (_, sd) in zip(rules, moments, strict=True)
        ),
    )


def _rule(name: str, settings: ModelSettings, scope: Scope, parameters: Parameters) -> Law | sympy.Expr:
    """One state's transition: a law, or a formula. A Gaussian whose sd is known to be zero becomes a formula."""
    with located(f"model.next.{name}"):
        rule = parse_law_or_formula(settings.next[name], scope)
        if not isinstance(rule, Law):
            return rule
        parameters_alone = rule.arguments[-1].free_symbols <= parameters.known.keys()
        if rule.family.gaussian and parameters_alone and not rule.arguments[1].xreplace(parameters.known):
            return nearest_gaussian(rule)[0]
        parameters.check(rule)
        if rule.truncated or not rule.family.quantile:
            raise InputError(
                "a map takes neither von_mises nor lower= and upper=; use normal, and [model.bounds]"
            )
        return rule


def nearest_gaussian(rule: Law | sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """The centre and the spread of a Gaussian approximation to a transition.

    They are those of the next value itself, even where those of its logarithm are exact.
    """
    if not isinstance(rule, Law):
        return rule, sympy.S.Zero
    centre, spread = rule.family.centre_and_spread(*rule.arguments)
    return (sympy.exp(centre), sympy.exp(centre) * spread) if rule.family.logarithmic else (centre, spread)


def next_values(model: Model, normals: list[sympy.Symbol], linear: bool) -> dict[sympy.Symbol, sympy.Expr]:
    """Each state's next value as a formula, in which each law takes one of `normals` through its quantile function.

    With `linear`, the nearest Gaussian takes each law's place, so that each formula can be differentiated.
    """
    values, unused = {}, iter(normals)
    for state, rule in model.next.items():
        centre, spread = nearest_gaussian(rule)
        if not isinstance(rule, Law):
            values[state] = rule
        elif linear or not rule.family.quantile:
            values[state] = centre + spread * next(unused)
        else:
            values[state] = rule.family.quantile(next(unused), *rule.arguments)
    return values


def off_the_grid(lengths: Array, dt: float) -> Array:
    """Which stretches of time are not a whole number of steps."""
    return np.abs(lengths / dt - np.round(lengths / dt)) > OFF_THE_GRID
