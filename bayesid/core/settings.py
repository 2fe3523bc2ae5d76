"""The keys of a study file, with their types, limits and defaults."""

import copy
import json
import math
import re
import shlex
import tomllib
import typing
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator
from pydantic_core import InitErrorDetails, PydanticCustomError

from bayesid.core.encoding import read_text
from bayesid.core.errors import InputError, nearest
from bayesid.core.registry import FILTERS, MODEL_KINDS

MAX_STUDY_BYTES = 1_000_000
MAX_MEMBERS = 10_000_000
MAX_STORED_DRAWS = 100_000_000

# Their keys are any text, and their values are never tables.
_TABLES_OF_COLUMNS = ("observe", "rename", "scale", "offset")

Formula = float | str
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]
Acceleration = Literal["jumps", "screening", "correlation", "local", "gradient"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    def but(self, **changes: Any) -> typing.Self:
        return self.model_copy(update=changes)


class MeasuredInput(Section):
    column: str
    between: Literal["bandlimited", "cubic", "linear", "hold", "since"] = "cubic"
    noise: Formula | None = None


class PythonSettings(Section):
    drift: str | Callable[..., Any] | None = None
    step: str | Callable[..., Any] | None = None
    positions: str | Callable[..., Any] | list[float] | list[list[float]] | None = None


class FileSettings(Section):
    """How to read a file."""

    file: str | None = None
    by: str | None = None
    time: str | None = None
    rate: Positive | None = None
    rows: Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=2, max_length=2)] | None = None
    columns: list[str] | None = None
    rename: dict[str, str] = {}
    scale: dict[str, float] = {}
    offset: dict[str, float] = {}
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    time_format: str | None = None
    missing: list[float | str] | None = None
    skip: list[Count] | None = None
    source: str | None = None

    @field_validator("scale")
    @classmethod
    def _no_factor_is_zero(cls, factors: dict[str, float]) -> dict[str, float]:
        if 0 in factors.values():
            raise PydanticCustomError("zero", "Input should be a table of factors other than zero")
        return factors


class ProgramSettings(Section):
    command: Annotated[list[str], Field(min_length=1)] | None = None
    function: str | Callable[..., Any] | None = None
    folder: str = "."
    files: list[str] = []
    templates: list[str] = []
    inputs: str = "inputs.csv"
    output: FileSettings | None = None
    timeout: Positive | None = None


class FmuSettings(Section):
    file: str
    set: dict[str, Formula] = {}  # by the FMU's names
    get: dict[str, str] = {}  # by the study's names
    timeout: Positive | None = None


class IndexSettings(Section):
    size: Count
    ring: bool = False


class EventColumn(Section):
    column: str


class EventSettings(Section):
    at: list[Formula] | float | Literal["rows"] | EventColumn | None = None
    when: str | None = None
    set: Annotated[dict[str, Formula], Field(min_length=1)]


class MatrixTerm(Section):
    matrix: list[list[Formula]] | None = None
    diagonal: list[Formula] | None = None
    chain: list[Formula] | None = None
    file: str | None = None
    of: Literal["mass", "stiffness"] | None = None
    repeat: Annotated[int, Field(ge=1, le=1000)] = 1
    variable: str | None = None
    times: Formula = 1.0


Matrix = Formula | list[Formula] | list[list[Formula]] | MatrixTerm | list[MatrixTerm]


class StructureSettings(Section):
    mass: Matrix = 1.0
    damping: Matrix = 0.0
    stiffness: Matrix
    ground: Formula | None = None
    influence: list[float] | None = None
    forces: dict[str, Formula] = {}
    noise: Formula | dict[str, Formula] = {}
    modes: Annotated[int, Field(ge=0)] = 5


