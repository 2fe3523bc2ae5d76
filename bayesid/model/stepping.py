"""How a model is integrated, as one plain value."""

import math
from dataclasses import dataclass

TOLERANCE, TOLERANCE_WITH_NOISE = 1e-6, 5e-5  # of a relative error
TIGHTENING, TIGHTEST = 16, 1e-12  # by each halving

_DESCRIPTIONS = {
    "euler": "Euler steps",
    "rk4": "RK4 steps",
    "splitting": "splitting steps",
    "adaptive": "adaptive steps",
    "exact": "exact steps",
    "midpoint": "implicit midpoint steps",
    "exponential": "exponential steps",
    "map": "steps of the map",
}


@dataclass(frozen=True)
class Stepping:
    """The integration scheme with its step size or tolerance, and how often those have been refined.

    A study may leave `scheme` and `dt` open, and `integrate/choice.py` then resolves them. With `are_model`, the
    discretised equations are the model itself, and no approximation to it.
    """

    scheme: str | None = None
    dt: float | None = None  # the longest step, before any halving; without one, from row to row
    automatic: bool = True  # the study gave no dt
    are_model: bool = False
    halvings: int = 0
    first_tolerance: float = TOLERANCE
    finest: float | None = None  # steps shrink to this before a row that measures a fast state with noise
    stiff: bool = False  # adaptive steps begin as implicit ones, and take noise as a force
    effort: float = 1.0  # the attempts in one adaptive step, for counting its cost
    keeps_history: bool = False  # of each delayed state, which is then exact

    @property
    def tolerance(self) -> float:
        """The relative tolerance of adaptive steps, after the halvings."""
        return max(self.first_tolerance / TIGHTENING**self.halvings, TIGHTEST)

    @property
    def longest(self) -> float:
        """The longest step before any halving, which is infinite without a `dt`."""
        return self.dt or math.inf

    def describe(self, steps: int) -> str:
        """The steps in words, for a message. `steps` is their number over all records."""
        name = _DESCRIPTIONS[str(self.scheme)]
        if self.scheme == "adaptive":
            noise = f", and noise every {self.dt / 2**self.halvings:.2g} at most" if self.dt else ""
            return f"{'implicit ' * self.stiff}{name} with a tolerance of {self.tolerance:.0e}{noise}"
        return f"{steps:,} {name}"

    def facts(self, steps: int) -> dict[str, object]:
        """The steps as JSON values, for a summary. `dt` is the longest step, if anything but the rows limits it."""
        is_halved = self.scheme != "exact" and self.dt
        return {
            "scheme": self.scheme,
            "automatic": self.automatic,
            "dt": self.longest / 2**self.halvings if is_halved else None,
            "count": steps,
            "halvings": self.halvings,
            "tolerance": self.tolerance if self.scheme == "adaptive" else None,
        }


PROVISIONAL = Stepping("rk4")  # for live data, until there is a gap to choose automatic steps by
