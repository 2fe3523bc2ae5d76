"""A Functional Mock-up Unit (FMI 2 or 3): its variables by their own names, and its library, through FMPy."""

import atexit
import functools
import math
import shutil
import tempfile
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bayesid.core.errors import InputError, nearest
from bayesid.model.code import ModelFunction
from bayesid.model.program import file_checksum

DESCRIPTION = "modelDescription.xml"
REALS = ("Real", "Float64", "Float32")
_PARAMETERS = ("parameter", "structuralParameter")


def is_fmu(path: Path) -> bool:
    """Whether a file is a zip archive with a model description."""
    try:
        with zipfile.ZipFile(path) as archive:
            return DESCRIPTION in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


class Fmu(ModelFunction):
    """An FMU's file and its model description. Its library is loaded only by `instance`.

    `wanted` has the variables that make up its response.
    """

    def __init__(self, path: Path, wanted: Sequence[str] = ()) -> None:
        if not path.is_file():
            raise InputError(f"there is no file {path}; the path is taken from the study's folder")
        if not is_fmu(path):
            raise InputError(
                f"{path.name} is no FMU, which is a zip archive with a {DESCRIPTION}; export it again"
            )
        self.path, self.fingerprint, self._checksum = path, "", file_checksum(path)
        self.description = _description(path, self._checksum)
        if not self.description.fmiVersion.startswith(("2", "3")):
            raise InputError(
                f"{path.name} is for FMI {self.description.fmiVersion}; export it for FMI 2 or 3"
            )
        if not (self.description.coSimulation or self.description.modelExchange):
            raise InputError(f"{path.name} has neither co-simulation nor model exchange; export it with one")
        self.is_version_3 = self.description.fmiVersion.startswith("3")
        # Arrays and texts cannot stand in a formula.
        self.variables: dict[str, Any] = {
            one.name: one
            for one in self.description.modelVariables
            if one.type not in ("String", "Binary", "Clock")
            and not one.dimensions
            and one.causality != "independent"
        }
        self.wanted = [self.variable(name).name for name in wanted]

    def checksums(self) -> dict[str, str]:
        return {self.path.name: self._checksum}

    def variable(self, name: str) -> Any:
        """The variable of that name, which must be a single number."""
        if name not in self.variables:
            raise InputError(
                f"{self.path.name} has no scalar variable '{name}'; {nearest(name, self.variables)}"
            )
        return self.variables[name]

    def can_set(self, name: str) -> bool:
        """Whether a variable is a parameter, an input, or one that has a start value."""
        if not (one := self.variables.get(name)):
            return False
        has_start = (
            one.causality not in _PARAMETERS and one.variability != "constant" and one.initial == "exact"
        )
        return one.causality in ("parameter", "input") or has_start

    @property
    def own_step(self) -> float | None:
        """The step at which it must be co-simulated, if it says that it has one."""
        interface, experiment = self.description.coSimulation, self.description.defaultExperiment
        if not interface or (
            interface.canHandleVariableCommunicationStepSize and not interface.fixedInternalStepSize
        ):
            return None
        return float(interface.fixedInternalStepSize or (experiment and experiment.stepSize) or 0) or None

    @property
    def states(self) -> list[Any]:
        """The variables of the continuous states, in the order of the FMU's state vector."""
        return [unknown.variable.derivative for unknown in self.description.derivatives]

    def role(self, name: str) -> str:
        """What a variable is, in a word or two."""
        one = self.variables[name]
        roles = ["parameter" if one.causality in _PARAMETERS else one.causality] * (one.causality != "local")
        return ", ".join([*roles, *["state"] * any(one is state for state in self.states)]) or "local"

    def unpacked(self) -> str:
        """The folder of its unpacked files, which lasts as long as this process."""
        if file_checksum(self.path) != self._checksum:
            raise InputError(f"{self.path.name} has changed during the work; restore it, or add --overwrite")
        return _unpacked(self.path, self._checksum)

    def instance(self, interface: str) -> Any:
        """A new FMPy instance, for "CoSimulation" or "ModelExchange"."""
        folder = self.unpacked()
        try:
            return _fmpy().instantiate_fmu(folder, self.description, interface)
        except Exception as error:
            raise InputError(
                f"{self.path.name} cannot be started ({error}); install any library or licence that it needs"
            ) from None

    def initialise(self, instance: Any, values: Mapping[str, float], start: float) -> None:
        """Set parameters, inputs and start values in a new or reset instance, and initialise it at a time."""
        self.set(instance, values)
        if self.is_version_3:
            instance.enterInitializationMode(startTime=start)
        else:
            instance.setupExperiment(startTime=start)
            instance.enterInitializationMode()
        instance.exitInitializationMode()

    def enter_continuous_time(self, instance: Any, values: Mapping[str, float], start: float) -> float:
        """`initialise` an instance for model exchange, and then `leave_event_mode`."""
        self.initialise(instance, values, start)
        return self.leave_event_mode(instance)

    def leave_event_mode(self, instance: Any) -> float:
        """Let an event take its effect, and make the instance ready to give derivatives. Gives the next one's time."""
        update, is_pending = (
            instance.updateDiscreteStates if self.is_version_3 else instance.newDiscreteStates,
            True,
        )
        while is_pending:
            is_pending, has_ended, _, _, is_known, time = update()
            if has_ended:
                raise RuntimeError("the FMU has asked to terminate")
        instance.enterContinuousTimeMode()
        return time if is_known else math.inf

    def set(self, instance: Any, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            one = self.variables[name]
            number = float(value) if one.type in REALS else round(value)
            getattr(instance, f"set{self._type(one)}")([one.valueReference], [number])

    def get(self, instance: Any, names: Sequence[str]) -> list[float]:
        variables = (self.variables[name] for name in names)
        return [getattr(instance, f"get{self._type(one)}")([one.valueReference])[0] for one in variables]

    def _type(self, variable: Any) -> str:
        return (
            variable.type if variable.type != "Enumeration" else "Int64" if self.is_version_3 else "Integer"
        )


def _fmpy() -> Any:
    try:
        import fmpy
    except ImportError:
        raise InputError("an FMU needs FMPy; install bayesid's extra `fmu`, or `pip install fmpy`") from None
    return fmpy


@functools.lru_cache(8)
def _description(path: Path, checksum: str) -> Any:
    fmpy = _fmpy()
    try:
        return fmpy.read_model_description(str(path), validate=False)
    except Exception as error:
        raise InputError(
            f"the {DESCRIPTION} of {path.name} cannot be read ({error}); export it again"
        ) from None


@functools.cache
def _unpacked(path: Path, checksum: str) -> str:
    fmpy = _fmpy()
    if fmpy.platform not in (platforms := fmpy.supported_platforms(str(path))):
        raise InputError(
            f"{path.name} has no library for {fmpy.platform}, only {', '.join(platforms) or 'none'}; export it for "
            "this platform, or if it has its C code, run `fmpy compile` on it"
        )
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(prefix="bayesid-fmu-"), ignore_errors=True)
    return str(fmpy.extract(str(path), folder))