class ModelSettings(Section):
    """The table [model]. Its further keys are those of the other kinds of model, which check their own tables."""

    model_config = ConfigDict(extra="allow")

    dt: Positive | None = None
    scheme: Literal["euler", "rk4", "splitting"] | None = None
    steps_are_model: bool = False
    start: float | None = None
    indices: dict[str, Count | IndexSettings] = {}
    define: dict[str, Formula] = {}
    drift: dict[str, Formula] = {}
    next: dict[str, Formula] = {}
    structure: StructureSettings | None = None
    python: PythonSettings | None = None
    program: ProgramSettings | None = None
    fmu: FmuSettings | None = None
    diffusion: dict[str, Formula | dict[str, Formula]] = {}
    inputs: dict[str, Formula | MeasuredInput] = {}
    initial: dict[str, Formula] | Literal["stationary"] = {}
    observe: Annotated[dict[str, str], Field(min_length=1)]
    events: list[EventSettings] = []
    bounds: dict[str, Annotated[list[Formula], Field(min_length=2, max_length=2)]] = {}

    @property
    def code(self) -> dict[str, Any]:
        """The tables that give the dynamics as code, by the kind of model."""
        return {kind: table for kind in MODEL_KINDS if (table := getattr(self, kind, None)) is not None}

    def describe_code(self) -> list[str]:
        """A sentence for each of those tables."""
        if self.program and self.program.command:
            return [f"The response is that of the command: {shlex.join(self.program.command)}"]
        if self.fmu:
            return [f"The dynamics are those of the FMU {self.fmu.file}"]
        function = self.python.drift or self.python.step if self.python else None
        if function := self.program.function if self.program else function:
            return [f"The dynamics are Python code: {getattr(function, '__name__', str(function))}"]
        return [f"The dynamics are those of [model.{kind}]" for kind in self.code]

    @model_validator(mode="before")
    @classmethod
    def _further_keys_are_kinds_of_model(cls, tree: Any) -> Any:
        for key in tree if isinstance(tree, dict) else ():
            if key not in cls.model_fields and key not in MODEL_KINDS:
                unknown = InitErrorDetails(type="extra_forbidden", loc=(key,), input=tree[key])
                raise ValidationError.from_exception_data(cls.__name__, [unknown])
        return tree

    @model_validator(mode="before")
    @classmethod
    def _a_step_alone_means_euler(cls, tree: Any) -> Any:
        is_alone = isinstance(tree, dict) and tree.get("dt") is not None and tree.get("scheme") is None
        return {**tree, "scheme": "euler"} if is_alone else tree

    @field_validator("bounds", mode="before")
    @classmethod
    def _infinities_as_words(cls, table: Any) -> Any:
        """JSON, in which a result keeps its study, has no other way to hold them."""
        if not (isinstance(table, dict) and all(isinstance(ends, list) for ends in table.values())):
            return table
        return {
            name: [str(end) if end in (math.inf, -math.inf) else end for end in ends]
            for name, ends in table.items()
        }


class UnknownSettings(Section):
    each: str | None = None
    optional: str | None = None


class DataSettings(FileSettings):
    start: float | None = None
    parameters: dict[str, Formula] = {}
    inputs: dict[str, FileSettings] = {}  # by their columns' names


class FilterKeys(Section):
    kind: str = "auto"
    members: Annotated[int, Field(ge=2, le=MAX_MEMBERS)] | Literal["auto"] = "auto"
    likelihood: Literal["gaussian", "average"] = "gaussian"
    increments: Literal["auto", "gaussian", "two-point"] = "auto"
    sampling: Literal["random", "latin-hypercube"] = "random"
    resampling: Literal["systematic", "stratified", "residual", "multinomial"] = "systematic"
    threshold: Annotated[float, Field(ge=0, le=1)] = 0.5
    radius: Positive | None = None
    inflation: Annotated[float, Field(ge=1, le=2)] | None = None
    blocks: Count | None = None

    @property
    def is_named(self) -> bool:
        """Whether the study names its filter, and so leaves no choice."""
        return self.kind != "auto"

    @field_validator("kind", mode="plain")
    @classmethod
    def _is_a_filter(cls, kind: Any) -> str:
        if not (isinstance(kind, str) and kind in ("auto", *FILTERS)):
            *others, last = map(repr, ("auto", *FILTERS))
            raise PydanticCustomError("filter", f"Input should be {', '.join(others)} or {last}")
        return kind


