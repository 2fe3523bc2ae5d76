"""An FMU for model exchange as a model's drift, so that it takes process noise and every filter.

`model/fmu_building.py` has rewritten the study for it. An observed output that is no state is carried as a further
state, which is worked out anew after each step.
"""

import ctypes
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.settings import FmuSettings
from bayesid.integrate.kernels.fmi import Calls, evaluate_members
from bayesid.model.code import Code, ModelFunction
from bayesid.model.fmu import Fmu


def load(table: FmuSettings, folder: Path) -> Code:
    """The kind of model [model.fmu]."""
    function = FmuDrift(table, folder)
    return Code(
        function,
        outputs=function.outputs if function.fmu.wanted else None,
        output_states=len(function.fmu.wanted),
    )


class FmuDrift(ModelFunction):
    """The FMU's derivatives for all members. It is initialised again whenever a parameter changes."""

    def __init__(self, table: FmuSettings, folder: Path) -> None:
        path = folder / Path(table.file).expanduser()
        self.size = len(Fmu(path).states)
        self.fmu, self.fingerprint = Fmu(path, list(table.get.values())[self.size :]), ""
        variables = self.fmu.variables
        is_input = {
            name: variables[name].causality == "input" and variables[name].type in ("Real", "Float64")
            for name in table.set
        }
        self._inputs = {name: str(source) for name, source in table.set.items() if is_input[name]}
        self._constants = {name: str(source) for name, source in table.set.items() if not is_input[name]}
        for name in (name for name in self.fmu.wanted if variables[name].type not in ("Real", "Float64")):
            raise InputError(
                f"model.fmu: under process noise only doubles can be observed, and '{name}' is none"
            )
        self._references = [
            np.array([variables[name].valueReference for name in names], np.uint32)
            for names in (self._inputs, self.fmu.wanted)
        ]
        self._instance: Any = None
        self._values: list[float] | None = None

    def checksums(self) -> dict[str, str]:
        return self.fmu.checksums()

    def __call__(self, *arguments: Any) -> Array:
        """The rates of the states, and zero for the outputs."""
        found = self._evaluated(False, *arguments)
        return (
            np.vstack([found, np.zeros((len(self.fmu.wanted), found.shape[1]))]) if self.fmu.wanted else found
        )

    def outputs(self, *arguments: Any) -> Array:
        """The same states, with the outputs that go with them."""
        return np.vstack([arguments[1][: self.size], self._evaluated(True, *arguments)])

    def _evaluated(self, wants_outputs: bool, time: float, states: Array, given: Mapping[str, Any]) -> Array:
        members = states.shape[1]
        table = np.empty((members, self.size + len(self._inputs)))
        table[:, : self.size] = states[: self.size].T
        for place, name in enumerate(self._inputs.values(), self.size):
            table[:, place] = given[name]
        found = np.empty((members, len(self.fmu.wanted) if wants_outputs else self.size))
        constants = [given[name] for name in self._constants.values()]
        if all(isinstance(one, float | int) for one in constants):
            groups = [(constants, slice(None))]
        else:  # each member has its own, as when they are tracked
            each = np.transpose(np.broadcast_arrays(*constants, table[:, 0])[:-1]).tolist()
            groups = [(own, slice(member, member + 1)) for member, own in enumerate(each)]
        for own, part in groups:
            if self._is_ready(own, float(time)):
                evaluate_members(
                    self._calls, float(time), table[part], *self._references, found[part], int(wants_outputs)
                )
            else:
                found[part] = np.nan
        return found.T

    def _is_ready(self, values: list[float], time: float) -> bool:
        """Initialise the FMU with these values of its constants, unless it has them. False if it refuses them."""
        from fmpy.fmi1 import FMICallException

        if values != self._values:
            self._values, self._has_failed = values, False
            try:
                if self._instance is None:
                    self._instance = self.fmu.instance("ModelExchange")
                    self._calls = self._addresses()
                else:
                    self._instance.reset()
                self.fmu.enter_continuous_time(
                    self._instance, dict(zip(self._constants, values, strict=True)), time
                )
            except FMICallException:
                self._has_failed = True
        return not self._has_failed

    def _addresses(self) -> Calls:
        names = ["SetTime", "SetContinuousStates", "SetReal", "GetDerivatives", "GetReal"]
        if self.fmu.is_version_3:
            names[2:] = "SetFloat64", "GetContinuousStateDerivatives", "GetFloat64"
        functions = (getattr(self._instance.dll, f"fmi{2 + self.fmu.is_version_3}{name}") for name in names)
        addresses = [
            ctypes.cast(one, ctypes.c_void_p).value or 0 for one in (self._instance.component, *functions)
        ]
        return Calls._make([*addresses, int(self.fmu.is_version_3)])
