"""The probability that a formula passes a limit, over the posterior and the noise.

A path's *score* is its greatest excess over the limit, with each moment's in units of that moment's sd. It is above
zero exactly when the path passes. The plain peak would not do as well: where a known transient sets it, nearly all
paths have the same, and no sample leads towards the rare ones.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.parallel.team import Team
from bayesid.core.streams import stream
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.extremes import first_passage
from bayesid.likelihood.cost import path_cost
from bayesid.results.limit import Limit, Probability
from bayesid.results.result import Result
from bayesid.samplers.subset import SUBSET, Estimate, subset_simulation
from bayesid.tasks.predicting.draws import Draws
from bayesid.tasks.predicting.policy import LIMIT
from bayesid.tasks.predicting.positions import FixedPositions, MovingPositions, central, positions_of
from bayesid.tasks.predicting.simulator import Series, Simulator
from bayesid.tasks.predicting.what_if import Condition

TIME, BLEW_UP, AT_A_CORNER = 1, 2, 3  # the columns of an outcome, after the score


def passing(
    result: Result,
    simulator: Simulator,
    draws: Draws,
    condition: Condition,
    formula: str,
    error: float | None,
) -> tuple[Limit, list[str]]:
    """The probability that the condition comes to hold, and any warnings. `formula` is its column in the study.

    A relative `error` that is given is reached whatever it costs.
    """
    both = _Passage(simulator, condition, formula, positions_of(result, simulator.study, draws))
    path, workers = path_cost(simulator.grid) + LIMIT.overhead, simulator.study.settings.run.workers
    with Team(both, workers) as team:
        size = _size(path)
        counts = [
            (group, math.ceil(LIMIT.pilot_share * size / LIMIT.groups)) for group in range(LIMIT.groups)
        ]
        whole, by_noise, changing, means = np.mean(team.map(_Passage.pilot, counts, "simulating"), axis=0)
    model, moves = simulator.study.model, isinstance(both.posterior, MovingPositions)
    has_noise = not (model.deterministic or model.program)
    # Where all the pilot's paths have the same peak, it says nothing of the shares.
    share = max(1 - float(by_noise[-1] / whole[-1]), 0.0) if whole[-1] else None if has_noise else 1.0
    # Without noise a step must move the parameters. With it, they move about as often as costs what the paths do.
    moving = (
        min(max(path / both.posterior.cost, share or 0.0, LIMIT.least_moving_share), 1.0) if moves else 0.0
    )
    thinning = 1 + round((LIMIT.most_thinning - 1) * (share or 0.0)) * moves
    cost = path + (moving * both.posterior.cost if moves else 0.0)
    # The few paths that leave a formula's flat part cannot tell one moment's sd from another's.
    if ((changing > 0) & (changing < LIMIT.flat_share)).any():
        whole = by_noise = np.ones(len(whole))
    is_far = (
        changing[-1] > LIMIT.flat_share
        and condition.sign * condition.level > means[-1] + LIMIT.far * whole[-1] ** 0.5
    )
    size = LIMIT.least_size if is_far and not error else _size(cost * thinning)
    both = replace(both, thinning=thinning, spread=_spread(whole), moving_share=moving, has_noise=has_noise)
    probability, outcomes, weights = _estimated(
        both, size, cost, error or LIMIT.error, math.inf if error else LIMIT.cost
    )
    noise_alone = None
    if share != 1 and probability.value:
        alone = replace(
            both,
            thinning=1,
            posterior=FixedPositions.of(central(draws)),
            spread=_spread(by_noise),
            moving_share=0.0,
        )
        noise_alone = _estimated(
            alone, _size(path) // 2, path, LIMIT.error_of_the_noise_alone, LIMIT.cost / 4
        )[0]
    times = _quantiles(outcomes[:, TIME], weights) if probability.value else None
    limit = Limit(condition.text, condition.formula, condition.level, probability, noise_alone, share, times)
    return limit, _warnings(both, probability, error, weights @ np.nan_to_num(outcomes, posinf=0.0))


@dataclass
class _Passage:
    """The `Problem` of `samplers/subset.py` for a limit. It is the job that each process is given."""

    simulator: Simulator
    condition: Condition
    formula: str
    posterior: FixedPositions
    spread: Array | float = 1.0  # the formula's sd between each point and the next
    moving_share: float = 0.0
    has_noise: bool = True
    thinning: int = 1

    @property
    def dimension(self) -> int:
        return self.simulator.dimension + 2 * (len(self.simulator.time) - 1) * self.simulator.is_rough(
            self.formula
        )

    @property
    def levels(self) -> int:
        """One, for plain Monte Carlo, where a chain could not take small steps."""
        has_small_steps = not self.simulator.study.model.is_large if self.has_noise else self.moving_share > 0
        return SUBSET.most_levels if has_small_steps else 1

    @property
    def movable(self) -> int:
        return self.posterior.movable

    @property
    def distinct(self) -> int:
        """The number of draws that differ."""
        return len(np.unique(self.posterior.positions, axis=0))

    def log_ratios(self, positions: Array, random: np.random.Generator) -> Array:
        return self.posterior.log_ratios_at(positions, random)

    @np.errstate(all="ignore")
    def outcomes(self, positions: Array, noises: Array) -> Array:
        """Each path's score, and how any that passes does so: when, whether by blowing up, and whether at a corner."""
        found, level = np.full((len(positions), 4), np.nan), self.condition.sign * self.condition.level
        reach = 0.0 if self.condition.is_strict else 1e-100  # which lifts a score of exactly zero
        below = np.nextafter(level, -np.inf) if reach else level
        for outcome, *given in zip(found, *self.posterior.values_and_starts(positions), noises, strict=True):
            series, tops = self._path(*given)
            score = ((tops - level) / self.spread).max() + reach
            outcome[0] = np.inf if np.isnan(score) else score
            if outcome[0] > 0:
                outcome[TIME] = first_passage(series.time, series.values, tops, below, series.is_continuous)
                outcome[BLEW_UP], first = not (tops > below).any(), int((tops > below).argmax())
                ends = np.zeros(2) if series.roughness is None else series.roughness[first : first + 2]
                outcome[AT_A_CORNER] = first > 0 and ends.any() and not ends.all()
        return found

    def _path(self, values: Array, start: Array, noise: Array) -> tuple[Series, Array]:
        """A path's formula, turned so that the limit is above, and its greatest values between the points."""
        simulator, own = self.simulator, self.simulator.dimension
        series = simulator.series(self.formula, *simulator.path(values, start, noise[:own]))
        series, squares = series if self.condition.sign > 0 else series.negated(), noise[own:] ** 2
        half = len(squares) // 2
        exponentials = (squares[:half] + squares[half:]) / 2  # as half a chi-squared of two is
        return series, series.tops(exponentials)

    def group(self, number: int) -> Array:
        """The draws of one group. They stand side by side, so those of two groups are all but independent."""
        count = len(self.posterior.positions)
        first = number * count // LIMIT.groups
        return np.arange(first, max((number + 1) * count // LIMIT.groups, first + 1))

    @np.errstate(all="ignore")
    def pilot(self, task: tuple[int, int]) -> Array:
        """Four rows of figures from so many triples of paths, for between each two points and then for the peak.

        The first two are the whole variance, and that which is left given the draw. Each is half the mean squared
        change on drawing both parts, or only the noise, again (Jansen 1999). Then come the share of the paths that
        change at all, and the mean.
        """
        (number, count), changes = task, [np.zeros((4, len(self.simulator.time)))]
        random = stream(self.simulator.study.settings.seed, "variances", number)
        for _ in range(count):
            values, starts = self.posterior.values_and_starts(random.choice(self.posterior.positions, 2))
            noises = random.standard_normal((2, self.dimension), np.float32)
            tops = np.array(
                [self._path(values[i], starts[i], noises[j])[1] for i, j in ((0, 0), (1, 1), (0, 1))]
            )
            if (np.abs(tops) < LARGEST_STATE).all():
                tops = np.column_stack([tops, tops.max(axis=1)])
                changes.append(np.vstack([(tops[1:] - tops[0]) ** 2 / 2, tops[1] != tops[0], tops[0]]))
        return np.sum(changes, axis=0) / max(len(changes) - 1, 1)

    def estimate(self, task: tuple[int, int, int]) -> Estimate:
        """One subset simulation, for a group in a round, with samples of some size."""
        number, turn, size = task
        random = stream(self.simulator.study.settings.seed, "limit", number, turn)
        chosen = np.resize(
            random.permutation(group := self.group(number)), size if self.is_random else len(group)
        )
        posterior = self.posterior
        return subset_simulation(
            self, posterior.positions[chosen], posterior.log_ratios[chosen], random, self.levels
        )

    @property
    def is_random(self) -> bool:
        """Whether there is more to learn than each draw's one path tells."""
        return self.has_noise or self.moving_share > 0


class _Estimated(NamedTuple):
    probability: Probability
    outcomes: Array  # of paths that pass
    weights: Array  # theirs, which add up to one


def _size(cost: float) -> int:
    """The size of a level's sample, for paths of so many counted seconds."""
    return int(
        np.clip(LIMIT.cost / (LIMIT.groups * LIMIT.usual_levels * cost), LIMIT.least_size, LIMIT.most_size)
    )


def _spread(variances: Array) -> Array:
    """The sd between each two points. Where there is none, a tiny one puts that moment last."""
    sds = np.sqrt(variances[:-1])
    return np.maximum(sds, 1e-6 * sds.max() or 1.0)


def _estimated(problem: _Passage, size: int, cost: float, error: float, budget: float) -> _Estimated:
    """Estimates for all groups, in rounds until their mean has this relative error or the counted budget is spent.

    `size` is that of a level's sample, and `cost` that of one path with its share of the likelihoods.
    """
    rounds, estimates = 1, list[Estimate]()
    with Team(problem, problem.simulator.study.settings.run.workers) as team:
        while (done := len(estimates) // LIMIT.groups) < rounds:
            tasks = [(number, turn, size) for turn in range(done, rounds) for number in range(LIMIT.groups)]
            estimates += team.map(_Passage.estimate, tasks, "seeking paths that pass the limit")
            table = np.reshape([one.probability for one in estimates], (rounds, LIMIT.groups))
            mean, paths = float(table.mean()), sum(one.evaluations for one in estimates)
            # The groups' scatter includes the error of having only so many draws, which further rounds cannot lessen.
            standard_error = float(table.mean(axis=0).std(ddof=1)) / math.sqrt(LIMIT.groups)
            if mean and standard_error > error * mean and problem.is_random:
                variance = table.var(axis=0, ddof=1).mean() if rounds > 1 else table.var(ddof=1)
                wanted = math.ceil(variance / LIMIT.groups / (error * mean) ** 2)
                rounds = int(min(wanted, 4 * rounds, budget / (cost * paths / rounds), LIMIT.most_rounds))
    # With none passing, the last level's own probability is a bound. A first level gives one by the rule of three.
    bounds = [one.reached * (size if one.levels > 1 else 3 / LIMIT.groups) for one in estimates]
    bound = float(np.mean(bounds)) if problem.is_random else 3 / problem.distinct
    outcomes = np.concatenate([one.outcomes for one in estimates])
    weights = np.concatenate([np.full(len(one.outcomes), one.reached) for one in estimates])
    probability = Probability(mean, standard_error, None if mean else min(bound, 1.0), paths)
    return _Estimated(probability, outcomes, weights / (weights.sum() or 1.0))


def _quantiles(times: Array, weights: Array) -> dict[str, float]:
    order = np.argsort(times)
    found = times[order][np.searchsorted(np.cumsum(weights[order]), [0.05, 0.5, 0.95])]
    return dict(zip(("q05", "median", "q95"), found.tolist(), strict=True))


def _warnings(problem: _Passage, probability: Probability, asked: float | None, means: Array) -> list[str]:
    """Warnings on what the probability rests on. `means` are those of the passing paths' outcomes."""
    warnings, value, draws = [], probability.value, problem.distinct
    movable = problem.movable * (problem.levels > 1)
    if movable < problem.posterior.positions.shape[1] and draws > 1 and value < LIMIT.few_draws / draws:
        warnings.append(
            f"the probability rests on {draws} posterior draws, which cannot show what the far tails of "
            f"{'the start' if movable else 'the parameters'} add to it; for more of them, give --paths"
        )
    if asked and probability.error > 1.5 * asked * value:
        warnings.append(
            "so few posterior draws do not allow that --error; give more --paths, or raise sampler.draws"
        )
    elif probability.error > LIMIT.large_error * value:
        remedy = "ask for a smaller one with --error" if problem.is_random else "give more --paths"
        warnings.append(f"the probability's error is large, and is itself uncertain; {remedy}")
    if share := means[BLEW_UP]:
        warnings.append(
            f"{share:.0%} of the paths that count as passing blew up, before they reached the limit"
        )
    if means[AT_A_CORNER] > LIMIT.notable_share:
        warnings.append(
            "the limit is within a step's noise of a corner in the formula, so the probability may be too small; "
            "put the limit on the formula without its max, min or step"
        )
    return warnings
