"""Transition densities: histograms of very many simulated paths, gathered a batch at a time.

For an SDE this is a Monte Carlo solution of the Fokker–Planck equation. Weighting the paths by the likelihood of a
measurement gives the density conditional on it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError, InputError, nearest
from bayesid.core.files import FilePath
from bayesid.core.messages import Progress
from bayesid.core.parallel.team import Team, collective
from bayesid.core.streams import new_seeds, stream
from bayesid.data.record import Record
from bayesid.data.store import Output
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.failures import cause_of_loss, explain
from bayesid.integrate.fine_steps import fine_stepping
from bayesid.integrate.grid.discretised import DiscretisedRecord, TimeGrid
from bayesid.integrate.paths import Paths
from bayesid.integrate.time_grids import time_grids
from bayesid.model.stepping import Stepping
from bayesid.results.densities import Densities
from bayesid.study import Study, StudySource, as_study
from bayesid.tasks.policy import TASK
from bayesid.tasks.simulating.portrait import chosen_plane
from bayesid.tasks.simulating.simulate import empty_record_at, start_of, true_parameters

BATCH = 8192  # paths
MOST_BINS = 1000
MARGIN = 0.15  # of the trial batch's range, added to the grid on each side


@collective
def density(
    study: StudySource,
    at: Mapping[str, float] | None = None,
    out: FilePath | None = None,
    *,
    times: Sequence[float],
    samples: int = 100_000,
    given: Sequence[Mapping[str, float]] = (),
    plane: Sequence[str] | None = None,
    bins: int = 120,
    overwrite: bool = False,
) -> Densities:
    """The density of the state at some times, as it spreads from `model.initial` under the noise.

    The initial states of each batch are a Latin hypercube. With `filter.sampling = "latin-hypercube"`
    the noise of every step is one too.

    Args:
        out: The folder for `density.nc` and `density.png`.
        given: Measurements at the last time, such as `[{"u": 1.3}]`. Each gives a conditional density.
        plane: The one or two states whose density is wanted; by default the first two.
    """
    study = as_study(study)
    study.require_few_states("density")
    moments, start = np.array(times, float), start_of(study)
    if not (
        len(moments) and np.isfinite(moments).all() and moments[0] >= start and (np.diff(moments) > 0).all()
    ):
        raise InputError(f"give one or more times, rising, and none before the start at {start:g}")
    if samples < 100 or not 2 <= bins <= MOST_BINS:
        raise InputError(f"give 100 or more samples, and from 2 to {MOST_BINS} bins")
    for column in {column for row in given for column in row} - study.model.observations.keys():
        raise InputError(f"'{column}' is not in model.observe; {nearest(column, study.model.observations)}")
    names, record = chosen_plane(study, plane), replace(empty_record_at(study, moments), start=start)
    parameters, plane_indices = true_parameters(study, at), [study.model.state_index(x) for x in names]
    job = _Job(
        study,
        record,
        parameters,
        fine_stepping(study.model, record, parameters[None], markov=True),
        plane_indices,
        list(given),
    )
    output = Output(out, "density", overwrite)
    edges = job.edges(bins)
    batches = [
        (number, min(BATCH, samples - first), edges) for number, first in enumerate(range(0, samples, BATCH))
    ]
    counts: Any = 0.0
    with Team(job, study.settings.run.workers) as team, Progress("simulating", len(batches)) as progress:
        for first in range(0, len(batches), wave := 2 * team.size):
            for batch in team.map(_Job.histograms, batches[first : first + wave]):
                counts = counts + batch  # in the batches' order, whatever the number of ranks
            progress.update(min(first + wave, len(batches)))
    result = Densities.from_counts(moments, dict(zip(names, edges, strict=True)), counts, samples, job.given)
    output.write(result)
    return result


@dataclass
class _Job:
    """What each process needs to simulate batches of paths and count them in bins."""

    study: Study
    record: Record
    parameters: Array
    stepping: Stepping
    plane: list[int]
    given: list[Mapping[str, float]]

    @cached_property
    def _grid(self) -> TimeGrid:
        return time_grids(self.study.model, self.stepping, [self.record], self.parameters[None])[0]

    @property
    def _discretised(self) -> DiscretisedRecord:
        return self._grid.discretise(self.record.own_parameters(self.parameters))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_grid"}

    def edges(self, bins: int) -> list[Array]:
        """The bins' edges for each state of the plane: wide enough for a trial batch, less its farthest tails."""
        states = self._simulate(0, BATCH // 4)[1][self.plane]
        if (finite := (np.abs(states) < LARGEST_STATE).all(axis=0)).mean() < TASK.density_fewest_finite:
            raise BayesidError(
                f"nearly every path was lost: {explain(cause_of_loss(states), f't ≤ {self.record.time[-1]:g}')}"
            )
        lows, highs = np.quantile(states[:, finite], [0.001, 0.999], axis=1)
        margins = MARGIN * np.where(highs > lows, highs - lows, np.where(highs, np.abs(highs), 1.0))
        return list(np.linspace(lows - margins, highs + margins, bins + 1, axis=1))

    def histograms(self, task: tuple[int, int, list[Array]]) -> Array:
        """The histograms of one batch: one for each time, then one for each measurement, weighted by its likelihood."""
        number, count, edges = task
        paths, states = self._simulate(number, count)
        layers = [(points, np.ones(count)) for points in states[self.plane].swapaxes(0, 1)]
        for row in self.given:
            weights = np.ones(count)
            for column, value in row.items():
                law = self.study.model.observations[column]
                arguments = paths.arguments(column, self._discretised, states.shape[1] - 1, states[:, -1:])
                with np.errstate(all="ignore"):
                    weights *= np.nan_to_num(np.exp(law.log_density_of(arguments, np.float64(value))[0]))
            layers.append((states[self.plane, -1], weights))
        return np.array(
            [np.histogramdd(np.nan_to_num(x.T, nan=np.inf), edges, weights=w)[0] for x, w in layers]
        )

    def _simulate(self, number: int, count: int) -> tuple[Paths, Array]:
        """Simulate batch `number`, of `count` paths. Returns the simulator, and states × times × paths."""
        from scipy.special import ndtri
        from scipy.stats.qmc import LatinHypercube

        random, discretised = stream(self.study.settings.seed, "density", number), self._discretised
        paths = Paths(self._grid.model, count, self.study.settings.filter.sampling)
        paths.start(discretised.parameters, new_seeds(random), 1)
        if paths.initial.dimension:
            normals = ndtri(LatinHypercube(paths.initial.dimension, rng=random).random(count)).T
            paths.states[:] = paths.initial.sample(discretised.parameters, normals)
        return paths, paths.follow(discretised, 0, len(self.record.time))
