"""What an FMU holds."""

from typing import Any

import tomli_w

from bayesid.core.tables import Shown, Table
from bayesid.data.names import shown
from bayesid.model.fmu import Fmu


class FmuInspection(Shown):
    """An FMU's parameters, inputs, outputs and states, by its own names. It is what `inspect` returns for one."""

    def __init__(self, fmu: Fmu) -> None:
        self._fmu, description = fmu, fmu.description
        kinds = {"co-simulation": description.coSimulation, "model exchange": description.modelExchange}
        self._interfaces = [name for name, interface in kinds.items() if interface]
        self._variables = {
            name: {
                "role": fmu.role(name),
                "start": one.start,
                "unit": one.unit or getattr(one.declaredType, "unit", None),
                "description": one.description,
            }
            for name, one in fmu.variables.items()
            if fmu.role(name) not in ("local", "calculatedParameter")
        }

    def summary(self) -> dict[str, Any]:
        return {
            "format": f"FMU for FMI {self._fmu.description.fmiVersion}",
            "interfaces": self._interfaces,
            "variables": self._variables,
        }

    def table(self) -> Table:
        rows = [
            [shown(name), *(shown(str(facts[key] or "")) for key in ("role", "start", "unit", "description"))]
            for name, facts in self._variables.items()
        ]
        return Table(["variable", "role", "start", "unit", "description"], rows, 5)

    def remarks(self) -> list[str]:
        others = len(self._fmu.variables) - len(self._variables)
        table = tomli_w.dumps({"model": {"fmu": {"file": self._fmu.path.as_posix()}}}).rstrip()
        return [
            f"An {self.summary()['format']}, with {' and '.join(self._interfaces)}."
            + f" Its {others} other variables can be observed too." * bool(others),
            "",
            *table.splitlines(),
        ]
