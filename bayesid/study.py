"""A study: settings, model and data, checked together. It is the input of every task, and computes nothing."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeAlias

from bayesid.core.errors import InputError
from bayesid.core.files import FilePath
from bayesid.core.parallel.workers import is_spawned
from bayesid.core.settings import DataSettings, read_study_file, to_tree, validate
from bayesid.data.field_columns import measured_cells
from bayesid.data.loading import check_records, read_records
from bayesid.data.matrices import with_matrices
from bayesid.data.record import Record
from bayesid.data.wiener import with_spacings
from bayesid.model.code import first_change
from bayesid.model.derived import Derived
from bayesid.model.forms import model_of
from bayesid.model.noisy_inputs import error_priors, gap_parameters, with_error_priors
from bayesid.model.parameters import Parameters

MOST_OWN = 8  # unknowns of one record, since each record's are integrated out by quadrature


class Study:
    """A model with its priors, its data and its settings.

    Args:
        source: A study file, a dict with the same keys, or another study.
        data: Stands in for `data.file`: a DataFrame, a dict of arrays or a path. With several
            `[[data]]` tables, a list of those.
        set: Values for dotted keys, as `--set` gives them: `{"filter.members": 512}`.

    The attributes of a study are internal.
    """

    def __init__(
        self, source: "StudySource", *, data: Any = None, set: Mapping[str, Any] | None = None
    ) -> None:
        tree: Mapping[str, Any]
        folder, given = Path.cwd(), None
        if isinstance(source, Study):
            tree, folder, given = source.settings.model_dump(), source.folder, source.given
        elif isinstance(source, Mapping):
            tree = source
        else:
            tree, folder = read_study_file(Path(source)), Path(source).absolute().parent
        if data is not None:
            given = data if isinstance(data, list) else [data]
        self._build(tree, set or {}, folder, given)

    @classmethod
    def restore(
        cls, tree: Mapping[str, Any], folder: Path, given: list[Any] | None, uses: Any = None
    ) -> "Study":
        """A study as another process, or an earlier run, had it. `uses` are the checksums of its function there."""
        study = cls.__new__(cls)
        study._build(tree, {}, folder, given)
        if is_spawned() and (name := first_change(uses or {}, study.model.checksums())):
            raise InputError(
                f"in the model's code, {name} differs in a new process; save it, and restart Python"
            )
        return study

    def _build(self, tree: Mapping[str, Any], overrides: Mapping[str, Any], folder: Path, given: Any) -> None:
        self.folder = folder
        self.given: list[Any] | None = given
        self.settings = with_error_priors(with_matrices(validate(tree, overrides), folder))
        self.parameters = Parameters(
            self.settings.parameters | gap_parameters(self.settings.model), error_priors(self.settings.model)
        )
        measured = partial(measured_cells, self.settings.data, given, folder)
        self.model = model_of(self.settings, self.parameters, folder, measured)
        self.derived = Derived(self.settings.derived, self.model, self.parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.settings.model_dump(), self.folder, vars(self).get("records", self.given)
        uses = self.model.checksums()
        return Study.restore, (*arguments, uses)

    def identity_parts(self) -> dict[str, Any]:
        """What ranks must agree on. Records that came from rank 0, or that it alone has, are left to it."""
        source: Any
        if self.given:
            source = None if isinstance(self.given[0], Record) else self.given
        else:
            source = self.folder if any(data.file for data in self.settings.data) else None
        return to_tree(self.settings) | ({"records": source} if source else {})

    def __repr__(self) -> str:
        states = f"{self.model.size:,} states" if self.model.fields else ", ".join(self.state_names)
        return f"<Study of {states}; unknown: {', '.join(self.parameters.alone.unknown) or 'nothing'}>"

    @property
    def state_names(self) -> list[str]:
        """The states as a user knows them. A program's outputs stand in the place of its idle one."""
        names = self.model.state_names
        return [*map(str, self.model.outputs), *names[1:]] if self.model.program else names

    @cached_property
    def records(self) -> list[Record]:
        tables = self.settings.data
        given = self.given or [None] * len(tables)
        if all(isinstance(data, Record) for data in given):
            return [with_spacings(record, self.model) for record in given]
        tables = tables * len(given) if len(tables) == 1 else tables
        if len(given) != len(tables) or not tables:
            raise InputError(
                f"the study has {len(tables)} [[data]] tables for {len(given)} records; give one each"
            )
        records = [
            replace(record, table=number)
            for number, (settings, data) in enumerate(zip(tables, given, strict=True))
            for record in self.read(settings, data, may_lack=len(tables) > 1)
        ]
        check_records(records, self.model)
        return records

    def read(
        self, settings: DataSettings, data: Any = None, measured: bool = True, may_lack: bool = False
    ) -> list[Record]:
        """What `settings` describes, from its file or else from `data`. Unless `measured`, only times and inputs."""
        observed = list(self.model.observations) if measured else []
        start = self.settings.model.start
        records = read_records(self.model, settings, data, self.folder, start, observed, may_lack)
        return [with_spacings(record, self.model) for record in records]

    def reads_other_records_than(self, other: "Study") -> bool:
        """Whether it would read other rows or further columns, so that the other's records cannot serve it."""
        needs, has = ({*one.model.observations, *one.model.given_columns} for one in (self, other))
        ours, theirs = ((one.settings.data, one.settings.model.start) for one in (self, other))
        return ours != theirs or not needs <= has

    def record(self, number: int) -> Record:
        if not 0 <= number < len(self.records):
            raise InputError(f"there is no record {number}; choose from 0 to {len(self.records) - 1}")
        return self.records[number]

    def require_states(self, task: str) -> None:
        """Refuse a model that gives only whole responses, for a task that follows its states."""
        if program := self.model.program:
            remedies = {"sampler.budget": "remove that key", "model.fmu": "give the FMU a [model.diffusion]"}
            raise InputError(
                f"`{task}` follows a model's states, and under {program.table} there are only whole responses; "
                f"use `run`, or {remedies.get(program.table, 'write the dynamics as formulas or as [model.python]')}"
            )

    def require_few_states(self, task: str) -> None:
        """Refuse a model of many states, or of none that can be seen, for a task that cannot take one."""
        self.require_states(task)
        if self.model.is_large:
            raise InputError(
                f"`{task}` cannot take a model of many states, or the local filter; use `run` or `track`, "
                'or up to 100 states with filter.kind = "enkf"'
            )

    def require_unknowns(self) -> None:
        """Refuse a study with nothing to estimate."""
        if self.parameters.own and not self.parameters.unknown:
            raise InputError(
                "the records share no unknown, so each is a study of its own; give their mean a prior, as in "
                'k = { each = "normal(mu, 1)" } with mu = "normal(0, 1)"'
            )
        if len(self.parameters.own) > MOST_OWN:
            raise InputError(
                f"a record may have {MOST_OWN} unknowns of its own at most; let the records share the rest"
            )
        if not self.parameters.unknown:
            raise InputError('no parameter is unknown; give one a prior, such as c = "normal(0.3, 0.1)"')


StudySource: TypeAlias = Study | FilePath | Mapping[str, Any]


def as_study(source: StudySource) -> Study:
    return source if isinstance(source, Study) else Study(source)
