"""The most probable choices of the optional terms, with their equations as the study wrote them."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.model.notation.formula import NAME, names_in, parse_formula

MOST_LISTED = 5
# Matches the text before a sign that joins no terms: a unary sign, or that of an exponent as in 1e-3.
_NOT_A_SUM = re.compile(r"[-+*/^(,=\[×·]\s*$|^\s*$|(?<![\w.])[0-9.]+[eE]$")


def likeliest_models(draws: Mapping[str, Array], model: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The sets of optional terms that the draws have most often, each with its probability and its equations.

    `draws` has each optional term's draws, which are zero where it is out. `model` is the study's `[model]` table.
    """
    is_in = np.column_stack([values.ravel() != 0 for values in draws.values()])
    choices, counts = np.unique(is_in, axis=0, return_counts=True)
    formulas = {place: text for place, text in _formulas(model) if names_in(text) & draws.keys()}
    models = []
    for index in np.argsort(-counts, kind="stable")[:MOST_LISTED]:
        terms = [name for name, has in zip(draws, choices[index], strict=True) if has]
        equations = {place: formula_without(text, draws.keys() - terms) for place, text in formulas.items()}
        models.append({"probability": counts[index] / len(is_in), "terms": terms, "equations": equations})
    return models


def _formulas(tree: Any, place: str = "") -> Iterator[tuple[str, str]]:
    """Every formula in a tree of settings, with its dotted key."""
    if isinstance(tree, str) and not place.endswith(("column", "between", "scheme")):
        yield place, tree
    elif isinstance(tree, Mapping | list):
        for key, value in tree.items() if isinstance(tree, Mapping) else enumerate(tree):
            yield from _formulas(value, f"{place}.{key}" if place else str(key))


def formula_without(text: str, absent: Collection[str]) -> str:
    """A formula or a distribution less the terms of its sums that the `absent` names make zero."""
    kept = []
    for term in _terms(text):
        if not _vanishes(term, absent):
            kept.append("".join(_pieces_without(term, absent)))
    return "".join(kept).strip().removeprefix("+").strip() or "0"


def _terms(text: str) -> list[str]:
    """The terms of a formula's outermost sum, each with its sign."""
    terms, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if not depth and character in "+-−" and not _NOT_A_SUM.search(terms[-1]):
            terms.append("")
        terms[-1] += character
    return terms


def _vanishes(term: str, absent: Collection[str]) -> bool:
    """Whether a term has one of the `absent` names, and is zero when those are."""
    scope = {name: sympy.S.Zero if name in absent else sympy.Symbol(name) for name in names_in(term)}
    try:
        return not scope.keys().isdisjoint(absent) and parse_formula(term, scope) == 0
    except InputError:  # a distribution
        return False


def _pieces_without(term: str, absent: Collection[str]) -> Iterator[str]:
    """The pieces of one term's text, with the `absent` names taken out.

    What is in brackets, or between their commas, is treated as a formula of its own.
    """
    piece, depth = "", 0
    for character in term:
        depth -= character in ")]"
        if depth == (character == ",") and character in "([)],":
            is_inner = character in ")],"
            space = " " * piece.startswith(" ")
            yield (space + formula_without(piece, absent) if is_inner else _zeroed(piece, absent)) + character
            piece = ""
        else:
            piece += character
        depth += character in "(["
    yield _zeroed(piece, absent)


def _zeroed(text: str, absent: Collection[str]) -> str:
    """The text with 0 in place of each of the `absent` names."""
    return re.sub(rf"(?<![\w.]){NAME.pattern}", lambda found: "0" if found[0] in absent else found[0], text)
