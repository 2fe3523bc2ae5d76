"""One run of each kind of solver, in a fresh folder, and the reading of what it leaves there."""

import contextlib
import re
import shutil
import signal
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, nearest
from bayesid.data.reading import read_table
from bayesid.data.record import Record
from bayesid.data.times import times_of
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.choice import choose_stepping
from bayesid.integrate.grid.pieces import Clock
from bayesid.integrate.kernels.callbacks import Parameters
from bayesid.integrate.paths import Paths
from bayesid.integrate.time_grids import time_grids
from bayesid.model.equations import Model
from bayesid.model.fmu import Fmu
from bayesid.model.notation.printing import numeric
from bayesid.model.program import SOLVER_OUTPUT, Command, filled_in
from bayesid.model.program_kinds import Simulation
from bayesid.programs.fmu_response import fmu_response
from bayesid.programs.process import run_command, run_function
from bayesid.programs.request import CRASHED, NO_OUTPUT, UNREADABLE, Failure, Request, Response, of_the_record

RESPONSE_FILE = "response.npz"  # where any solver but a command leaves its response
LAST_LINES, LAST_BYTES = 3, 400  # of a failed solver's messages, that are quoted


def solve(model: Model, request: Request, folder: Path, limit: float) -> int | None:
    """Run the model's solver in an empty folder. Gives its exit status, or None if it took over `limit` seconds."""
    program = model.program
    assert program
    solver, record = program.solver, request.record
    values = numeric(list(program.arguments.values()), model.parameters)(request.parameters)
    arguments = dict(zip(program.arguments, map(float, values), strict=True))

    def inputs(times: Array) -> dict[str, Array]:
        formulas = list(program.inputs.values())
        found = Clock(model, record).at_times(formulas, request.parameters, times) if formulas else ()
        return dict(zip(program.inputs, found, strict=True))

    def saving(respond: Callable[[], Response], file: Path = Path(RESPONSE_FILE)) -> Callable[[], None]:
        return lambda: np.savez(file, time=(found := respond()).time, values=found.values)

    if isinstance(solver, Command):
        named = {**of_the_record(record), **arguments}
        _prepare(solver, folder, named, {"time": (times := _times_of(record)), **inputs(times)})
        return run_command([filled_in(word, named) for word in solver.words], folder, limit)
    if isinstance(solver, Simulation):
        saving(lambda: _simulated(solver.model, model, request), folder / RESPONSE_FILE)()
        return 0
    if isinstance(solver, Fmu):
        solver.unpacked()
        return run_function(saving(lambda: fmu_response(model, request, arguments)), folder, limit)
    times = _times_of(record)
    given = Parameters({"label": of_the_record(record)["label"], **arguments, **inputs(times)})
    return run_function(saving(lambda: _called(model, times, given)), folder, limit)


def read_response(model: Model, folder: Path) -> Response | Failure:
    """What a solver that has ended well has left in its folder."""
    program = model.program
    assert program
    keys = program.solver.output if isinstance(program.solver, Command) else None
    if not (path := folder / str(keys.file if keys else RESPONSE_FILE)).is_file() or not path.stat().st_size:
        return Failure(
            NO_OUTPUT, "; ".join(filter(None, [f"{path.name} is missing or empty", last_lines(folder)]))
        )
    if not keys:
        with np.load(path) as archive:
            return Response(archive["time"], archive["values"])
    columns = [output.name for output in program.outputs]
    try:
        wanted = list(dict.fromkeys([*filter(None, [keys.time]), *columns]))
        table = read_table(path, wanted, keys).parts()[""]
        values = [table.in_units(column, table.numbers(column)) for column in columns]
        return Response(times_of(table).values, np.column_stack(values))
    except InputError as error:
        told = str(error).replace(", or split them by data.by", "").replace("[data]", "output")
        return Failure(UNREADABLE, re.sub(r"\bdata\.(?=[a-z_]{4,}\b)", "output.", told))


def crash(status: int, folder: Path) -> Failure:
    """The failure of a solver that exited with a status other than zero."""
    is_a_signal = -status in signal.Signals._value2member_map_
    how = f"by {signal.Signals(-status).name}" if is_a_signal else f"with status {status}"
    return Failure(CRASHED, ": ".join(filter(None, [how, last_lines(folder)])))


