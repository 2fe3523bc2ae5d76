"""A fitted study as a prediction changes it: other keys, another load or start, and formulas to follow."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bayesid.core.errors import InputError, located, nearest
from bayesid.core.settings import Formula, replaces_code
from bayesid.likelihood.choice import first_spec, for_forecasts
from bayesid.likelihood.spec import Spec
from bayesid.model.initial import STATIONARY
from bayesid.model.notation.formula import COMPARISON, NAME, free_names, parse_formula
from bayesid.model.notation.printing import value_of
from bayesid.results.checks.forecasts import forecasting_filter
from bayesid.results.result import Result
from bayesid.study import Study

STARTS = ("initial", "end", "rest", STATIONARY)


def changed_study(result: Result, changes: Mapping[str, Any]) -> tuple[Study, Spec, list[str]]:
    """The run's study with `changes`, the filter that warms its state, and any caution.

    A change to something that the draws rest on, such as a prior or the records, is refused.
    """
    fitted, spec = result.study, forecasting_filter(result)
    if not changes:
        return fitted, spec, []
    study = Study(fitted, data=list(fitted.records), set=changes)
    if not any(map(replaces_code, changes)):
        result.check_code(study)
    before, after = fitted.settings, study.settings
    unknown = study.parameters.alone.unknown
    needs_a_run = {
        "the sampler": after.sampler != before.sampler,
        "the records or their columns": study.reads_other_records_than(fitted),
        "a prior": any(after.parameters[name] != before.parameters.get(name) for name in unknown),
    }
    for what, is_changed in needs_a_run.items():
        if is_changed:
            raise InputError(f"--set would change {what}, which the draws rest on; for that, make a new run")
    if (after.model, after.filter) != (
        before.model,
        before.filter,
    ) or study.model.deterministic != fitted.model.deterministic:
        spec = for_forecasts(first_spec(study, increments="gaussian"))
    keys = keys_of_the_equations(changes)
    caution = f"the draws were fitted without the change to {', '.join(keys)}, which holds from the first row"
    return study, spec, [caution] * bool(keys)


def keys_of_the_equations(changes: Mapping[str, Any]) -> list[str]:
    return [key for key in changes if key.startswith(("model", "parameters"))]


def with_load_and_start(
    study: Study, load: Mapping[str, Any], start: str | Mapping[str, Formula] | None, has_data: bool
) -> Study:
    """The study with new entries for some inputs, and with its initial state as `start` says."""
    given, changes = study.settings.model, dict[str, Any]()
    for name, entry in load.items():
        if name not in given.inputs:
            hint = (
                nearest(name, given.inputs) if given.inputs else "add a force with --set model.drift.STATE=…"
            )
            raise InputError(f"--load {name}: that is not in [model.inputs]; {hint}")
        if callable(entry):
            raise InputError(
                f"the load {name} is a function; give a formula as text, or its values as a column of data"
            )
        is_column = (
            has_data and isinstance(entry, str) and NAME.fullmatch(entry) and entry not in study.model.scope
        )
        between = getattr(given.inputs[name], "between", "cubic")
        changes[f"model.inputs.{name}"] = {"column": entry, "between": between} if is_column else entry
    if isinstance(start, str) and start not in STARTS:
        raise InputError(f"--start is {start!r}; {nearest(start, STARTS)}, or give values as in --start u=0")
    if start not in (None, "initial") and (
        given.program or given.fmu or (start == "end" and study.model.program)
    ):
        raise InputError(
            "a solver begins from its own initial state, which --start cannot set; leave that out"
        )
    if start not in (None, "initial", "end"):
        own = [name for name in study.model.state_names if name in study.model.scope]
        table = dict.fromkeys(own, STATIONARY) if isinstance(given.initial, str) else given.initial
        if isinstance(start, Mapping):
            changes["model.initial"] = {**table, **start}
        elif start == "rest":
            changes["model.initial"] = dict.fromkeys(table, 0.0)
        elif not isinstance(given.initial, str):  # a structure's states need not be in the table
            changes["model.initial"] = dict.fromkeys(own if given.structure else table, STATIONARY)
    return Study(study, data=list(study.records), set=changes) if changes else study


def states_of_the_load(study: Study, load: Mapping[str, Any]) -> set[str]:
    """The names of the random processes in a new load. They start afresh, whatever a filter has found."""
    used = {symbol.name for name in load for symbol in study.model.scope[name].free_symbols}
    return used & {*study.model.state_names}


class Condition(NamedTuple):
    """A limit: `formula` is above `level` if `sign` is 1, and below it if that is −1."""

    text: str
    formula: str
    sign: int
    level: float
    is_strict: bool  # so that to reach the level is not to pass it

    @classmethod
    def of(cls, text: str) -> "Condition":
        """A comparison of two formulas. Unless one is a number, the limit is on their difference."""
        sides = [side.strip() for side in COMPARISON.split(text)] if isinstance(text, str) else []
        if len(sides) != 3 or not all(sides):
            raise InputError(
                f'--limit is {text!r}; give one comparison with < or >, in quotes, as in "abs(u) > 2"'
            )
        (left, relation, right), text = sides, " ".join(sides)
        sign, is_strict = -1 if relation[0] in "<≤" else 1, relation in ("<", ">")
        for formula, number, side in ((left, right, sign), (right, left, -sign)):
            if not free_names(number):
                with located("--limit"):
                    return cls(text, formula, side, value_of(parse_formula(number, {})), is_strict)
        return cls(text, f"{left} - ({right})", sign, 0.0, is_strict)


def named_formulas(
    of: str | Sequence[str] | Mapping[str, str], condition: Condition | None
) -> dict[str, str]:
    """The formulas to follow, by name, with that of any limit. One without a name goes by its text."""
    texts = dict(of) if isinstance(of, Mapping) else {}
    for text in () if isinstance(of, Mapping) else [of] if isinstance(of, str) else of:
        name, equals, formula = str(text).partition("=")
        texts[name.strip()] = formula if equals else name
    texts = {name: str(text).strip() for name, text in texts.items()}
    if not all((*texts, *texts.values())):
        raise InputError("--of is empty; give a state, a formula, or NAME=FORMULA")
    if condition and condition.formula not in (*texts, *texts.values()):
        texts[condition.formula] = condition.formula
    return texts


def with_formulas(study: Study, texts: Mapping[str, str]) -> tuple[Study, dict[str, str]]:
    """The study with a further observed column for each formula, and those columns by the formulas' names.

    As the centre of an observation, a formula may use all that the study's own do, in any kind of model.
    """
    columns = {name: f"formula_{number}_" for number, name in enumerate(texts)}
    changes = {f"model.observe.{columns[name]}": f"normal({text}, 1)" for name, text in texts.items()}
    try:
        return Study(study, data=list(study.records), set=changes) if changes else study, columns
    except InputError as error:
        place, _, cause = str(error).partition(": ")
        for name in (name for name, column in columns.items() if column in place):
            raise InputError(f"the formula {texts[name]}: {cause}") from None
        raise
