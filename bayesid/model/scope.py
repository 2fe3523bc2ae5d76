"""What each name in a model's formulas means."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

import sympy

from bayesid.core.errors import InputError, located
from bayesid.core.settings import Formula, ModelSettings
from bayesid.model.notation.formula import NAME, Scope, free_names, names_in, parse_formula

# The names that a study may not take, each with what has it.
RESERVED = {"t": "the time", "chain": "an axis of the results", "draw": "an axis of the results"}


def check_names(tables: Mapping[str, list[str]]) -> None:
    """Refuse a name that cannot be a symbol, is reserved, or stands twice. `tables` has each table's names."""
    owner = dict(RESERVED)
    for table, names in tables.items():
        for name in names:
            if not NAME.fullmatch(name):
                raise InputError(f"{table}: {name!r} cannot be a symbol; use letters, digits and _")
            if name in owner:
                raise InputError(f"{table}.{name}: the name is already taken by {owner[name]}; rename it")
            owner[name] = f"{table}.{name}"


def names_behind(texts: Iterable[Formula], given: ModelSettings) -> set[str]:
    """The names that some formulas use, with those that their definitions and inputs use in turn."""
    named = {**{name: one for name, one in given.inputs.items() if isinstance(one, str)}, **given.define}
    found, new = set[str](), {name for text in texts for name in free_names(text)}
    while new:
        found |= new
        new = {name for one in new & named.keys() for name in free_names(named[one])} - found
    return found


def written_out(formulas: Mapping[str, tuple[str, Formula]], outer: Scope) -> dict[str, sympy.Expr]:
    """The scope `outer`, with named formulas added, each with the others that it uses substituted in.

    They may use each other in any order, but not in a cycle. Each comes with its place in the study, for messages.
    """
    scope, uses = dict(outer), {}
    for name, (place, text) in formulas.items():
        with located(place):
            uses[name] = sorted(names_in(text) & formulas.keys())
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        cycle = error.args[1]
        raise InputError(f"{formulas[cycle[0]][0]} depends on itself ({' → '.join(cycle)})") from None
    for name in order:
        place, text = formulas[name]
        with located(place):
            scope[name] = parse_formula(text, scope)
    return scope