def last_lines(folder: Path) -> str:
    """The end of what a solver printed as errors, or failing that, of its output. A traceback is cut to its error."""
    for path in (folder / name for name in reversed(SOLVER_OUTPUT)):
        if path.is_file():
            with path.open("rb") as file:
                file.seek(max(path.stat().st_size - LAST_BYTES, 0))
                lines = file.read().decode(errors="replace").splitlines()
            if frames := [number for number, line in enumerate(lines) if '", line ' in line]:
                lines = [line for line in lines[frames[-1] + 1 :] if not line.startswith(" ")]
            if words := ["".join(filter(str.isprintable, line)).strip() for line in lines if line.strip()]:
                return " / ".join(words[-LAST_LINES:])
    return ""


def _times_of(record: Record) -> Array:
    """The start, the rows' times, and those of any input that was logged apart."""
    times = np.unique(
        np.concatenate([[record.start], record.time, *(log.time for log in record.logged.values())])
    )
    return times[(times >= record.start) & (times <= record.time[-1])]


def _prepare(command: Command, folder: Path, values: Mapping[str, Any], inputs: dict[str, Array]) -> None:
    """Put a command's files into its folder: the copies, the templates as filled in, and the table of any inputs."""
    command.check_unchanged()
    for name in (*command.files, *command.templates, command.inputs_file):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
    for name, path in command.files.items():
        shutil.copy(path, folder / name)
    as_bytes = {name: x.encode().decode("latin-1") if isinstance(x, str) else x for name, x in values.items()}
    as_bytes = {name.encode().decode("latin-1"): value for name, value in as_bytes.items()}
    for name, (path, text) in command.templates.items():
        (folder / name).write_bytes(filled_in(text, as_bytes).encode("latin-1"))
        shutil.copymode(path, folder / name)
    if len(inputs) > 1:
        rows = (",".join(map(repr, row)) for row in np.column_stack(list(inputs.values())).tolist())
        (folder / command.inputs_file).write_text("\n".join([",".join(inputs), *rows, ""]), "utf-8")


def _called(model: Model, times: Array, given: Parameters) -> Response:
    """The response that a Python function returns: a column for each output, at `times` or at its own "time"."""
    program = model.program
    assert program
    with _explaining_what_is_withheld(model):
        found = program.solver(times.copy(), given)
    names = [output.name for output in program.outputs]
    if found is None:
        raise InputError("the function returned nothing; return a dict with a column for each output")
    found = found.reset_index() if hasattr(found, "reset_index") and found.index.name else found
    found = found if hasattr(found, "keys") else dict.fromkeys(names[:1], found)
    for name in (name for name in names if name not in found):
        raise InputError(f"the function's result has no '{name}'; {nearest(name, map(str, found.keys()))}")
    time = np.asarray(next((found[name] for name in ("time", "t") if name in found), times), float)
    for name in names:
        if np.shape(found[name]) != time.shape or np.iscomplexobj(found[name]):
            raise InputError(f"its '{name}' does not fit; give one real value for each of {len(time)} times")
    if not (time.ndim == 1 and np.isfinite(time).all() and (np.diff(time) >= 0).all()):
        raise InputError("its times go backwards or are not finite; mend them")
    return Response(time, np.column_stack([np.asarray(found[name], float) for name in names]))


@contextlib.contextmanager
def _explaining_what_is_withheld(model: Model) -> Iterator[None]:
    """Turn an error in a user's code into a plainer one, if that code has read a parameter which it is not given."""
    try:
        yield
    except Exception as raised:
        error = raised.__cause__ or raised
        name = error.name if isinstance(error, AttributeError) else next(iter(error.args), None)
        if not (
            isinstance(error, AttributeError | KeyError) and isinstance(name, str) and name in model.scope
        ):
            raise
        raise InputError(
            f"the code reads {name}, which it is not given, since model.observe uses that and it would then cost "
            f'runs; to have it, add {name}_too = "{name}" to [model.define]'
        ) from None


def _simulated(inner: Model, model: Model, request: Request) -> Response:
    """The response of a model that bayesid integrates itself. Code gets no pilot paths, which would cost many runs."""
    record, points = replace(request.record, replacements={}), request.parameters[None]
    if code := inner.code:
        stepping = replace(
            inner.stepping, scheme=inner.stepping.scheme or ("euler" if code.takes_step else "rk4")
        )
    else:
        stepping = replace(choose_stepping(inner, [record], points), effort=1.0)
    (grid,) = time_grids(inner, replace(stepping, halvings=request.halvings), [record], points)
    paths, discretised = Paths(grid.model), grid.discretise(request.parameters)
    paths.start(discretised.parameters, np.zeros(1, np.uint64), len(record.time))
    with _explaining_what_is_withheld(model):
        states = paths.follow(discretised, 0, len(record.time))[..., 0]
    values = states[[inner.state_index(output.name) for output in model.outputs]].T
    return Response(record.time, np.where(np.abs(values) < LARGEST_STATE, values, np.nan))
