"""A study: settings, model and data, checked together."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.parallel.workers import is_spawned
from bayesid.core.settings import DataSettings, FilterSettings, read_study_file, to_tree, validate
from bayesid.core.streams import stream
from bayesid.data.matrices import with_matrices
from bayesid.data.record import Record
from bayesid.data.records import check_records, read_records
from bayesid.integrate.choice import PATHS, choose_stepping
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.integrate.time_grids import time_grids
from bayesid.likelihood.batches import Batch, Filtering, InLanes, InTurn
from bayesid.likelihood.choice import guide_for, is_noisy, runs_in_lanes, settle
from bayesid.likelihood.columns import InColumns, runs_in_columns
from bayesid.likelihood.cost import likelihood_cost
from bayesid.likelihood.sequential import Likelihood
from bayesid.likelihood.specimens.marginal import HANDLING, MOST_OWN, OverSpecimens, points_in_an_integral
from bayesid.likelihood.specimens.sketches import Sketches, sketch
from bayesid.model.build import build_model
from bayesid.model.code import first_change
from bayesid.model.derived import Derived
from bayesid.model.parameters import Parameters
from bayesid.model.stepping import Stepping

FilePath: TypeAlias = str | os.PathLike[str]

KEPT_LIKELIHOODS = 6
TAILS = 1.4  # times as far out as the prior's own draws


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
            raise InputError(f"in model.python, {name} differs in a new process; save it, and restart Python")
        return study

    def _build(self, tree: Mapping[str, Any], overrides: Mapping[str, Any], folder: Path, given: Any) -> None:
        self.folder = folder
        self.given: list[Any] | None = given
        self.settings = with_matrices(validate(tree, overrides), folder)
        self.parameters = Parameters(self.settings.parameters)
        self.model = build_model(self.settings.model, self.parameters, folder)
        self.derived = Derived(self.settings.derived, self.model, self.parameters)
        self._likelihoods: dict[Any, Likelihood] = {}
        self._batches: dict[Any, Filtering] = {}
        self._sketches: list[Sketches] = []
        self._costs: dict[Any, float] = {}
        self._grids: dict[Any, list[TimeGrid]] = {}
        self.steppings: dict[bool, Stepping] = {}  # the study's own, and the automatic one in place of that

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = self.settings.model_dump(), self.folder, vars(self).get("records", self.given)
        uses = self.model.checksums()
        return Study.restore, (*arguments, uses), {"steppings": self.steppings}

    def essence(self) -> dict[str, Any]:
        """What ranks must agree on. Records that came from rank 0, or that it alone has, are left to it."""
        source: Any
        if self.given:
            source = None if isinstance(self.given[0], Record) else self.given
        else:
            source = self.folder if any(data.file for data in self.settings.data) else None
        return to_tree(self.settings) | ({"records": source} if source else {})

    def __repr__(self) -> str:
        states = ", ".join(state.name for state in self.model.states)
        return f"<Study of {states}; unknown: {', '.join(self.parameters.alone.unknown) or 'nothing'}>"

    @cached_property
    def records(self) -> list[Record]:
        tables = self.settings.data
        given = self.given or [None] * len(tables)
        if all(isinstance(data, Record) for data in given):
            return list(given)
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

    @cached_property
    def prior_points(self) -> Array:
        """Sets of all parameters, from well into the priors' tails."""
        parameters = self.parameters.alone
        normals = stream(0, "steps").standard_normal((PATHS, len(parameters.unknown)))
        values = parameters.draw(TAILS * normals.clip(-2.2, 2.2))
        return np.array([parameters.vector(own) for own in values])

    def stepping(self, settings: FilterSettings) -> Stepping:
        if (automatic := settings.automatic_steps) not in self.steppings:
            model = replace(self.model, stepping=Stepping()) if automatic else self.model
            self.steppings[automatic] = choose_stepping(model, self.records, self.prior_points)
        return replace(self.steppings[automatic], halvings=settings.halvings)

    def time_grids(self, settings: FilterSettings) -> list[TimeGrid]:
        """The records, laid out for the steps of a likelihood. Their model has those steps."""
        if (stepping := self.stepping(settings)) not in self._grids:
            if len(self._grids) >= KEPT_LIKELIHOODS:
                del self._grids[next(iter(self._grids))]
            self._grids[stepping] = time_grids(self.model, stepping, self.records, self.prior_points)
        return self._grids[stepping]

    def steps(self, settings: FilterSettings) -> int:
        return sum(int(grid.steps.sum()) for grid in self.time_grids(settings))

    def read(
        self, settings: DataSettings, data: Any = None, measured: bool = True, may_lack: bool = False
    ) -> list[Record]:
        """What `settings` describes, from its file or else from `data`. Unless `measured`, only times and inputs."""
        observed = list(self.model.observations) if measured else []
        return read_records(
            self.model, settings, data, self.folder, self.settings.model.start, observed, may_lack
        )

    def settled_filter(self, **changes: Any) -> FilterSettings:
        """The study's filter, with `changes`, decided as far as the model and the records decide it."""
        settings = FilterSettings().but(**{**vars(self.settings.filter), **changes})
        if self.model.stepping.automatic:
            return settle(settings, self.model, [np.zeros(len(record.time)) for record in self.records])
        return settle(settings, self.model, [grid.steps for grid in self.time_grids(FilterSettings())])

    def likelihood(
        self, settings: FilterSettings, predictions: bool = False, by_row: bool = False
    ) -> Likelihood:
        """Kept for reuse, so that each process builds a filter once."""
        key = (settings, predictions, by_row)
        if key not in self._likelihoods:
            if len(self._likelihoods) >= KEPT_LIKELIHOODS:
                del self._likelihoods[next(iter(self._likelihoods))]
            self._likelihoods[key] = Likelihood(self.time_grids(settings), settings, predictions, by_row)
            self._likelihoods[key](self.parameters.typical, rows=1)  # compiles, before any helper needs to
        return self._likelihoods[key]

    def batch(self, settings: FilterSettings) -> Batch:
        """The likelihood of many sets of the shared unknowns at once."""
        return self.specimens(settings) if self.parameters.own else self._filtering(settings)

    def specimens(self, settings: FilterSettings) -> OverSpecimens:
        plain = settings.but(care=0)
        batch = self._filtering(plain)
        surrogate = self._filtering(guide_for(self.model).stepping_as(plain)) if is_noisy(plain) else batch
        while len(self._sketches) <= settings.care:
            self._sketches.append(self._sketch(len(self._sketches)))
        return OverSpecimens(batch, surrogate, self.parameters, self._sketches[: settings.care + 1])

    def _sketch(self, attempt: int) -> Sketches:
        stand_ins = {new for one in self.records for new in one.replacements.values() if isinstance(new, int)}
        used = {*map(self.model.parameters.index, self.model.used_parameters), *stand_ins}
        seen = np.isin(self.parameters.alone.unknown_indices, list(used))
        rows = np.array([len(record.time) for record in self.records])
        return sketch(self._filtering(guide_for(self.model)), self.parameters, seen, rows, attempt)

    def _filtering(self, settings: FilterSettings) -> Filtering:
        grids, parameters = self.time_grids(settings), self.parameters.alone
        if settings not in self._batches and runs_in_lanes(model := grids[0].model, settings):
            self._batches[settings] = InLanes(model, parameters, self.records, settings.kind)
        if settings not in self._batches and runs_in_columns(grids[0].model):
            self._batches[settings] = InColumns(
                self.likelihood(settings), parameters, grids, self.prior_points
            )
        return self._batches.get(settings) or InTurn(self.likelihood(settings), parameters)

    def cost(self, settings: FilterSettings, rows: int | None = None) -> float:
        """Of one likelihood, in counted seconds."""
        if (settings, rows) not in self._costs:
            cost = self._cost_of_a_pass(settings, rows)
            if self.parameters.own:
                finding, summing = points_in_an_integral(len(self.parameters.own), settings.care)
                surrogate = guide_for(self.model).stepping_as(settings) if is_noisy(settings) else settings
                by_surrogate = self._cost_of_a_pass(surrogate, rows) + HANDLING * len(self.records)
                cost = (finding + summing) * by_surrogate + summing * cost * is_noisy(settings)
            self._costs[settings, rows] = cost
        return self._costs[settings, rows]

    def _cost_of_a_pass(self, settings: FilterSettings, rows: int | None) -> float:
        sets = self._filtering(settings.but(care=0)).width if runs_in_columns(self.model) else 1
        return likelihood_cost(self.time_grids(settings), settings, rows, sets)

    def record(self, number: int) -> Record:
        if not 0 <= number < len(self.records):
            raise InputError(f"there is no record {number}; choose from 0 to {len(self.records) - 1}")
        return self.records[number]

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
