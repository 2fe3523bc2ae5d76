"""The causes for which a simulation or a filter's pass can end early, each with its words and its remedy.

Compiled code cannot raise an error, so it returns one of these numbers. The likelihood is then −inf.
"""

from typing import Any

from bayesid.compiler.functions import inlined
from bayesid.compiler.lanes import where
from bayesid.core.arrays import Array
from bayesid.integrate.adaptive.history import PIECES
from bayesid.integrate.adaptive.solver import CHATTERING_STATE, FAILURE, FORGETTING_STATE, STALLED_STATE

# Why a pass can end early. Zero is success.
BLEW_UP, ALL_LOST, INVALID_LAW, IMPOSSIBLE, STALLED, CHATTERED, FORGOT = range(1, 8)
CAUSES = {
    BLEW_UP: "the state blew up",
    ALL_LOST: "every member blew up",
    INVALID_LAW: "an observation's distribution had an invalid argument",
    IMPOSSIBLE: "the observation had zero probability",
    STALLED: f"the motion needed over {FAILURE.most_attempts:,} steps between two rows, or switched without end",
    CHATTERED: "an event chattered, happening ever faster",
    FORGOT: f"a delay spanned over {PIECES:,} steps, which is more than its history holds",
}
# The causes for which the integrator gives up, each with the state by which it shows.
INTEGRATOR_FAILURES = {CHATTERED: CHATTERING_STATE, STALLED: STALLED_STATE, FORGOT: FORGETTING_STATE}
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


def cause_of_loss(states: Array) -> int:
    """The cause for which a path has not stayed finite, read from its states."""
    return next((cause for cause, value in INTEGRATOR_FAILURES.items() if (states == value).any()), BLEW_UP)


def explain(cause: int, place: str) -> str:
    """The message for a failure: what happened, where, and the remedy."""
    return f"{CAUSES[cause]} at {place}; {REMEDIES[cause]}"


@inlined
def cause_of(state: Any, otherwise: Any) -> Any:
    """In compiled code, the cause for which a state is lost if its value says so, and `otherwise` if not."""
    otherwise = where(state == FORGETTING_STATE, FORGOT, otherwise)
    return where(state == CHATTERING_STATE, CHATTERED, where(state == STALLED_STATE, STALLED, otherwise))
