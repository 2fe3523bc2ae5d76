"""The whole response of an FMU that has only model exchange, by SciPy's LSODA, with its events located.

FMPy's own solver holds each input between two outputs, and steps past them with the old value.
"""

import numpy as np
from scipy.integrate import LSODA, DenseOutput

from bayesid.core.arrays import Array
from bayesid.model.fmu import Fmu

BISECTIONS = 40  # of a step, to find an event in it


class ModelExchange:
    """One integration of an FMU, whose inputs have these `names`. It starts with the `arguments` and `inputs` set."""

    def __init__(
        self,
        fmu: Fmu,
        names: list[str],
        arguments: dict[str, float],
        start: float,
        inputs: Array,
        tolerance: float,
    ) -> None:
        self.fmu, self.names, self.time, self.tolerance = fmu, names, float(start), tolerance
        self.instance, self.size = fmu.instance("ModelExchange"), fmu.description.numberOfContinuousStates
        values = arguments | dict(zip(names, inputs, strict=True))
        self._next_event = fmu.enter_continuous_time(self.instance, values, self.time)
        self._knots, self._inputs = np.array([self.time]), inputs[:, None]
        self._signs = self._indicators(self.time, self._read("getContinuousStates"))

    def outputs(self, inputs: Array) -> list[float]:
        """The wanted variables now, under these values of the inputs."""
        self.fmu.set(self.instance, dict(zip(self.names, inputs, strict=True)))
        return self.fmu.get(self.instance, self.fmu.wanted)

    def advance(self, end: float, knots: Array, inputs: Array) -> None:
        """Integrate to a time, with the inputs joined by straight lines between their values at the `knots`."""
        self._knots, self._inputs = knots, inputs
        while (stop := min(end, self._next_event)) > self.time or self._next_event <= self.time:
            if self._until(stop) or self._next_event <= self.time:
                self.instance.enterEventMode()
                self._next_event = self.fmu.leave_event_mode(self.instance)
                self._signs = self._indicators(self.time, self._read("getContinuousStates"))

    def _until(self, stop: float) -> bool:
        """Integrate to a time, or to an event before it. Gives whether there was one."""
        state, nominal = self._read("getContinuousStates"), self._read("getNominalsOfContinuousStates")
        if stop - self.time <= 100 * np.spacing(abs(stop)):  # too short for the solver
            self.time = max(stop, self.time)
            self._place(self.time, state)
            return False
        solver = LSODA(
            self._rates, self.time, state, stop, rtol=self.tolerance, atol=self.tolerance * nominal
        )
        has_event = False
        while solver.status == "running" and not has_event:
            if message := solver.step():
                raise RuntimeError(f"the integration failed at t = {solver.t:g}: {message}")
            path, has_crossed = solver.dense_output(), self._has_crossed(solver.t, solver.y)
            self.time = self._crossing(path) if has_crossed else solver.t
            self._place(self.time, path(self.time))
            has_event = any([*self.instance.completedIntegratorStep(), has_crossed])
        return has_event

    def _has_crossed(self, time: float, state: Array) -> bool:
        return bool((self._indicators(time, state) != self._signs).any())

    def _crossing(self, path: DenseOutput) -> float:
        """A time just after the first at which an event indicator has changed its sign."""
        low, high = path.t_old, path.t
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            low, high = (low, middle) if self._has_crossed(middle, path(middle)) else (middle, high)
        return float(high)

    def _place(self, time: float, state: Array) -> None:
        self.instance.setTime(time)
        values = (np.interp(time, self._knots, own) for own in self._inputs)
        self.fmu.set(self.instance, dict(zip(self.names, values, strict=True)))
        if self.size:
            self.instance.setContinuousStates(np.ctypeslib.as_ctypes(np.array(state)), self.size)

    def _rates(self, time: float, state: Array) -> Array:
        self._place(time, state)
        return self._read("getContinuousStateDerivatives" if self.fmu.is_version_3 else "getDerivatives")

    def _indicators(self, time: float, state: Array) -> Array:
        self._place(time, state)
        return self._read("getEventIndicators", self.fmu.description.numberOfEventIndicators) > 0

    def _read(self, method: str, count: int | None = None) -> Array:
        """The array that one of the instance's methods fills. By default it has a value for each state."""
        values = np.zeros(self.size if count is None else count)
        if len(values):
            getattr(self.instance, method)(np.ctypeslib.as_ctypes(values), len(values))
        return values
