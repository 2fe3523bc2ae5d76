"""A candidate: something that a model may lack, as edits to its study's text and priors for their new unknowns."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from bayesid.criticism.policy import SELECTION
from bayesid.model.notation.families import FAMILIES
from bayesid.model.notation.formula import NAME
from bayesid.study import Study

Key = tuple[str, ...]  # within [model]
Edit = Callable[[Any], Any]  # from a key's value, or None, to its new one. None leaves it out

LOCATIONS, SCALES = ("mean", "mu", "loc"), ("sd", "sigma", "scale")


@dataclass(frozen=True)
class Candidate:
    """One thing that a model may lack.

    A *term* has one unknown, with a normal prior of the sd `size`, and is absent where that is zero. So its score
    can be tested. Whenever a term is fitted, so are its `kin`.
    """

    words: str
    edits: Sequence[tuple[Key, Edit]]
    priors: dict[str, str]
    size: float = 0.0
    kin: Sequence["Candidate"] = ()
    starts: dict[str, float] = field(default_factory=dict)  # otherwise the best of some draws from the priors
    # Against it beforehand: as many as its priors were picked from by the record, or more for a last resort.
    odds: float = 1.0
    is_positive: bool = False  # a term that would make no sense below zero

    @classmethod
    def term(
        cls, words: str, edits: Sequence[tuple[Key, Edit]], name: str, size: float, **others: Any
    ) -> "Candidate":
        return cls(words, edits, {name: f"normal(0, {size:.2g})"}, float(f"{size:.2g}"), **others)

    def resized(self, size: float, odds: float) -> "Candidate":
        """A term with another prior, and further odds against it."""
        like = self.term(self.words, self.edits, next(iter(self.priors)), size)
        return replace(self, priors=like.priors, size=like.size, odds=self.odds * odds)

    def around(self, estimates: dict[str, tuple[float, float]]) -> "Candidate":
        """With each log-uniform prior cut down to a wide range about its unknown's value and sd.

        The far ends would cost a run's search much time: a large, slow coloured error is an offset, for one.
        """
        priors = dict(self.priors)
        for name, (family, ends) in ((name, call_of(text)) for name, text in self.priors.items()):
            if family == "loguniform":
                (value, sd), (low, high) = estimates[name], map(float, ends.values())
                factor = SELECTION.room * math.exp(min(SELECTION.reach * sd / value, 100.0))
                priors[name] = f"loguniform({max(low, value / factor):.2g}, {min(high, value * factor):.2g})"
        return replace(self, priors=priors)


def changes_for(study: Study, candidates: Iterable[Candidate]) -> dict[str, Any]:
    """The dotted keys and values, as `--set` takes them, that add these candidates to a study."""
    model, changed, priors = study.settings.model.model_dump(), dict[Key, Any](), dict[str, str]()
    for candidate in candidates:
        priors |= {f"parameters.{name}": prior for name, prior in candidate.priors.items()}
        for key, edit in candidate.edits:
            table: Any = model
            for part in key[:-1]:
                table = table.get(part) if isinstance(table, dict) else None
            if isinstance(table, dict) and (value := edit(table.get(key[-1]))) is not None:
                table[key[-1]] = changed[key] = value
    dotted = {key: ".".join(part if NAME.fullmatch(part) else f'"{part}"' for part in key) for key in changed}
    return {f"model.{dotted[key]}": value for key, value in changed.items()} | priors


def amended(study: Study, changes: dict[str, Any]) -> Study:
    """The study with such changes, over the records that it has read already."""
    return Study(study, data=list(study.records), set=changes)


def setting(value: Any) -> Edit:
    """The edit that gives a key this value."""
    return lambda old: value


def plus(term: str) -> Edit:
    """The edit that adds a term, given with its sign, to a formula or to the centre of a distribution."""

    def add(text: Any) -> str:
        if text is None or str(text).strip() in ("0", "0.0"):
            return term.removeprefix("+ ").replace("- ", "-", term.startswith("- "))
        return on_argument(text, LOCATIONS, add) or f"{text} {term}"

    return add


def renaming(old: str, new: str) -> Edit:
    """The edit that puts one name in the place of another."""
    return lambda text: re.sub(rf"(?<![\w.]){old}(?!\w|\s*[(=])", new, str(text))


def on_argument(text: Any, names: Sequence[str], edit: Edit) -> str | None:
    """A distribution's text with one of these arguments edited. None if it is no distribution, or has none of them."""
    family, arguments = call_of(text)
    if family == "censored" and (inner := on_argument(arguments["law"], names, edit)):
        return f"censored({inner}, {arguments['low']}, {arguments['high']})"
    if family not in FAMILIES or FAMILIES[family].discrete or arguments.keys().isdisjoint(names):
        return None
    parts = (
        f"{name}={own}" if name in ("lower", "upper") else edit(own) if name in names else own
        for name, own in arguments.items()
    )
    return f"{family}({', '.join(parts)})"


def call_of(text: Any) -> tuple[str, dict[str, str]]:
    """A distribution's name, and the text of each of its arguments in their order. A formula has neither."""
    found = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", str(text), re.DOTALL)
    if not found or found[1] not in (*FAMILIES, "censored"):
        return "", {}
    pieces, depth = [""], 0
    for character in found[2]:
        depth += (character in "([") - (character in ")]")
        pieces += [""] * (is_comma := character == "," and not depth)
        pieces[-1] += character * (not is_comma)
    expected = FAMILIES[found[1]].arguments if found[1] in FAMILIES else ("law", "low", "high")
    arguments = dict.fromkeys(expected, "")
    for place, piece in enumerate(filter(str.strip, pieces)):
        keyword = re.match(r"\s*(\w+)\s*=(.*)", piece, re.DOTALL)
        arguments[keyword[1] if keyword else expected[place]] = (keyword[2] if keyword else piece).strip()
    return found[1], arguments
