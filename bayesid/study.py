"""A study: settings, model and data, checked together."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

from bayesid.batch.likelihoods import Batch, InLanes, InTurn, runs_in_lanes
from bayesid.data.reading import read_table, table_in_memory
from bayesid.data.record import Record, build_record
from bayesid.errors import InputError
from bayesid.filters.choice import settle
from bayesid.filters.cost import likelihood_cost
from bayesid.filters.course import Timeline
from bayesid.filters.likelihood import Likelihood
from bayesid.model.build import build_model
from bayesid.model.parameters import Parameters
from bayesid.settings import DataSettings, FilterSettings, read_study_file, validate

FilePath: TypeAlias = str | os.PathLike[str]

KEPT_LIKELIHOODS = 6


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
    def restore(cls, tree: Mapping[str, Any], folder: Path, given: list[Any] | None) -> "Study":
        """A study as another process, or an earlier run, had it."""
        study = cls.__new__(cls)
        study._build(tree, {}, folder, given)
        return study

    def _build(self, tree: Mapping[str, Any], overrides: Mapping[str, Any], folder: Path, given: Any) -> None:
        self.folder = folder
        self.given: list[Any] | None = given
        self.settings = validate(tree, overrides)
        self.parameters = Parameters(self.settings.parameters)
        self.model = build_model(self.settings.model, self.parameters, folder)
        self._likelihoods: dict[Any, Likelihood] = {}
        self._lanes: dict[Any, InLanes] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Study.restore, (self.settings.model_dump(), self.folder, vars(self).get("records", self.given))

    def __repr__(self) -> str:
        states = ", ".join(state.name for state in self.model.states)
        return f"<Study of {states}; unknown: {', '.join(self.parameters.unknown) or 'nothing'}>"

    @cached_property
    def records(self) -> list[Record]:
        tables = self.settings.data
        given = self.given or [None] * len(tables)
        tables = tables * len(given) if len(tables) == 1 else tables
        if len(given) != len(tables) or not tables:
            raise InputError(
                f"the study has {len(tables)} [[data]] tables for {len(given)} records; give one each"
            )
        return [self.read(settings, data) for settings, data in zip(tables, given, strict=True)]

    @cached_property
    def timelines(self) -> list[Timeline]:
        return [Timeline(self.model, record) for record in self.records]

    def read(self, settings: DataSettings, data: Any = None, measured: bool = True) -> Record:
        """The record that `settings` describes, from its file or else from `data`."""
        if isinstance(data, Record):
            return data
        inputs = [source.column for source in self.model.measured.values()]
        observed = list(self.model.observations) if measured else []
        wanted = list(dict.fromkeys([*filter(None, [settings.time]), *inputs, *observed]))
        if isinstance(data, str | os.PathLike):
            table = read_table(Path(data), wanted, settings)
        elif data is not None:
            table = table_in_memory(data, wanted, settings)
        elif settings.file:
            table = read_table(self.folder / Path(settings.file).expanduser(), wanted, settings)
        else:
            raise InputError('the study has no data; add [data] with file = "…" and time = "…"')
        return build_record(table, settings, self.model, self.settings.model.start, measured)

    def settled_filter(self, **changes: Any) -> FilterSettings:
        """The study's filter, with `changes`, decided as far as the model and the records decide it."""
        return settle(
            self.settings.filter.but(**changes), self.model, [line.steps for line in self.timelines]
        )

    def likelihood(
        self, settings: FilterSettings, halved: bool = False, predictions: bool = False
    ) -> Likelihood:
        """Kept for reuse, so that each process builds a filter once."""
        key = (settings, halved, predictions)
        if key not in self._likelihoods:
            if len(self._likelihoods) >= KEPT_LIKELIHOODS:
                del self._likelihoods[next(iter(self._likelihoods))]
            lines = (
                [Timeline(self.model, record, True) for record in self.records] if halved else self.timelines
            )
            self._likelihoods[key] = Likelihood(lines, settings, predictions)
            self._likelihoods[key](self.parameters.typical, rows=1)  # compiles, before any helper needs to
        return self._likelihoods[key]

    def batch(self, settings: FilterSettings, halved: bool = False) -> Batch:
        """The likelihood of many parameter sets at once."""
        if not runs_in_lanes(self.model, settings):
            return InTurn(self.likelihood(settings, halved), self.parameters)
        key = (settings.kind, halved)
        if key not in self._lanes:
            self._lanes[key] = InLanes(self.model, self.parameters, self.records, *key)
        return self._lanes[key]

    def cost(self, settings: FilterSettings, rows: int | None = None) -> float:
        """Of one likelihood, in counted seconds."""
        return likelihood_cost(self.timelines, settings, rows)

    def record(self, number: int) -> Record:
        if not 0 <= number < len(self.records):
            raise InputError(f"there is no record {number}; choose from 0 to {len(self.records) - 1}")
        return self.records[number]

    def require_unknowns(self) -> None:
        """Refuse a study with nothing to estimate."""
        if not self.parameters.unknown:
            raise InputError('no parameter is unknown; give one a prior, such as c = "normal(0.3, 0.1)"')


StudySource: TypeAlias = Study | FilePath | Mapping[str, Any]


def as_study(source: StudySource) -> Study:
    return source if isinstance(source, Study) else Study(source)
