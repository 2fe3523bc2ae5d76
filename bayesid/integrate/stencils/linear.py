"""The exact motion of a linear Gaussian model of many states, from row to row."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from bayesid.core.arrays import Array
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.layout import layout
from bayesid.integrate.stencils.matrices import Exponential, Linearisation, exponential
from bayesid.model.stencils import StencilModel

KEPT = 4  # lengths of step whose matrices are held at once
CELLS_AT_ONCE = 20_000  # over the steps whose forcing one call evaluates, since each call has a cost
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
        return self._stepped(states, record, row, row + 1)

    def responses(self, record: DiscretisedRecord, first: int, last: int) -> Array:
        """What the forcing alone adds over the gap before each of some rows that have the same steps: states × rows."""
        states = np.zeros((self.model.size, last - first))
        return self._stepped(states, record, first, last) if self.terms else states

    def _stepped(self, states: Array, record: DiscretisedRecord, first: int, last: int) -> Array:
        """The states after the gap before some rows with the same steps. One row serves all columns, or each one."""
        lengths, forcings = step_lengths(self.model, record, first), self._forcings(record, first, last)
        for length in lengths.tolist():
            matrices = self.over(length, len(lengths) == 1)
            states = matrices.transition @ states
            if self.terms:
                states += sum(map(np.matmul, matrices.responses, next(forcings)))
        return states

    def _forcings(self, record: DiscretisedRecord, first: int, last: int) -> Iterator[Array]:
        """For each step of such rows, the coefficients of the forcing's parabola: powers × states × rows."""
        begins = record.first_step[first : last + 1]
        steps = begins[:-1] + np.arange(begins[1] - begins[0])[:, None]
        at_once = max(CELLS_AT_ONCE // (self.model.size * (last - first)), 1)
        for some in np.split(steps, range(at_once, len(steps), at_once)):
            zero = np.broadcast_to(0.0, (self.model.size, *some.shape, 3))
            signals = np.moveaxis(step_signals(self.model, record, some), -1, 0)
            powers = self.drift.values(zero, self.parameters, signals) @ _TO_POWERS.T
            yield from powers.transpose(1, 3, 0, 2)
