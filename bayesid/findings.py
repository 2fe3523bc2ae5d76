"""What a check has to say."""

from typing import NamedTuple

PROBLEM = "problem"  # the answer is not to be trusted
CAUTION = "caution"  # worth knowing, but no fault was shown
PASSED = "passed"


class Finding(NamedTuple):
    topic: str
    level: str
    text: str  # unless passed, it names the setting to change
