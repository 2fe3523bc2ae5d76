"""The exact motion of a linear Gaussian model of many states, from row to row."""

import numpy as np
from scipy import sparse

from bayesid.core.arrays import Array
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.layout import layout
from bayesid.integrate.stencils.matrices import Exponential, Linearisation, exponential
from bayesid.model.stencils import StencilModel

KEPT = 4  # lengths of step whose matrices are held at once
_TO_POWERS = np.linalg.inv(np.vander([0.0, 0.5, 1.0], increasing=True))  # from a forcing at a step's nodes


def step_lengths(model: StencilModel, record: DiscretisedRecord, row: int) -> Array:
    """The length of each step that leads to a row."""
    first, last = record.first_step[row : row + 2]
    return (
        record.step_signals[first:last, 0]
        if layout(model).marks
        else np.full(last - first, record.step_size[row])
    )


def step_signals(model: StencilModel, record: DiscretisedRecord, step: int | Array) -> Array:
    """The signals of a step, or of each of some, as its scheme's nodes × signals."""
    table = layout(model)
    return record.step_signals[step, len(table.marks) :].reshape(
        *np.shape(step), table.terms, len(table.signals)
    )


class LinearMotion:
    """The transition and the noise over each gap, for one parameter set. A forcing is a parabola over each step."""

    def __init__(self, model: StencilModel, drift: Linearisation, parameters: Array) -> None:
        self.model, self.drift, self.parameters = model, drift, parameters
        zero, signals = np.zeros(model.size), np.zeros(len(model.signals))
        self.jacobian, self.noise = drift.jacobian(zero, parameters, signals), None
        self.terms = 3 if model.is_forced else int(drift.values(zero, parameters, signals).any())
        if model.noises:
            values = [one.numeric(one.formulas, model)(zero, parameters, signals)[0] for one in model.noises]
            places = np.hstack([[one.targets, one.sources] for one in model.noises])
            strengths = sparse.csr_array((np.concatenate(values), tuple(places)), (model.size, model.sources))
            self.noise = strengths @ strengths.T
        self._kept: dict[tuple[float, bool], Exponential] = {}
        self._root: tuple[Array | None, Array] = None, zero  # the latest, with its covariance

    def over(self, length: float, with_noise: bool = True) -> Exponential:
        """The matrices for a time of this length."""
        key = float(f"{length:.11g}"), with_noise  # lengths that only rounding parts
        if key not in self._kept:
            if len(self._kept) >= KEPT:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = exponential(
                self.jacobian, key[0], self.terms, self.noise if with_noise else None
            )
        return self._kept[key]

    def root_over(self, length: float) -> Array:
        """A square root of the noise's covariance over a time of this length."""
        if self._root[0] is not (covariance := self.over(length).covariance):
            values, axes = np.linalg.eigh(np.nan_to_num(covariance))  # type: ignore[arg-type]
            self._root = covariance, axes * np.sqrt(np.maximum(values, 0.0))
        return self._root[1]

    def without_noise(self, states: Array, record: DiscretisedRecord, row: int) -> Array:
        """States × members at a row, from those at the row before."""
        lengths = step_lengths(self.model, record, row)
        for step, length in enumerate(lengths, record.first_step[row]):
            states = self._stepped(states, self.over(length, len(lengths) == 1), record, np.array([step]))
        return states

    def responses(self, record: DiscretisedRecord, first: int, last: int) -> Array:
        """What the forcing alone adds over the gap before each of some rows that have the same steps: states × rows."""
        lengths, states = step_lengths(self.model, record, first), np.zeros((self.model.size, last - first))
        for step, length in enumerate(lengths if self.terms else ()):
            states = self._stepped(
                states, self.over(length, len(lengths) == 1), record, record.first_step[first:last] + step
            )
        return states

    def _stepped(
        self, states: Array, matrices: Exponential, record: DiscretisedRecord, steps: Array
    ) -> Array:
        """The states after a step. There is one for all columns, or one for each."""
        states = matrices.transition @ states
        if self.terms:
            signals, zero = (
                step_signals(self.model, record, steps),
                np.broadcast_to(0.0, (len(states), len(steps), 3)),
            )
            forcing = self.drift.values(zero, self.parameters, np.moveaxis(signals, -1, 0)) @ _TO_POWERS.T
            states += sum(own @ forcing[..., k] for k, own in enumerate(matrices.responses))
        return states