class SamplerSettings(Section):
    kind: Literal["metropolis", "emcee", "smc"] = "metropolis"
    chains: Annotated[int, Field(ge=1, le=100_000)] = 8
    draws: Count = 2000
    warmup: Annotated[int, Field(ge=0)] = 500
    proposal: Literal["gaussian", "uniform"] = "gaussian"
    accelerations: list[Acceleration] | Literal["auto"] = "auto"
    target_ess: Positive | None = None
    particles: Annotated[int, Field(ge=32, le=1_000_000)] | None = None
    budget: Count | None = None

    @property
    def has_automatic_moves(self) -> bool:
        return (self.kind, self.proposal, self.accelerations) == ("metropolis", "gaussian", "auto")


class RunSettings(Section):
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 30.0
    workers: Count | Literal["auto"] = "auto"


class TrackSettings(Section):
    walk: dict[str, Formula] = {}


class SimulateSettings(Section):
    every: Positive | None = None
    until: float | None = None
    at: dict[str, float] = {}
    specimens: Annotated[int, Field(ge=1, le=100_000)] | None = None


class Settings(Section):
    seed: Annotated[int, Field(ge=0)] = 1
    title: str = ""
    model: ModelSettings
    parameters: dict[str, Formula | UnknownSettings] = {}
    derived: dict[str, Formula] = {}
    data: list[DataSettings] = [DataSettings()]
    filter: FilterKeys = FilterKeys()
    sampler: SamplerSettings = SamplerSettings()
    run: RunSettings = RunSettings()
    track: TrackSettings = TrackSettings()
    simulate: SimulateSettings = SimulateSettings()

    @field_validator("data", mode="before")
    @classmethod
    def _one_record_or_several(cls, value: Any) -> Any:
        return value if isinstance(value, list) else [value]


def read_study_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"there is no study file at {path}; check the path, or make one with `bayesid init`")
    if path.stat().st_size > MAX_STUDY_BYTES:
        raise InputError(f"{path} is over {MAX_STUDY_BYTES:,} bytes, too large to be a study file")
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "formulas, and names with non-ASCII letters or spaces, need straight quotes"
        if re.search(r'^\s*file\s*=\s*".*\\', text, re.MULTILINE):
            hint = "write paths with / or in 'single quotes'"
        elif re.search(r"^[^\"'#\n]*\xa0", text, re.MULTILINE):
            hint = "it has no-break spaces, as text from a web page may, so replace them with plain ones"
        raise InputError(f"{path} is not valid TOML: {error}; {hint}") from None


def parse_assignment(text: str) -> tuple[str, Any]:
    """`key=value` from the command line. The value is TOML, or else a bare string."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"'{text}' is not of the form NAME=VALUE")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), value.strip()


def validate(raw: Mapping[str, Any], overrides: Mapping[str, Any]) -> Settings:
    """`overrides` maps dotted keys, such as `filter.members`, to values."""
    tree = _plain(raw)
    for key, value in overrides.items():
        _assign(tree, _path_of(key), _plain(value), key)
    try:
        settings = Settings.model_validate(tree)
    except ValidationError as error:
        raise InputError(_explain(error.errors(), tree)) from None
    sampler = settings.sampler
    if sampler.chains * (sampler.warmup + sampler.draws) > MAX_STORED_DRAWS:
        raise InputError(f"sampler.chains × (warmup + draws) is over {MAX_STORED_DRAWS:,}; lower one of them")
    return settings


def file_settings(overrides: Mapping[str, Any]) -> FileSettings:
    """For a file without a study. The keys may begin with `data.`, as they would with one."""
    tree: dict[str, Any] = {"data": {}}
    for key, value in overrides.items():
        _assign(tree, _path_of(f"data.{key.removeprefix('data.')}"), _plain(value), key)
    try:
        return FileSettings.model_validate(tree["data"])
    except ValidationError as error:
        raise InputError(
            _explain([{**one, "loc": ("data", *one["loc"])} for one in error.errors()], tree)
        ) from None


def replaces_code(key: str) -> bool:
    """Whether setting this dotted key gives a model other code."""
    head, *rest = key.split(".")
    return head == "model" and (not rest or rest[0] in (*MODEL_KINDS, "program"))


def to_tree(settings: Settings, defaults: bool = True) -> dict[str, Any]:
    """The settings as JSON values, by default with every key. A function is given by its name."""

    def name_of(function: Any) -> str:
        return f"<{getattr(function, '__qualname__', type(function).__name__)}>"

    return json.loads(json.dumps(settings.model_dump(exclude_defaults=not defaults), default=name_of))


def to_toml(settings: Settings) -> str:
    """A study file that gives these settings, without the keys that are at their defaults."""
    tree = to_tree(settings, defaults=False)
    if len(tree.get("data", ())) == 1:
        tree["data"] = tree["data"][0]
    return tomli_w.dumps(tree)


def _plain(value: Any) -> Any:
    """A copy in the types that TOML has, from the wider range that Python callers pass."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _path_of(key: str) -> list[str]:
    """A part in quotes may hold dots, as in TOML."""
    parts = re.findall(r"""(?:^|\.)\s*(?:"([^"]*)"|'([^']*)'|([^.]*))""", key)
    return ["".join(part) for part in parts]


