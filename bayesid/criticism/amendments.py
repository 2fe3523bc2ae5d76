"""An amendment: a study with some candidates added, and its Laplace fit. A team makes many such fits at once."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.messages import listed
from bayesid.core.parallel.team import Team
from bayesid.core.streams import stream
from bayesid.criticism.candidates import Candidate, changes_for
from bayesid.criticism.laplace_fit import LaplaceFit, Outliers, laplace_fit
from bayesid.criticism.policy import SELECTION
from bayesid.inference.posterior import Posterior
from bayesid.likelihood.interface import Likelihood, build_near
from bayesid.likelihood.spec import Spec
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.walkers import log_density
from bayesid.study import Study


class Amendment(NamedTuple):
    """A study with some candidates added, as fitted."""

    candidates: tuple[Candidate, ...]
    fit: LaplaceFit

    @property
    def words(self) -> str:
        """Its candidates, with those in one equation or sensor together."""
        places = dict[str, list[str]]()
        for candidate in self.candidates:
            thing, word, place = candidate.words.partition(" in the ")
            places.setdefault(word + place, []).append(thing)
        return "; ".join(listed(things) + place for place, things in places.items())

    @property
    def log_evidence(self) -> float:
        """The fit's, less the odds against its candidates."""
        return self.fit.log_evidence - sum(math.log(candidate.odds) for candidate in self.candidates)

    def effects(self, before: LaplaceFit) -> dict[str, dict[str, float]]:
        """For each unknown of an earlier fit: its new value and sd, its `shift` in the old sds, and its `sd_ratio`."""
        d, fit = len(before.position), self.fit
        rows = zip(
            before.estimates,
            (fit.position[:d] - before.position) / before.sds,
            fit.sds / np.resize(before.sds, len(fit.sds)),
            strict=False,
        )
        return {
            name: {
                "best": fit.estimates[name][0],
                "sd": fit.estimates[name][1],
                "shift": shift,
                "sd_ratio": ratio,
            }
            for name, shift, ratio in rows
        }

    def moved(self, before: LaplaceFit) -> list[str]:
        """The unknowns that it shifts or widens by enough to matter."""
        return [
            name
            for name, row in self.effects(before).items()
            if abs(row["shift"]) > SELECTION.shift or row["sd_ratio"] > SELECTION.widening
        ]

    def disputed_by(self, rival: "Amendment", before: LaplaceFit) -> list[str]:
        """The unknowns of an earlier fit on which a rival disagrees, if the evidence cannot decide between the two."""
        if {one.words for one in self.candidates} <= {one.words for one in rival.candidates}:
            return []  # a needless further part is no rival
        own, other = self.effects(before), rival.effects(before)
        return [
            name
            for name in own
            if self.log_evidence - rival.log_evidence < SELECTION.decisive
            and abs(own[name]["shift"] - other[name]["shift"])
            > SELECTION.shift * math.hypot(own[name]["sd_ratio"], other[name]["sd_ratio"])
        ]


class Trial(NamedTuple):
    """An amendment that is yet to be fitted, and where to begin."""

    candidates: tuple[Candidate, ...]
    near: LaplaceFit  # of a study with other candidates
    predicted: Mixture | None = None  # by the scores, for its unknowns and then those of the further terms
    outliers: Outliers | None = None  # that it is to leave out, if it leaves out any


class _Task(NamedTuple):
    """All that a process needs for a trial. It has no study, whose code may be of a kind that cannot be sent."""

    changes: dict[str, Any]
    rows: int | None
    steps: dict[Hashable, Spec]
    most_cost: float  # of its likelihood, in counted seconds
    counts_all_values: bool  # whether that must count censored values, as the study's own does
    known: list[str]  # the unknowns that `start` is of. Any others are new
    start: Mixture
    origin: Array  # from which the way to the mean of `start` is tried, since that may lead too far
    values: dict[str, float]  # at which some of the new unknowns begin
    outliers: Outliers | None


