"""Matching a study's names with an FMU's, and rewriting a study whose FMU gives a drift as one whose model is code."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.core.errors import InputError, located, nearest
from bayesid.core.settings import Formula, MeasuredInput, ModelSettings, Settings
from bayesid.model.fmu import Fmu
from bayesid.model.initial import STATIONARY
from bayesid.model.notation.families import FAMILIES
from bayesid.model.notation.formula import free_names, names_in
from bayesid.model.notation.functions import Process
from bayesid.model.parameters import Parameters
from bayesid.model.scope import names_behind

PROBES = 3  # states at which an output is compared with each state


def gives_a_drift(given: ModelSettings) -> bool:
    """Whether the motion is random, so that a filter must follow the FMU's states."""
    assert given.fmu
    if given.diffusion or isinstance(given.initial, str):
        return True
    driving = [*given.inputs.values(), *given.fmu.set.values()]
    has_noise = any(
        names_in(one) & Process.ARGUMENTS.keys() if isinstance(one, str) else getattr(one, "noise", None)
        for one in driving
    )
    return has_noise or any(names_in(text) & {*FAMILIES, STATIONARY} for text in given.initial.values())


def assignments(study: Settings, parameters: Parameters, fmu: Fmu) -> dict[str, Formula]:
    """A formula for each of the FMU's variables that the study sets: by having its name, or in `set` or `initial`."""
    given = study.model
    assert given.fmu
    starts = {} if gives_a_drift(given) or isinstance(given.initial, str) else given.initial
    named = {**{given.fmu.get.get(name, name): text for name, text in starts.items()}, **given.fmu.set}
    for name in (name for name in named if not fmu.can_set(fmu.variable(name).name)):
        raise InputError(f"the FMU works '{name}' out itself; set the parameter that it takes it from")
    # A name that reaches nothing would leave the FMU at its own value, with no word.
    tables = [named, given.observe, given.define, given.inputs, given.initial, given.diffusion, given.bounds]
    used = _names_within(
        [*tables, study.parameters, study.derived, *(data.parameters for data in study.data)]
    )
    for name in (*given.inputs, *given.define, *map(str, parameters.known)):
        if not (fmu.can_set(name) or name in used):
            hint = nearest(name, filter(fmu.can_set, fmu.variables))
            raise InputError(
                f"nothing uses {name}, and the FMU has no such name to set ({hint}); use model.fmu.set"
            )
    own = (*parameters.names, *given.define, *given.inputs)
    return {**{name: name for name in own if fmu.can_set(name)}, **named}


def _names_within(entry: Any) -> set[str]:
    """The names in a formula, or in all the formulas of a list, a table or a measured input."""
    if isinstance(entry, MeasuredInput):
        return _names_within(entry.noise)
    if isinstance(entry, list | dict):
        return set().union(*map(_names_within, entry.values() if isinstance(entry, dict) else entry))
    return free_names(entry) if isinstance(entry, str) else set()


def as_a_drift(study: Settings, parameters: Parameters, folder: Path) -> ModelSettings:
    """The tables as `programs/fmu_drift.py` takes them.

    [model.initial] has every state of the FMU in order, and then each output that is observed and is no state. `get`
    has the FMU's name for each of those, and `set` the name in [model.define] for each variable that is set.
    """
    given, table = study.model, study.model.fmu
    assert table
    with located("model.fmu"):
        fmu = Fmu(folder / Path(table.file).expanduser())
        _check_has_a_drift(fmu)
        values = assignments(study, parameters, fmu)
        written = [
            *given.diffusion,
            *(() if isinstance(given.initial, str) else given.initial),
            *given.bounds,
        ]
        known = {*parameters.names, *given.inputs, *given.define, "t"}
        texts = [*given.observe.values(), *given.define.values()]
        used = [*written, *sorted(set().union(*map(free_names, texts)) - known)]
        variables = {name: fmu.variable(table.get.get(name, name)).name for name in used}
        held = {name for name, one in given.inputs.items() if getattr(one, "between", "") == "hold"}
        jumping = [name for name, text in values.items() if names_behind([text], given) & held]
        starts, copies = _probed(fmu, values, list(variables.values()), jumping)
        for name in (name for name in written if variables[name] not in copies):
            raise InputError(
                f"'{name}' is no state of the FMU; {nearest(name, [one.name for one in fmu.states])}"
            )
    # Each state goes by the first name that the study has for it, and any further one is a definition.
    names, define = [f"state_{place + 1}" for place in range(len(starts))], dict(given.define)
    for name, variable in reversed(variables.items()):
        if variable in copies:
            names[copies[variable]] = name
    define |= {
        name: names[copies[one]] for name, one in variables.items() if one in copies and name not in names
    }
    initial = dict(_initial(given, names, starts, fmu))
    outputs = {name: variable for name, variable in variables.items() if variable not in copies}
    define |= {f"fmu_value_{number}": text for number, text in enumerate(values.values())}
    table = table.but(
        set={name: f"fmu_value_{number}" for number, name in enumerate(values)},
        get={**{name: state.name for name, state in zip(names, fmu.states, strict=True)}, **outputs},
    )
    return given.but(fmu=table, define=define, initial=initial | dict.fromkeys(outputs, 0.0))


