"""Quantities that follow from the parameters: those of [derived], and a structure's modes."""

from collections.abc import Mapping

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, located
from bayesid.core.settings import Formula
from bayesid.model.equations import Model
from bayesid.model.notation.formula import NAME
from bayesid.model.notation.printing import numeric
from bayesid.model.parameters import Parameters
from bayesid.model.scope import RESERVED, written_out


class Derived:
    """The derived quantities of a study, as formulas in its parameters and in a structure's modal values.

    One that depends on a record's own unknowns has a value for each record, and is in `own`. The rest are `shared`.
    """

    def __init__(self, table: Mapping[str, Formula], model: Model, parameters: Parameters) -> None:
        self.parameters, self.structure = parameters, model.structure
        modal = list(model.structure.modal(parameters, parameters.typical[None])) if model.structure else []
        self._modal = [sympy.Symbol(name) for name in modal]
        for name in [*table, *modal]:
            if (
                not NAME.fullmatch(name)
                or name in (*parameters.names, *RESERVED)
                or (name in table and name in modal)
            ):
                raise InputError(
                    f"derived: {name!r} is taken, or is not made of letters, digits and _; rename it"
                )
        outer = {**model.scope, **dict(zip(modal, self._modal, strict=True))}
        # A line may bring a name of [model.define] into the result as it is.
        texts = {
            name: (f"derived.{name}", text)
            for name, text in table.items()
            if text != name or name not in outer
        }
        scope = written_out(texts, outer)
        self.formulas = {name: scope[name] for name in [*table, *modal]}
        for name, formula in self.formulas.items():
            with located(f"derived.{name}"):
                if others := sorted(map(str, formula.free_symbols - {*parameters.symbols, *self._modal})):
                    raise InputError(
                        f"it uses '{others[0]}', which changes in time; it may use only parameters"
                    )
        own = [sympy.Symbol(name) for name in parameters.own]
        own += self._modal if model.structure and model.structure.formulas.has(*own) else []
        self.own = [name for name, formula in self.formulas.items() if formula.has(*own)]
        self.shared = [name for name in self.formulas if name not in self.own]

    def of(self, names: list[str], values: Array) -> dict[str, Array]:
        """The named quantities at each set of values.

        `values` has the shared unknowns along its last axis, and then any of a record's own.
        """
        if not names:
            return {}
        alone, formulas = self.parameters.alone, [self.formulas[name] for name in names]
        sets = np.tile(alone.typical, (values[..., 0].size, 1))
        sets[:, alone.unknown_indices[: values.shape[-1]]] = values.reshape(len(sets), -1)
        modal = (
            self.structure.modal(alone, sets)
            if self.structure and sympy.Tuple(*formulas).has(*self._modal)
            else {}
        )
        found = numeric(formulas, alone.symbols, self._modal)(sets.T, list(modal.values()))
        return {
            name: (one + np.zeros(len(sets))).reshape(values.shape[:-1])
            for name, one in zip(names, found, strict=True)
        }