def _assign(node: Any, path: Sequence[str], value: Any, key: str) -> None:
    head, *rest = path
    for count in range(len(path), 1, -1):  # a shell may have taken the quotes from a name with dots
        if isinstance(node, dict) and ".".join(path[:count]) in node:
            head, rest = ".".join(path[:count]), list(path[count:])
            break
    if rest and isinstance(node, dict) and head in _TABLES_OF_COLUMNS:
        rest = [".".join(rest)]
    if isinstance(node, list) and head.isdecimal() and int(head) < len(node) and rest:
        _assign(node[int(head)], rest, value, key)
    elif isinstance(node, list) and not head.isdecimal():
        for item in node:
            _assign(item, path, copy.copy(value), key)
    elif not isinstance(node, dict):
        raise InputError(f"cannot set {key}: there is no table to hold '{head}'")
    elif rest:
        if node.get(head) is None:
            node[head] = {}
        _assign(node[head], rest, value, key)
    else:
        node[head] = value


def _explain(errors: Sequence[Any], tree: dict[str, Any]) -> str:
    # A mistyped key also shows up as a missing one, and a union fails once for each alternative.
    first = max(errors, key=lambda error: (error["type"] == "extra_forbidden", len(_place(error, tree))))
    place = _place(first, tree)
    name = ".".join(map(str, place))
    if first["type"] == "extra_forbidden":
        return f"unknown key {name}; {nearest(str(place[-1]), _keys_beside(place))}"
    if first["type"] == "missing":
        return f"{name} is missing; add it to the study"
    reasons = dict.fromkeys(
        error["msg"].removeprefix("Input should be ") for error in errors if _place(error, tree) == place
    )
    wanted = re.sub(r"(valid )?dictionary( or instance of \w+)?", "table", " or ".join(reasons))
    verb = "it should be " if first["msg"].startswith("Input should be ") else ""
    return f"{name} is {repr(first['input'])[:60]}; {verb}{wanted}"


def _place(error: Any, tree: dict[str, Any]) -> list[str | int]:
    """An error's location, less the names that pydantic gives to a union's alternatives."""
    place: list[str | int] = []
    node: Any = tree
    for part in error["loc"]:
        if (isinstance(node, dict) and part in node) or (isinstance(node, list) and isinstance(part, int)):
            place.append(part)
            node = node[part]
    return [*place, error["loc"][-1]] if error["type"] == "missing" else place


def _keys_beside(place: Sequence[str | int]) -> list[str]:
    section: type[Section] = Settings
    for part in place[:-1]:
        if part in section.model_fields:
            section = _sections_in(section.model_fields[str(part)].annotation)[0]
    return list(section.model_fields)


def _sections_in(annotation: Any) -> list[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return [annotation]
    return [section for inner in typing.get_args(annotation) for section in _sections_in(inner)]
