"""The three ways a call can end early, each with its exit status."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class BayesidError(Exception):
    """The work could not be done. The message names the cause and a remedy."""

    exit_status = 1


class InputError(BayesidError, ValueError):
    """The study, the data or an argument is wrong."""

    exit_status = 2


class Stopped(BayesidError):
    """A run was asked to stop. The same call resumes it."""

    exit_status = 75


def nearest(name: str, valid: Iterable[str]) -> str:
    """A hint that names the valid word closest to `name`, or else lists them."""
    by_lower_case = {word.lower(): word for word in valid}
    if close := get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.5):
        return f"did you mean '{by_lower_case[close[0]]}'?"
    words = list(by_lower_case.values())
    return f"choose from {', '.join(words[:24])}{', …' * (len(words) > 24)}" if words else "there are none"


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before the message of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
