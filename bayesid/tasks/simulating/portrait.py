"""Phase portraits and Poincaré maps."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError, InputError
from bayesid.core.files import FilePath
from bayesid.core.parallel.team import collective
from bayesid.core.streams import new_seeds, stream
from bayesid.core.tables import Shown, Table
from bayesid.data.store import Output, Stored
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.failures import cause_of_loss, explain
from bayesid.integrate.fine_steps import fine_stepping
from bayesid.integrate.paths import Paths
from bayesid.integrate.time_grids import time_grids
from bayesid.study import Study, StudySource, as_study
from bayesid.tasks.policy import TASK
from bayesid.tasks.simulating.simulate import empty_record_at, regular_times, start_of, true_parameters

ROWS_PER_PERIOD, ROWS_WITHOUT_PERIOD = 100, 20_000
KEPT_PERIODS = 30  # of the trajectory; the section keeps every point
STEPS_AT_ONCE = 500_000  # in one piece of the path
FIRST_ROWS = 2000  # over which the steps are chosen


@dataclass(repr=False)
class Portrait(Shown):
    """One path of a model, and its Poincaré map. It is what `portrait` returns.

    Attributes:
        trajectory: Each state at each `time`.
        section: Each state at every point of the Poincaré map.
    """

    time: Array
    trajectory: dict[str, Array]
    section: dict[str, Array]
    plane: list[str]

    @property
    def cycle(self) -> int | None:
        """The period of the Poincaré map, in points, or None if its last points do not repeat."""
        points = np.array(list(self.section.values()))[:, -4 * TASK.portrait_longest_cycle :]
        motion = np.array(list(self.trajectory.values()))
        reach = (TASK.portrait_same_point * np.ptp(motion, axis=1) + 1e-12 * np.abs(motion).max(axis=1))[
            :, None
        ]
        lengths = range(1, min(TASK.portrait_longest_cycle, points.shape[1] // 2) + 1)
        return next((n for n in lengths if (np.abs(points[:, n:] - points[:, :-n]) <= reach).all()), None)

    def summary(self) -> dict[str, Any]:
        ranges = {
            name: [float(values.min()), float(values.max())] for name, values in self.trajectory.items()
        }
        return {"cycle": self.cycle, "section_points": len(self.section[self.plane[0]]), "ranges": ranges}

    def plot(self) -> Any:
        """A Matplotlib figure of the motion, the phase plane and the map."""
        from bayesid.results.plots.dynamics import phase_portrait

        return phase_portrait(self.time, self.trajectory, self.section, self.plane)

    @property
    def stored(self) -> Stored:
        stored = Stored("portrait", {"summary": self.summary()})
        stored.add("constant_data", ("row",), {"time": self.time})
        stored.add("trajectory", ("row",), self.trajectory)
        stored.add("section", ("point",), self.section)
        return stored

    def table(self) -> Table:
        rows = [[name, f"{low:.4g}", f"{high:.4g}"] for name, (low, high) in self.summary()["ranges"].items()]
        return Table(["state", "least", "greatest"], rows)

    def remarks(self) -> list[str]:
        count = self.summary()["section_points"]
        repeats = f"repeats every {self.cycle}" if self.cycle else "does not repeat"
        return [f"The Poincaré map has {count} points, and {repeats}."] * bool(count)


@collective
def portrait(
    study: StudySource,
    at: Mapping[str, float] | None = None,
    out: FilePath | None = None,
    *,
    until: float | None = None,
    skip: float = 0.0,
    period: float | None = None,
    crossing: Mapping[str, float] | None = None,
    plane: Sequence[str] | None = None,
    overwrite: bool = False,
) -> Portrait:
    """Follow one path of the model, noise included, and draw it in the phase plane.

    Args:
        out: The folder for `portrait.nc` and `portrait.png`.
        until: The time to stop; by default `simulate.until`.
        skip: How long the transient lasts. It is left out.
        period: Take a Poincaré map at multiples of this, the forcing's period.
        crossing: Or take it wherever one state rises through a value, as `{"z": 27}`.
        plane: The states to draw; by default the first two.
    """
    study = as_study(study)
    study.require_few_states("portrait")
    parameters = true_parameters(study, at)
    start = start_of(study)
    names = [str(x) for x in study.model.states]
    until, shown = study.settings.simulate.until if until is None else until, chosen_plane(study, plane)
    if until is None or not 0 <= skip < until - start:
        raise InputError("give the time to stop, after any --skip, as --until or simulate.until")
    if (period is not None and (crossing or not period > 0)) or len(crossing or {}) > 1:
        raise InputError("a Poincaré map takes either one --period above zero or one --crossing STATE=VALUE")
    levels = [(study.model.state_index(name), float(level)) for name, level in (crossing or {}).items()]
    every = (
        period / ROWS_PER_PERIOD
        if period
        else max(
            study.model.stepping.dt or 0.0, (until - start) / ROWS_WITHOUT_PERIOD / (1 + 50 * len(levels))
        )
    )
    if study.model.next:
        if period:
            raise InputError("a model in discrete time is its own Poincaré map; leave out --period")
        every = study.model.stepping.longest
    times, output = regular_times(start, every, until), Output(out, "portrait", overwrite)
    states = np.concatenate(list(_follow(study, parameters, times)), axis=1)
    first = min(int(np.searchsorted(times, start + skip)), len(times) - 1)
    section = states[:, :0]
    if period:
        section = states[:, first + (-first - 1) % ROWS_PER_PERIOD :: ROWS_PER_PERIOD]
    for index, level in levels:
        above = states[index] - level
        rows = first + np.flatnonzero((above[first:-1] < 0) & (above[first + 1 :] >= 0))
        section = states[:, rows] + (states[:, rows + 1] - states[:, rows]) * above[rows] / (
            above[rows] - above[rows + 1]
        )
    kept = slice(first, first + (KEPT_PERIODS * ROWS_PER_PERIOD if period else ROWS_WITHOUT_PERIOD))
    result = Portrait(
        times[kept],
        dict(zip(names, states[:, kept], strict=True)),
        dict(zip(names, section, strict=True)),
        shown,
    )
    output.write(result)
    return result


def chosen_plane(study: Study, plane: Sequence[str] | None) -> list[str]:
    """The names of the one or two states to show; by default the model's first two."""
    names = list(plane or map(str, study.model.states[:2]))
    if len({study.model.state_index(name) for name in names}) != len(names) or len(names) > 2:
        raise InputError("--plane takes one state or two different ones")
    return names


