"""The whole response of an FMU that has only model exchange, by SciPy's LSODA, with its events located.

FMPy's own solver holds each input between two outputs, and steps past them with the old value.
"""

import numpy as np
from scipy.integrate import LSODA, DenseOutput

from bayesid.core.arrays import Array
from bayesid.model.fmu import Fmu
from bayesid.programs.request import Response

BISECTIONS = 40  # of a step, to find an event in it


class ModelExchange:
    """One integration of an FMU. Its `inputs` are joined by straight lines between their values at the `knots`."""

    def __init__(self, fmu: Fmu, knots: Array, inputs: dict[str, Array]) -> None:
        self.fmu, self.knots, self.inputs, self.instance = fmu, knots, inputs, fmu.instance("ModelExchange")
        self.size = fmu.description.numberOfContinuousStates

    def response(
        self, times: Array, values: dict[str, float], at_times: dict[str, Array], tolerance: float
    ) -> Response:
        """The wanted variables at these times, from the first on. `values` are what is set before the start."""
        fmu, instance, time = self.fmu, self.instance, float(times[0])
        next_event = fmu.enter_continuous_time(instance, values, time)
        found = [fmu.get(instance, fmu.wanted)]
        while time < times[-1]:
            state, nominal = self._read("getContinuousStates"), self._read("getNominalsOfContinuousStates")
            end, signs = min(times[-1], next_event), self._signs(time, state)
            options = {"rtol": tolerance, "atol": tolerance * nominal, "max_step": times[1] - times[0]}
            solver, has_event = LSODA(self._rates, time, state, end, **options), False
            while not has_event:
                if message := solver.step():
                    raise RuntimeError(f"the integration failed at t = {solver.t:g}: {message}")
                path = solver.dense_output()
                has_crossed = (self._signs(solver.t, solver.y) != signs).any()
                time = self._crossing(path, signs) if has_crossed else solver.t
                while len(found) < len(times) and (output := times[len(found)]) <= time:
                    self._place(output, path(output))
                    fmu.set(instance, {name: own[len(found)] for name, own in at_times.items()})
                    found.append(fmu.get(instance, fmu.wanted))
                self._place(time, path(time))
                has_event = any(
                    [*instance.completedIntegratorStep(), has_crossed, solver.status == "finished"]
                )
            instance.enterEventMode()
            next_event = fmu.leave_event_mode(instance)
        return Response(times, np.array(found, float))

    def _crossing(self, path: DenseOutput, signs: Array) -> float:
        """A time just after the first at which an event indicator has left these signs."""
        low, high = path.t_old, path.t
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            low, high = (
                (low, middle) if (self._signs(middle, path(middle)) != signs).any() else (middle, high)
            )
        return float(high)

    def _place(self, time: float, state: Array) -> None:
        self.instance.setTime(time)
        self.fmu.set(
            self.instance, {name: np.interp(time, self.knots, own) for name, own in self.inputs.items()}
        )
        if self.size:
            self.instance.setContinuousStates(np.ctypeslib.as_ctypes(np.array(state)), self.size)

    def _rates(self, time: float, state: Array) -> Array:
        self._place(time, state)
        return self._read("getContinuousStateDerivatives" if self.fmu.is_version_3 else "getDerivatives")

    def _signs(self, time: float, state: Array) -> Array:
        self._place(time, state)
        return self._read("getEventIndicators", self.fmu.description.numberOfEventIndicators) > 0

    def _read(self, method: str, count: int | None = None) -> Array:
        """The array that one of the instance's methods fills. By default it has a value for each state."""
        values = np.zeros(self.size if count is None else count)
        if len(values):
            getattr(self.instance, method)(np.ctypeslib.as_ctypes(values), len(values))
        return values