def _check_has_a_drift(fmu: Fmu) -> None:
    without = "remove the process noise and any random start, so that it gives whole responses"
    if not fmu.description.modelExchange:
        raise InputError(
            f"{fmu.path.name} is for co-simulation alone; export it for model exchange, or {without}"
        )
    if fmu.description.numberOfEventIndicators:
        raise InputError(
            f"{fmu.path.name} has events, which a filter cannot follow; smooth them, or {without}"
        )
    if not fmu.states or any(state.name not in fmu.variables for state in fmu.states):
        raise InputError(f"the states of {fmu.path.name} must be scalars; export it so, or {without}")


def _initial(
    given: ModelSettings, names: list[str], starts: list[float], fmu: Fmu
) -> Iterator[tuple[str, Formula]]:
    """Each state's initial value: the study's, or else the FMU's own if that is the same whatever is set."""
    for name, start, state in zip(names, starts, fmu.states, strict=True):
        text = STATIONARY if isinstance(given.initial, str) else given.initial.get(name, start)
        if isinstance(text, float) and math.isnan(text):
            raise InputError(
                f"the FMU works out the start of '{state.name}' from what the study sets; give it in [model.initial], "
                "under a name from model.fmu.get if its own is no symbol"
            )
        yield name, text


def _probed(
    fmu: Fmu, values: dict[str, Formula], wanted: list[str], jumping: list[str]
) -> tuple[list[float], dict[str, int]]:
    """The FMU's initial state, with NaN where it varies with the `values`; and which `wanted` variables are states.

    Exporters often give a state a second variable as an output, which only its values show. An output is worked out as
    a step ends, and so before the inputs that are `jumping` at a row have jumped. One that follows them is refused.
    """
    random, instance = np.random.default_rng(0), fmu.instance("ModelExchange")
    starts, states, found = [], [], []
    for probe in range(PROBES):
        own = {
            name: fmu.variables[name] for name in values if fmu.variables[name].type in ("Real", "Float64")
        }
        changed = {
            name: float(one.start or 0) * (1 + 1e-6 * probe) + 1e-12 * probe for name, one in own.items()
        }
        try:
            if math.isfinite(fmu.enter_continuous_time(instance, changed, 0.0)):
                raise InputError(
                    f"{fmu.path.name} has time events, which a filter cannot follow; give it an input in their "
                    "place, or remove the process noise"
                )
            starts.append(start := np.array(fmu.get(instance, [state.name for state in fmu.states])))
            states.append(state := start + 0.01 * (np.abs(start) + 0.01) * random.random(len(start)))
            instance.setContinuousStates(np.ctypeslib.as_ctypes(state), len(state))
            found.append(fmu.get(instance, wanted))
            fmu.set(instance, {name: changed[name] + 1 for name in jumping if name in changed})
            for name, before, after in zip(wanted, found[-1], fmu.get(instance, wanted), strict=True):
                if abs(after - before) > 0:
                    raise InputError(
                        f"'{name}' follows a held input at once, which a filter would see a row late; observe a "
                        'formula of the states and the input in its place, or let the input be "linear"'
                    )
            instance.reset()
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{fmu.path.name} fails at its own start values ({error}); mend those") from None
    instance.freeInstance()
    is_copy = (np.array(found)[:, :, None] == np.array(states)[:, None]).all(axis=0)
    copies = {name: int(row.argmax()) for name, row in zip(wanted, is_copy, strict=True) if row.any()}
    return np.where(np.ptp(starts, axis=0) == 0, starts[0], np.nan).tolist(), copies