def _follow(study: Study, parameters: Array, times: Array) -> Iterator[Array]:
    """Simulate one path, and yield its states × rows a piece at a time, so that the table of inputs stays small."""
    start, points = start_of(study), parameters[None]
    record = replace(empty_record_at(study, times[:FIRST_ROWS]), start=start)
    stepping = fine_stepping(study.model, record, points)
    (grid,) = time_grids(study.model, stepping, [record], points)
    paths = Paths(grid.model)
    own = record.own_parameters(parameters)
    rows = max(1, STEPS_AT_ONCE // grid.steps.max())
    paths.start(own, new_seeds(stream(study.settings.seed, "portrait")), 1)
    # These also hold what the steps remember from piece to piece, such as a delayed state's history.
    carried = grid.discretise(own).parameters
    for first in range(0, len(times), rows):
        record = replace(empty_record_at(study, times[first : first + rows]), start=start, first_row=first)
        record = replace(record, start=times[first - 1], origin=(start,)) if first else record
        (grid,) = time_grids(study.model, stepping, [record], points)
        discretised = grid.discretise(own)._replace(parameters=carried)
        states = paths.follow(discretised, 0, len(record.time))[: grid.model.shown, :, 0]
        if not (finite := (np.abs(states) < LARGEST_STATE).all(axis=0)).all():
            raise BayesidError(explain(cause_of_loss(states), f"t = {record.time[finite.argmin()]:g}"))
        yield states
