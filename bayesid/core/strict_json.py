"""Results as strict JSON, which has no NaN and no infinity."""

import json
import math
from collections.abc import Mapping
from typing import Any

from bayesid.core.versions import FORMAT_VERSION


def to_json(tree: Mapping[str, Any], versioned: bool = False) -> str:
    """The JSON text of a tree of mappings, sequences and arrays, with null for a number that is not finite.

    What is stored is `versioned`: it begins with the format's version.
    """
    head = {"format_version": FORMAT_VERSION} if versioned else {}
    return json.dumps(_strict({**head, **tree}), indent=2, allow_nan=False) + "\n"


def _strict(value: Any) -> Any:
    """The same tree in plain Python values, with None for each number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
