"""A study: settings, model and data, checked together."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

from bayesid.data.reading import read_table, table_in_memory
from bayesid.data.record import Record, build_record
from bayesid.errors import InputError
from bayesid.filters.choice import settle
from bayesid.filters.course import Timeline
from bayesid.model.build import build_model
from bayesid.model.parameters import Parameters
from bayesid.settings import DataSettings, FilterSettings, read_study_file, validate

FilePath: TypeAlias = str | os.PathLike[str]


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
        self.folder: Path = Path.cwd()
        self.given: list[Any] | None = None
        tree: Mapping[str, Any]
        if isinstance(source, Study):
            tree, self.folder, self.given = source.settings.model_dump(), source.folder, source.given
        elif isinstance(source, Mapping):
            tree = source
        else:
            tree, self.folder = read_study_file(Path(source)), Path(source).absolute().parent
        self.settings = validate(tree, set or {})
        self.parameters = Parameters(self.settings.parameters)
        self.model = build_model(self.settings.model, self.parameters, self.folder)
        if data is not None:
            self.given = data if isinstance(data, list) else [data]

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

    def settled_filter(self, timelines: Sequence[Timeline] = (), **changes: Any) -> FilterSettings:
        """The study's filter, with `changes`, decided as far as the model and the record decide it."""
        steps = [line.steps[line.steps > 0] for line in timelines or self.timelines]
        fewest = min(int(counts.min()) if len(counts) else 0 for counts in steps)
        return settle(self.settings.filter.but(**changes), self.model, fewest)

    def require_unknowns(self) -> None:
        """Refuse a study with nothing to estimate."""
        if not self.parameters.unknown:
            raise InputError('no parameter is unknown; give one a prior, such as c = "normal(0.3, 0.1)"')


StudySource: TypeAlias = Study | FilePath | Mapping[str, Any]


def as_study(source: StudySource) -> Study:
    return source if isinstance(source, Study) else Study(source)
