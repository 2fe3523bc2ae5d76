"""What the filters for many states have in common."""

from typing import Any, NoReturn

from bayesid.core.errors import InputError
from bayesid.likelihood.filters.base import Filter
from bayesid.model.stencils import StencilModel


class LargeFilter(Filter):
    """A filter that gives each state's own mean and variance, and no covariance of them all.

    Its forecast of a column in the trace is given the earlier rows and the earlier columns of its own row. So the
    innovations are independent from sensor to sensor too, and can be tested together.
    """

    model: StencilModel

    def _needs_a_covariance(self, *arguments: Any) -> NoReturn:
        raise InputError(
            "a start in the middle of a record needs a covariance of all the states, which a model of so many does "
            "not keep; let --warm begin at the record's first row"
        )

    place = shift = moments = mark = lag_covariance = _needs_a_covariance  # type: ignore[assignment]
