"""The interface of a filter, and the compiled loop over rows that most filters share.

A filter carries a *belief* about the state. For each row of a record it *forecasts* the belief to the row's time and
then *analyses*: it scores the measurement against the forecast, and conditions on it. The scores add up to the
log-likelihood, log p(d₁…dₙ) = Σ log p(dⱼ | d₁…dⱼ₋₁).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayesid.compiler.functions import compiled
from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.parallel.team import Team
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.kernels.callbacks import raise_callback_error
from bayesid.integrate.paths import initial_state
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model
from bayesid.model.initial import InitialState

FORECAST, ANALYSE = 1, 2  # the stages of a row, as bits


class Trace(NamedTuple):
    """What a filter notes for each row of a record."""

    log_likelihood: Array  # given the earlier rows
    lost: Array  # members that blew up
    effective_size: Array  # the ESS of an ensemble; NaN from a Gaussian filter
    predicted_mean: Array  # rows × columns, on the Gaussian scale; left out when it has no rows
    predicted_variance: Array
    rank: Array  # of each measurement in a forecast that need not be Gaussian; NaN from any other


def new_trace(model: Model, rows: int, predictions: bool = False) -> Trace:
    """An empty trace for so many rows. It has room for the forecasts only with `predictions`."""
    shape = (rows if predictions else 0, len(model.observations))
    blank = np.full(rows, np.nan)
    return Trace(np.zeros(rows), np.zeros(rows, np.int64), blank, *np.full((3, *shape), np.nan))


def row_loop(forecast: Any, analyse: Any) -> Callable[..., tuple[int, int]]:
    """Compile the loop over rows that calls a filter's `forecast` and `analyse`, as `Filter.sweep` describes.

    Both are compiled functions of (belief, record, trace, row), and return a cause of failure or zero.
    """

    def loop(
        belief: Any, record: DiscretisedRecord, trace: Trace, first: int, last: int, stages: int
    ) -> tuple[int, int]:
        for row in range(first, last):
            cause = forecast(belief, record, trace, row) if stages & FORECAST else 0
            if not cause and stages & ANALYSE:
                cause = analyse(belief, record, trace, row)
            if cause:
                return row, cause
        return last, 0

    return compiled(loop)


class Filter(ABC):
    """The base class of the filters, which take one parameter set at a time.

    A new filter gets a line in `core/registry.py`, after which a study can name it; "auto" does not try it. It has
    `kind` and `title`, any other class attribute below whose default is untrue of it, and the abstract methods.
    `GaussianFilter` and `EnsembleFilter` have all seven of those. It then filters the rows in one of two ways:

    - In NumPy, it overrides `sweep`. An ensemble is moved and observed through `self._paths`.
    - Compiled, it sets `_loop = row_loop(forecast, analyse)`. `forecast` moves the belief to a row's time. `analyse`
      conditions it on the row, and writes `trace.log_likelihood[row]` and, where the trace has room for them, the
      predictions. `__init__(model, spec, lagged)` sets `self._belief`, a named tuple of all the arrays, numbers and
      kernel addresses that those two need, since compiled code cannot allocate. An ensemble's has a field `ensemble`.

    With `lagged`, the belief also covers the state as it was at the last call of `mark`, as a smoother needs.
    """

    kind: ClassVar[str]  # its name in `core/registry.py`
    title: ClassVar[str]  # its name in messages
    is_noisy: ClassVar[bool] = False  # it draws random numbers, for an ensemble whose size can be chosen
    is_unbiased: ClassVar[bool] = False  # for any model, its estimate's mean is the true likelihood
    needs_gaussian_observations: ClassVar[bool] = True
    may_take_two_point: ClassVar[bool] = False  # whether ±√h may stand in for Gaussian increments unasked
    has_row_terms: ClassVar[bool] = True  # its belief at a row has seen no later one
    gives_likelihood: ClassVar[bool] = True  # otherwise it only tracks
    team: Team | None = None  # processes that may share the work of one pass
    _loop: Callable[..., tuple[int, int]]
    _belief: Any = None  # only a compiled filter has one

    def __init__(self, model: Model, spec: Spec, lagged: bool = False) -> None:
        self.model, self.spec, self.lagged = model, spec, lagged

    @cached_property
    def initial(self) -> InitialState:
        """The model's distribution of the initial state."""
        return initial_state(self.model)

    @classmethod
    def check_observations(cls, model: Model) -> None:
        """Refuse a model with an observation law that this filter cannot take."""
        for column, law in model.observations.items():
            name = "censored" if law.censored else law.name
            if cls.needs_gaussian_observations and not law.gaussian:
                raise InputError(
                    f"model.observe.{column} is {name}, but the {cls.kind} filter takes only normal and "
                    'lognormal observations; set filter.kind = "pf"'
                )

    @abstractmethod
    def start(self, parameters: Array, seeds: Array, rows: int) -> None:
        """Set the belief to the initial state. The seeds drive equal shares of the coming `rows` rows, in order."""

    @abstractmethod
    def place(self, mean: Array, covariance: Array) -> None:
        """Replace the belief by this Gaussian. Call it just after `start`."""

    @abstractmethod
    def shift(self, change: Array) -> None:
        """Add a number to each state, and leave the spread as it is."""

    def sweep(
        self, record: DiscretisedRecord, trace: Trace, first: int, last: int, stages: int = FORECAST | ANALYSE
    ) -> tuple[int, int]:
        """Filter the rows from `first` up to `last`. Returns the row reached, and a cause of failure or zero.

        `stages` may limit each row to its forecast or to its analysis.
        """
        outcome = type(self)._loop(self._belief, record, trace, first, last, stages)
        if self.model.code:
            raise_callback_error()
        return outcome

    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """The state's mean and covariance."""

    def marginals(self) -> tuple[Array, Array]:
        """Each state's own mean and variance."""
        mean, covariance = self.moments()
        return mean, covariance.diagonal()

    @abstractmethod
    def mark(self) -> None:
        """Remember the present state as the earlier one of `lag_covariance`."""

    @abstractmethod
    def lag_covariance(self) -> tuple[Array, Array, Array]:
        """The marked state's mean and covariance, and the present state's covariance with it."""

    @abstractmethod
    def sample(self, random: np.random.Generator, count: int) -> Array:
        """Equally weighted draws from the belief: states × count."""
