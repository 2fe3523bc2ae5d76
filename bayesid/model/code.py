"""Dynamics that are code in place of formulas: what every such kind of model gives to the rest of bayesid.

A kind of model is a function `load(table, folder) -> Code` with a line in `core/registry.py`. It gets the study's
table [model.NAME] and the study's folder. The states are those of [model.initial], and the noise, the observations
and the priors are formulas as usual. Every filter, sampler and command then works with it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import sympy


class ModelFunction:
    """The function f(t, x, p) that gives the drift, or f(t, x, p, h) that gives the state a step h later.

    `x` is states × members, and `p` has the parameters and inputs by name. A run stores the `fingerprint` of the
    function's own source and the `checksums` of all that it uses, and so notices when either has changed.
    """

    fingerprint: str

    def __call__(self, *arguments: Any) -> Any:
        raise NotImplementedError

    def checksums(self) -> dict[str, str]:
        """A checksum for each file or value that the function depends on, by a name that a user would know."""
        return {}

    def disregard_changes(self, before: Mapping[str, str]) -> None:
        """Leave out of the checksums what differs from `before`. It is the function's own doing, as a call count is."""


@dataclass(frozen=True)
class Code:
    """A function that stands in for the drift, or for a whole step. A kind of model gives the first five fields."""

    function: ModelFunction
    takes_step: bool = False
    positions: Any = field(default=None, compare=False)  # of the states, as states × axes, if it gives them
    # The last so many states are no more than functions of the others. `outputs(t, x, p)` gives x with them renewed.
    output_states: int = 0
    outputs: Callable[..., Any] | None = None
    table: str = ""  # the study's key, such as "model.python"
    states: int = 0  # it moves the first so many; delays and unknowns may add further ones
    # The parameters, inputs and definitions in `p`.
    arguments: dict[str, sympy.Expr] = field(default_factory=dict)


def first_change(before: Mapping[str, str], now: Mapping[str, str]) -> str:
    """The name of the first checksum that differs between two sets of them, or an empty string."""
    return next((name for name in now if now[name] != before.get(name, now[name])), "")
