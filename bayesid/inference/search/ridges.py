"""Ridges: a few parameters that the record leaves loose, though it fixes one combination of them.

The combination is a sum with coefficients, or a product of powers, which is a sum of logarithms. It
comes from regressing each parameter on the others, and dropping those that hardly help.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.findings import CAUTION, Finding
from bayesid.core.tables import rounded
from bayesid.inference.search.policy import MODES
from bayesid.model.parameters import Parameters
from bayesid.samplers.mixture import Mixture

MOST_RIDGES = 4  # that are reported


class Combination(NamedTuple):
    """A linear combination of a few unknowns, or of their logarithms, that the posterior all but fixes."""

    thinness: float  # one member's sd given the others, over its sd alone
    members: tuple[int, ...]  # indices of unknowns
    coefficients: Array  # the first is one
    logarithmic: bool  # it sums the logarithms of the members' sizes


def find_ridges(parameters: Parameters, positions: Array) -> list[Combination]:
    """The ridges among draws from one mode, thinnest first. Each has a member that no thinner one has."""
    values = parameters.values(positions)
    loose = positions.std(axis=0) > MODES.loose * parameters.centres_and_widths[1]
    candidates = _candidates(values, MODES.thin_ridge)
    ridges: list[Combination] = []
    covered: set[int] = set()
    for ridge in candidates:
        if loose[list(ridge.members)].any() and not covered.issuperset(ridge.members):
            covered.update(ridge.members)
            ridges.append(ridge)
    return ridges


def _bent_ridges(parameters: Parameters, positions: Array) -> Iterator[Combination]:
    """The combinations that a plane in the positions fits much worse, however well the record confines them."""
    values = parameters.values(positions)
    for ridge in _candidates(values, MODES.thin_bent_ridge):
        own = values[:, ridge.members]
        straight, in_positions = (
            np.linalg.eigvalsh(np.corrcoef(columns.T))[0]
            for columns in (np.log(np.abs(own)) if ridge.logarithmic else own, positions[:, ridge.members])
        )
        if in_positions > MODES.bent**2 * straight:
            yield ridge


def ridge_findings(parameters: Parameters, positions: Array) -> list[Finding]:
    """A caution for each of the thinnest ridges among draws from one mode."""
    values = parameters.values(positions)
    return [
        _finding(ridge, parameters.unknown, values)
        for ridge in find_ridges(parameters, positions)[:MOST_RIDGES]
    ]


def ridge_coordinates_of(parameters: Parameters, positions: Array) -> dict[str, Any] | None:
    """The coordinates in which the ridges are straight, for `proposals.ridge_walk`, or None if there are no ridges.

    They are the ridges' members, which of them to take logarithms of, and the Cholesky factor of their covariance.
    """
    ridges = find_ridges(parameters, positions) or list(_bent_ridges(parameters, positions))
    logged = {int(member): ridge.logarithmic for ridge in reversed(ridges) for member in ridge.members}
    if not logged:
        return None
    columns = parameters.values(positions)[:, list(logged)]
    columns[:, list(logged.values())] = np.log(np.abs(columns[:, list(logged.values())]))
    factor = Mixture([1], [columns.mean(axis=0)], [np.cov(columns.T)]).factors[0]
    return {"members": list(logged), "logged": list(logged.values()), "factor": factor.tolist()}


def _candidates(values: Array, thickest: float) -> list[Combination]:
    """The sums and the products of powers that are thin enough, thinnest first."""
    found = *_combinations(values, False, thickest), *_combinations(values, True, thickest)
    return sorted(found, key=lambda one: one.thinness)


def _combinations(values: Array, logarithmic: bool, thickest: float) -> Iterator[Combination]:
    """The combination for each unknown that a few others all but fix. Logarithms need a sign that never changes."""
    usable = np.flatnonzero(
        (np.ptp(values, axis=0) > 0) & ((np.ptp(np.sign(values), axis=0) == 0) | (not logarithmic))
    )
    if len(usable) < 2:
        return
    columns = np.log(np.abs(values[:, usable])) if logarithmic else values[:, usable]
    correlations = np.corrcoef(columns.T) + 1e-14 * np.eye(len(usable))
    for own in range(len(usable)):
        if found := _fewest_that_fix(correlations, own, thickest):
            members, thinness, weights = found
            coefficients = weights / columns[:, members].std(axis=0)
            yield Combination(thinness, tuple(usable[members]), coefficients / coefficients[0], logarithmic)


def _fewest_that_fix(correlations: Array, own: int, thickest: float) -> tuple[list[int], float, Array] | None:
    """The fewest unknowns that all but fix unknown `own`, by backward elimination from its regression on all others.

    Returns the members, which include `own`, their thinness, and their coefficients in units of their sds. Returns
    None if no few will do.
    """
    members, found, limit = list(range(len(correlations))), None, thickest
    while len(members) > 1:
        precision, place = np.linalg.inv(correlations[np.ix_(members, members)]), members.index(own)
        if not (thinness := 1 / math.sqrt(abs(precision[place, place]))) < limit:
            break
        found, limit = (
            (members, thinness, precision[place]),
            limit if found else min(3 * thinness, thickest),
        )
        needs = precision[place] ** 2 / precision.diagonal()
        members = [member for index, member in enumerate(members) if index != needs.argmin()]
    return found if found and len(found[0]) <= MODES.most_ridge_members else None


def _finding(ridge: Combination, unknown: Sequence[str], values: Array) -> Finding:
    """The caution about one ridge. Its formula has the fewest digits that leave the combination's sd within 10%."""
    names, own = [unknown[member] for member in ridge.members], values[:, ridge.members]
    columns = np.log(np.abs(own)) if ridge.logarithmic else own
    simple = (
        np.array([float(f"{value:.{digits}g}") for value in ridge.coefficients]) for digits in range(1, 18)
    )
    coefficients = next(
        one for one in simple if (columns @ one).std() <= 1.1 * (columns @ ridge.coefficients).std()
    )
    formula = names[0]
    for name, coefficient in zip(names[1:], coefficients[1:], strict=True):
        size = "" if abs(coefficient) == 1 else f"{abs(coefficient):.12g}"
        if ridge.logarithmic:
            formula += f" {'*' if coefficient > 0 else '/'} {name}{size and '^'}{size}"
        else:
            formula += f" {'+' if coefficient > 0 else '-'} {size}{size and '*'}{name}"
    fixed = np.exp(columns @ coefficients) if ridge.logarithmic else columns @ coefficients
    if ridge.logarithmic and (own < 0).any():
        formula = f"abs({formula})"
    mean, sd = float(fixed.mean()), float(fixed.std())
    statement = (
        f"The posterior is a ridge in {', '.join(names[:-1])} and {names[-1]}: the record fixes {formula} = "
        f"{rounded(mean, sd)} ± {sd:.2g}, and the priors decide much of the rest"
    )
    remedy = "quote that combination, or fix one of them in [parameters]"
    return Finding(
        "ridge",
        CAUTION,
        statement,
        remedy,
        {"parameters": names, "combination": formula, "mean": mean, "sd": sd},
    )
