"""What every filter is.

A filter carries a *belief* about the state. For each row of a record it *forecasts* the belief to
the row's time and then *analyses*: it scores the measurement against the forecast, and conditions
on it. The scores add up to the log-likelihood, log p(d₁…dₙ) = Σ log p(dⱼ | d₁…dⱼ₋₁).

A new filter writes those two compiled functions and joins them with `row_loop`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayesid.compiler.cache import compiled, inlined
from bayesid.compiler.lanes import where
from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.settings import FilterSettings
from bayesid.integrate.adaptive.history import PIECES
from bayesid.integrate.adaptive.solver import CHATTERING_STATE, FORGETTING_STATE, MOST_ATTEMPTS, STALLED_STATE
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.kernels.callbacks import raise_callback_error
from bayesid.model.equations import Model
from bayesid.model.initial import InitialState

FORECAST, ANALYSE = 1, 2

# Why a pass can end early. Zero is success.
BLEW_UP, ALL_LOST, INVALID_LAW, IMPOSSIBLE, STALLED, CHATTERED, FORGOT = range(1, 8)
CAUSES = {
    BLEW_UP: "the state blew up",
    ALL_LOST: "every member blew up",
    INVALID_LAW: "an observation's distribution had an invalid argument",
    IMPOSSIBLE: "the observation had zero probability",
    STALLED: f"the motion needed over {MOST_ATTEMPTS:,} steps between two rows, or switched without end",
    CHATTERED: "an event chattered, happening ever faster",
    FORGOT: f"a delay spanned over {PIECES:,} steps, which is more than its history holds",
}
# The causes for which the integrator gives up, each with the state by which it shows.
UNFOLLOWED = {CHATTERED: CHATTERING_STATE, STALLED: STALLED_STATE, FORGOT: FORGETTING_STATE}
_STEADY_THE_MODEL = (
    "remove or lower any model.dt, or narrow the priors and the initial state to where the model is stable"
)
REMEDIES = {
    BLEW_UP: _STEADY_THE_MODEL,
    ALL_LOST: f"raise filter.members, {_STEADY_THE_MODEL}",
    INVALID_LAW: "keep scales, and whatever goes into a log or a root, positive with lower=0 in the priors",
    IMPOSSIBLE: "widen the distribution in model.observe, check its arguments, or raise filter.members",
    STALLED: "narrow the priors, or smooth the switch, as tanh(x / small) does for sign(x)",
    CHATTERED: "end the record before the motion comes to rest, or let the event set a state that holds it at rest",
    FORGOT: "narrow the lag's prior, or keep fewer of the rows",
}


class Trace(NamedTuple):
    """What a filter notes for each row."""

    log_likelihood: Array
    lost: Array  # members that blew up
    effective_size: Array
    predicted_mean: Array  # rows × columns, on the Gaussian scale; left out when it has no rows
    predicted_variance: Array
    rank: Array  # of each measurement in a forecast that need not be Gaussian; NaN from any other


def new_trace(model: Model, rows: int, predictions: bool = False) -> Trace:
    shape = (rows if predictions else 0, len(model.observations))
    blank = np.full(rows, np.nan)
    return Trace(np.zeros(rows), np.zeros(rows, np.int64), blank, *np.full((3, *shape), np.nan))


def cause_of_loss(states: Array) -> int:
    """For a path that has not stayed finite."""
    return next((cause for cause, value in UNFOLLOWED.items() if (states == value).any()), BLEW_UP)


def explain(cause: int, place: str) -> str:
    return f"{CAUSES[cause]} at {place}; {REMEDIES[cause]}"


@inlined
def cause_of(state: Any, otherwise: Any) -> Any:
    """Why a state is lost, if its value says so."""
    otherwise = where(state == FORGETTING_STATE, FORGOT, otherwise)
    return where(state == CHATTERING_STATE, CHATTERED, where(state == STALLED_STATE, STALLED, otherwise))


def row_loop(forecast: Any, analyse: Any) -> Callable[..., tuple[int, int]]:
    """Join two functions of (belief, course, trace, row), each returning a cause of failure or zero."""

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

    loop.__qualname__ = f"{forecast.__module__}.loop".replace(".", "_")
    return compiled(loop)


class Filter(ABC):
    """With `lagged`, the belief also covers the state as it was at the last call of `mark`."""

    kind: ClassVar[str]
    needs_gaussian_observations: ClassVar[bool] = True

    _loop: Callable[..., tuple[int, int]]
    _belief: Any

    def __init__(self, model: Model, settings: FilterSettings, lagged: bool = False) -> None:
        self.model, self.settings, self.lagged = model, settings, lagged
        self.initial = InitialState(model)

    @classmethod
    def check_observations(cls, model: Model) -> None:
        for column, law in model.observations.items():
            name = "censored" if law.censored else law.name
            if cls.needs_gaussian_observations and not law.gaussian:
                raise InputError(
                    f"model.observe.{column} is {name}, but the {cls.kind} filter takes only normal and "
                    'lognormal observations; set filter.kind = "pf"'
                )

    @abstractmethod
    def start(self, parameters: Array, seeds: Array, rows: int) -> None:
        """Believe the initial state. The seeds drive equal shares of the coming `rows` rows, in order."""

    @abstractmethod
    def place(self, mean: Array, covariance: Array) -> None:
        """Just after `start`, believe this Gaussian instead."""

    @abstractmethod
    def shift(self, change: Array) -> None:
        """Add a number to each state, and leave the spread as it is."""

    def sweep(
        self, record: DiscretisedRecord, trace: Trace, first: int, last: int, stages: int = FORECAST | ANALYSE
    ) -> tuple[int, int]:
        """Filter the rows from `first` up to `last`. Returns the row reached, and a cause or zero."""
        outcome = type(self)._loop(self._belief, record, trace, first, last, stages)
        if self.model.python:
            raise_callback_error()
        return outcome

    @abstractmethod
    def moments(self) -> tuple[Array, Array]:
        """The state's mean and covariance."""

    @abstractmethod
    def mark(self) -> None:
        """Remember the present state as the earlier one of `lag_covariance`."""

    @abstractmethod
    def lag_covariance(self) -> tuple[Array, Array, Array]:
        """The marked state's mean and covariance, and the present state's covariance with it."""

    @abstractmethod
    def sample(self, random: np.random.Generator, count: int) -> Array:
        """Equally weighted draws from the belief: states × count."""