def fitted(
    team: Team, trials: Sequence[Trial], rows: int | None, first: Likelihood
) -> list[Amendment | None]:
    """Each trial's amendment of the team's study, over the first `rows` of each record.

    There is none where the study cannot take the candidates, or where some that no score speaks for cost far more than
    its likelihood, `first`. They take its steps where those suit them.
    """
    study, tasks, found = team.context, [], list[Amendment | None]()
    steps, counts_all = first.tested_steps, first.counts_all_values
    affordable = max(SELECTION.costliest * first.cost(rows), SELECTION.cheap)
    for candidates, near, predicted, outliers in trials:
        known, values = list(near.study.parameters.unknown), dict[str, float]()
        for candidate in candidates:
            known += [name for name in candidate.priors if predicted and name not in known]
            values |= {name: value for name, value in candidate.starts.items() if name not in known}
        origin = np.append(near.position, np.zeros(len(known) - len(near.position)))
        start, changes = predicted or near.gaussian, changes_for(study, candidates)
        # Where the scores have shown a fault, `check` must name it whatever it costs.
        most = math.inf if predicted else max(affordable, SELECTION.dearer * near.likelihood.cost(rows))
        tasks.append(_Task(changes, rows, steps, most, counts_all, known, start, origin, values, outliers))
    for trial, task, parts in zip(trials, tasks, team.map(_fit, tasks, "trying candidates"), strict=True):
        found.append(
            Amendment(trial.candidates, LaplaceFit(_amended(study, task), *parts)) if parts else None
        )
    return found


def _amended(study: Study, task: _Task) -> Study:
    cut = slice(task.rows)
    records = [
        replace(record, time=record.time[cut], columns={name: x[cut] for name, x in record.columns.items()})
        for record in study.records
    ]
    return Study(study, data=records, set=task.changes)


def _fit(study: Study, task: _Task) -> tuple[Spec, Mixture, float, Outliers | None] | None:
    """The fields of a trial's `LaplaceFit` after its study."""
    try:
        study = _amended(study, task)
        points, covariance = _starts(study, task)
        values = study.parameters.values(points[0])
        values = np.append(values, study.parameters.draw_own(values, np.zeros(len(study.parameters.own))))
        likelihood = build_near(study, values, task.steps, SELECTION.step_error)
    except InputError:
        return None
    if likelihood.cost() > task.most_cost or (task.counts_all_values and not likelihood.counts_all_values):
        return None
    densities = log_density(
        Posterior(study, likelihood.spec).evaluate(points, np.zeros((len(points), 1), np.uint64))
    )
    if not np.isfinite(densities).any():
        return None
    start = Mixture([1], [points[densities.argmax()]], [covariance])
    fit = laplace_fit(study, likelihood.spec, start, task.outliers)
    return fit.spec, fit.gaussian, fit.log_evidence, fit.outliers


def _starts(study: Study, task: _Task) -> tuple[Array, Array]:
    """Positions of an amended study's unknowns from the best of which to climb, the safest first, and a covariance."""
    parameters, count = study.parameters, SELECTION.starts
    centres, widths = parameters.centres_and_widths
    points, covariance = parameters.random_positions(stream(0, "starts"), count), np.diag((widths / 10) ** 2)
    points[0] = centres
    kept = [place for place, name in enumerate(task.known) if name in parameters.unknown]
    places = [parameters.unknown.index(task.known[place]) for place in kept]
    mean, spread = task.start.means[0], task.start.covariances[0]
    if dropped := [place for place in range(len(mean)) if place not in kept]:
        regression = spread[:, dropped] @ np.linalg.inv(spread[np.ix_(dropped, dropped)])
        spread = spread - regression @ spread[dropped]
    points[:, places] = (task.origin + np.linspace(0, 1, count)[:, None] * (mean - task.origin))[:, kept]
    covariance[np.ix_(places, places)] = spread[np.ix_(kept, kept)]
    for name, value in task.values.items():  # they have normal priors, so their values are their positions
        points[:, parameters.unknown.index(name)] = value
    return points, covariance
