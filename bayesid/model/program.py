"""A program: a model that gives a record's whole response in one run, and shows nothing of its states.

This file only describes one. `program_building.py` makes the description from a study, and `programs/` runs it.
"""

import functools
import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import sympy

from bayesid.core.errors import InputError, located
from bayesid.core.settings import FileSettings, ProgramSettings
from bayesid.model.code import ModelFunction
from bayesid.model.notation.formula import NAME

# A name in braces, with any format, as in {k} or {k:.6e}.
PLACEHOLDER = re.compile(rf"\{{({NAME.pattern})(?::([^{{}}\s\"']*))?\}}")
OF_THE_RECORD = ("label", "start", "end")  # the placeholders that are no parameters
SOLVER_OUTPUT = ("stdout.txt", "stderr.txt")  # in a run's folder


@dataclass(frozen=True, eq=False)
class Program:
    """What a solver is given and what it gives back, in the study's symbols.

    The solver is a `Command`, an `Fmu`, a `Simulation`, or else a Python function f(t, p).
    """

    solver: ModelFunction
    arguments: dict[str, sympy.Expr]  # formulas in the parameters, by the names that the solver knows
    inputs: dict[str, sympy.Expr]  # the same for formulas that vary in time
    parameters: tuple[sympy.Symbol, ...] = ()  # all that the response depends on
    driving: tuple[sympy.Symbol, ...] = ()  # the measured inputs that it is known to need at every moment
    dt: float | None = None  # that the study or the solver fixes for its steps
    has_steps: bool = False  # whose error bayesid can measure, by halving them
    event_columns: tuple[str, ...] = ()  # that it needs of a record, beside the inputs
    timeout: float | None = None
    table: str = ""  # the study's key that makes it a program, such as "model.program"
    outputs: tuple[sympy.Symbol, ...] = ()
    text: str = ""  # the parts of the study that shape the response, for the names of stored runs


class Command(ModelFunction):
    """The command line of [model.program], with the files that each run's folder gets and the file that it writes."""

    def __init__(self, table: ProgramSettings, folder: Path) -> None:
        if not (table.command and table.output and table.output.file):
            raise InputError(
                'model.program.output is missing its file; add output = { file = "…", time = "…" }, '
                f'or name "{SOLVER_OUTPUT[0]}" if the command prints its response'
            )
        if table.output.by:
            raise InputError("model.program.output.by: each record has a run of its own; remove it")
        for key, name in (("output.file", table.output.file), ("inputs", table.inputs)):
            if Path(name).is_absolute() or ".." in Path(name).parts or not Path(name).name:
                raise InputError(f"model.program.{key} must lie within a run's folder; give a plain name")
        # A solver's numbers are never a logger's marks for gaps.
        self.output: FileSettings = table.output.but(missing=table.output.missing or [])
        self.words, self.inputs_file = list(table.command), table.inputs
        self.files = _files("files", table.files, folder)
        templates = _files("templates", table.templates, folder)
        # Latin-1 gives every byte back as it was, so a template may have any encoding that extends ASCII.
        self.templates = {
            name: (path, path.read_bytes().decode("latin-1")) for name, path in templates.items()
        }
        self._sources = self.files | templates
        if Path(self.output.file or "").as_posix() in self._sources:
            raise InputError(
                f"model.program: {self.output.file} is copied into each run's folder, where it would pass for "
                "the response; remove it from the files"
            )
        if Path(self.inputs_file).as_posix() in self._sources:
            raise InputError(f"model.program.inputs would replace {self.inputs_file}; give it another name")
        first = self.words[0]
        if Path(first).as_posix() not in self._sources and Path(first).name != first:
            self.words[0] = str(folder / Path(first).expanduser())
        self.fingerprint, self._checksums = "", self._present_checksums()

    @property
    def placeholders(self) -> list[tuple[str, str]]:
        """Each name in braces in the command and the templates, with its format."""
        texts = [*self.words, *(text for _, text in self.templates.values())]
        return list(dict.fromkeys(found for text in texts for found in PLACEHOLDER.findall(text)))

    def checksums(self) -> dict[str, str]:
        return self._checksums

    def check_unchanged(self) -> None:
        """Refuse to go on with other files than those that the earlier runs had."""
        for name, digest in self._present_checksums().items():
            if digest != self._checksums[name]:
                raise InputError(
                    f"{name} has changed during the work; restore it, or begin again with --overwrite"
                )

    def _present_checksums(self) -> dict[str, str]:
        return {name: file_checksum(path) for name, path in self._sources.items()}


def filled_in(text: str, values: Mapping[str, float | str]) -> str:
    """A text with each {name} that `values` has replaced. Other braces stay, since many input languages use them."""

    def value_for(found: re.Match[str]) -> str:
        if (value := values.get(found[1])) is None or isinstance(value, str):
            return found[0] if value is None else value
        # A whole number has no point, so that it also serves where an integer is read.
        if found[2]:
            return format(round(value) if found[2].endswith("d") else value, found[2])
        return repr(value).removesuffix(".0")

    return PLACEHOLDER.sub(value_for, text)


def file_checksum(path: Path) -> str:
    """A checksum of a file, which is read again only if it has been touched. An absent one has none."""
    try:
        status = path.stat()
        return _checksum(path, status.st_mtime_ns, status.st_size)
    except OSError:
        return ""


@functools.lru_cache(4096)
def _checksum(path: Path, *_: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _files(key: str, names: list[str], folder: Path) -> dict[str, Path]:
    """The files that a key lists, by their places in a run's folder. A folder stands for all that is in it."""
    found = {}
    for name in names:
        path, is_outside = (
            folder / Path(name).expanduser(),
            name.startswith(("..", "~")) or Path(name).is_absolute(),
        )
        with located(f"model.program.{key}"):
            if not path.exists():
                raise InputError(f"there is no file {path}; the path is taken from the study's folder")
            if path.is_dir() and folder.resolve().is_relative_to(path.resolve()):
                raise InputError(
                    f"'{name}' holds the study itself, and so its results; list what the solver needs"
                )
        place = Path(path.name if is_outside or ".." in Path(name).parts else name)
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.is_file() and "__pycache__" not in file.parts:
                found[(place / file.relative_to(path)).as_posix()] = file
    return found
