"""The three exceptions that end a call early, each with its exit status, and helpers for their messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import SequenceMatcher, get_close_matches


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
    for close in get_close_matches(name.lower(), by_lower_case, n=5, cutoff=0.5):
        if _could_be_mistyped(name.lower(), close):
            return f"did you mean '{by_lower_case[close]}'?"
    words = list(by_lower_case.values())
    return f"choose from {', '.join(words[:24])}{', …' * (len(words) > 24)}" if words else "there are none"


def _could_be_mistyped(typed: str, word: str) -> bool:
    """Whether `typed` differs from `word` only by a letter or two, a swap, or an ending.

    Sharing some letters, as `scale` and `source` do, is not enough.
    """
    changes = SequenceMatcher(None, typed, word).get_opcodes()
    slips = sum(max(end - start, last - first) for tag, start, end, first, last in changes if tag != "equal")
    shorter, longer = sorted((typed, word), key=len)
    return (
        slips <= max(len(longer) // 4, 1)
        or (slips == 2 and sorted(typed) == sorted(word))
        or (len(shorter) >= 3 and longer.startswith(shorter))
    )


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before the message of any input error raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
