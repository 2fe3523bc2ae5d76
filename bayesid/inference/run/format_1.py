"""Readers for the files of format 1, which convert each stored tree to the present format."""

from typing import Any

from bayesid.core.findings import CAUTION, PROBLEM, TOPICS, Finding

# Format 1 kept a run's warnings as text alone, and these were all that it had.
_WARNINGS = {
    "halving the step": ("step", PROBLEM),
    "the starts found": ("modes", CAUTION),
    "screening is off": ("screening", CAUTION),
    "the log-likelihood is noisy": ("noise", CAUTION),
}


def _move(tuning: dict[str, Any]) -> str:
    """The stored name of the one move that a run of format 1 had."""
    return "cube" if tuning["proposal"] == "uniform" else "walk"


def plan(tree: dict[str, Any]) -> dict[str, Any]:
    """A plan of format 1, as `Plan.from_tree` reads it."""
    old = tree["tuning"]
    tuning = {key: old[key] for key in ("shape", "kind", "jump_share", "screening", "stretches")}
    tuning |= {
        "moves": [_move(old)],
        "attainable": old["acceptance"] / (0.4 if _move(old) == "cube" else 0.3),
    }
    findings = [
        Finding(*meaning, text[0].upper() + text[1:]).to_tree()
        for text in tree["warnings"]
        for start, meaning in _WARNINGS.items()
        if text.startswith(start)
    ]
    return {"filter": tree["filter"], "tuning": tuning, "noise": tree["noise"], "findings": findings}


def checkpoint(header: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint's header of format 1, as `Checkpoints.load` reads it."""
    move = _move(header["plan"]["tuning"])
    chains = [
        {key: value for key, value in chain.items() if key != "log_scale"}
        | {"log_scales": {move: chain["log_scale"]}}
        for chain in header["chains"]
    ]
    return {**header, "plan": plan(header["plan"]), "chains": chains}


def check(outcome: dict[str, Any]) -> dict[str, Any]:
    """The outcome of `check` in format 1, converted. A finding had only a topic, so it gets that topic's first kind."""
    kinds = {topic: kind for kind, topic in reversed(TOPICS.items())}
    checks = [Finding(kinds[one["topic"]], one["level"], one["text"]).to_tree() for one in outcome["checks"]]
    return {**outcome, "checks": checks}
