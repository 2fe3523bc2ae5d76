"""What all commands share: their options, their output and their exit status."""

import functools
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer

import bayesid
from bayesid.core.errors import BayesidError, InputError, Stopped
from bayesid.core.parallel.launcher import shared_launcher

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run.")]
RunOrFitFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a run or a fit.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
MaybeOut = Annotated[Path | None, typer.Option(metavar="DIR", help="A folder for the numbers and a picture.")]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the study.")
]
At = Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help="A parameter's value.")]
Truth = Annotated[
    list[str] | None, typer.Option(metavar="KEY=VALUE", help="Like --set, for the simulation alone.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing result.")]

_output: list[TextIO] = []  # standard output, which is redirected while a command runs


def _version(wanted: bool) -> None:
    """Print the version and exit, if --version is given."""
    if wanted:
        print(f"bayesid {bayesid.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Estimate the parameters of noisy nonlinear dynamical systems. Begin with `bayesid init`."""


def command(function: Callable[..., Any]) -> Callable[..., None]:
    """Register a function as a command whose result is to be printed, unless it calls `show` itself.

    A `BayesidError` becomes one line on stderr and an exit status. Under an MPI launcher only rank 0 runs the
    function or speaks.
    """

    @functools.wraps(function)  # ranks compare their calls by its name and arguments
    def run_and_show(**options: Any) -> None:
        try:
            _output[:] = [sys.stdout]
            with redirect_stdout(sys.stderr):  # a user's model may print
                outcome = function(**options)
        except MemoryError:
            raise BayesidError("the memory ran out; use fewer filter.members, run.workers or rows") from None
        if outcome is not None:
            show(outcome, options.get("json", False))

    @functools.wraps(function)
    def guarded(**options: Any) -> None:
        from bayesid.core.parallel.team import collective

        try:
            collective(run_and_show)(**options)
        except BayesidError as error:
            # The other ranks exit with 0, or srun would kill rank 0 before it has spoken.
            if not ((launcher := shared_launcher()) and launcher.rank):
                print(
                    ("" if isinstance(error, Stopped) else "error: ") + " ".join(str(error).split("\n")),
                    file=sys.stderr,
                )
                raise typer.Exit(error.exit_status) from None

    return app.command()(guarded)


def show(outcome: Any, as_json: bool) -> None:
    """Print a command's result, a mapping or a result object, as JSON or as text. Warnings in text go to stderr."""
    from bayesid.core.stored import to_json

    if as_json:
        print(
            to_json(outcome if isinstance(outcome, Mapping) else outcome.summary()),
            end="",
            file=_output[0],
            flush=True,
        )
        return
    for line in _lines(outcome) if isinstance(outcome, Mapping) else repr(outcome).splitlines():
        print(line, file=sys.stderr if line.startswith("warning: ") else _output[0], flush=True)


def _lines(facts: Mapping[str, Any], indent: str = "") -> list[str]:
    """A nested mapping as lines of aligned keys and values."""
    lines, width = [], max(map(len, facts), default=0) + 2
    for key, value in facts.items():
        if isinstance(value, Mapping):
            lines += [indent + key, *_lines(value, indent + "  ")]
        else:
            text = f"{value:.10g}" if isinstance(value, float) else value
            lines.append(
                f"{indent}{key:{width}}{('; '.join(value) or 'none') if isinstance(value, list) else text}"
            )
    return lines


def assignments(texts: Sequence[str] | None) -> dict[str, Any]:
    """Options of the form KEY=VALUE as a dict, with each value read as TOML where it can be."""
    from bayesid.core.settings import parse_assignment

    return dict(map(parse_assignment, texts or ()))


def numbers(texts: Sequence[str] | None) -> dict[str, float]:
    """Options of the form NAME=NUMBER as a dict. Unlike `assignments`, it takes `.5`, which TOML does not."""
    values = assignments(texts)
    for name, value in values.items():
        values[name] = number(str(value), name)
    return values


def number(text: str, name: str) -> float:
    """Text as a float. `name` says in the error what it was given for."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name} must be a number, not {text!r}") from None


def study_of(path: Path, changes: Sequence[str] | None) -> Any:
    """The study in a file, with the changes of --set."""
    return bayesid.Study(path, set=assignments(changes))
