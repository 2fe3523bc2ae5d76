"""Correcting draws by importance weights from an unbiased filter (Vihola, Helske and Franks 2020).

A draw's weight is that filter's estimate over the likelihood that the chain kept for it. Only as
many are weighed as the wanted ESS needs, evenly spread. Each chain is then resampled by itself, in
order, with copies side by side. So R-hat still compares independent things, and the ESS counts the copies.
"""

import math
from dataclasses import dataclass

import numpy as np

from bayesid.arrays import Array
from bayesid.diagnostics import effective_draws
from bayesid.messages import Progress
from bayesid.planning.measuring import Measuring
from bayesid.posterior import evaluate
from bayesid.samplers.walkers import fresh_seeds
from bayesid.settings import FilterSettings, SamplerSettings
from bayesid.weighting import Reweighted, resampled

LABEL = "correcting"
WANTED_SHARE, LEAST_WANTED = 0.15, 1000  # the ESS, against the number of draws
BLOCK_COST = 0.5  # counted seconds for each process, between two notes in the journal


@dataclass(frozen=True)
class Corrected:
    draws: Array  # chains × draws, equally weighted
    reweighted: Reweighted
    passed: bool


def wanted_ess(sampler: SamplerSettings, draws: int) -> float:
    return (
        1.1 * sampler.target_ess
        if sampler.target_ess
        else max(WANTED_SHARE * sampler.chains * draws, LEAST_WANTED)
    )


def correct(measuring: Measuring, settings: FilterSettings, draws: Array, attempt: int) -> Corrected:
    (chains, length), study = draws.shape, measuring.study
    name, wanted = f"correction {attempt} of {length} draws", wanted_ess(study.settings.sampler, length)
    order = np.argsort(
        np.arange(length) * (math.sqrt(5) - 1) / 2 % 1
    )  # however many are taken, they lie evenly
    count = min(max(math.ceil(wanted / chains), 16), length)
    while True:
        in_turn = np.argsort(order[:count])
        weighed = draws[:, order[:count][in_turn]]
        estimates = _estimates(measuring, settings, name, draws["position"][:, order[:count]])[:, in_turn]
        values = study.parameters.values(weighed["position"])
        outcome = Reweighted.of(values.reshape(chains * count, -1), _log_ratios(estimates, weighed).ravel())
        weighed["log_likelihood"], random = estimates, measuring.random(name)
        chosen = np.array(
            [resampled(weights, length, random) for weights in outcome.weights.reshape(chains, -1)]
        )
        kept = np.take_along_axis(weighed, chosen, axis=1)
        worth = min(effective_draws(column) for column in np.moveaxis(kept["position"], 2, 0))
        enough = not worth < wanted or outcome.effective_draws > 2 * wanted  # or the chains are the limit
        if enough or count == length or not outcome.reliable:
            kept["accepted"], kept["jumped"] = draws["accepted"], draws["jumped"]
            return Corrected(kept, outcome, outcome.reliable)
        count = min(math.ceil(count * np.clip(1.04 * wanted / worth, 1.08, 2.5)), length)


def _log_ratios(estimates: Array, draws: Array) -> Array:
    with np.errstate(invalid="ignore"):  # a draw from a mixture may lie outside the prior
        return np.where(estimates > -math.inf, estimates - draws["log_likelihood"], -math.inf)


def _estimates(measuring: Measuring, settings: FilterSettings, name: str, positions: Array) -> Array:
    """Chains × draws. The journal has those made so far, a draw of every chain at a time."""
    team, chains = measuring.team, len(positions)
    points = positions.swapaxes(0, 1).reshape(-1, positions.shape[2])
    seeds = fresh_seeds(measuring.random(f"{name}, seeds"), len(points))
    block = team.size * measuring.affordable(settings, BLOCK_COST, 1, len(points))
    known = measuring.journal.entries.get(name, np.empty(0))
    with Progress(LABEL, len(points), len(known)) as progress:
        while len(known) < len(points):
            part = slice(len(known), len(known) + block)
            found = evaluate(team, settings, points[part], seeds[part], LABEL, shown=False)["log_likelihood"]
            measuring.journal.note(name, known := np.concatenate([known, found]))
            progress.update(len(known))
    return known[: len(points)].reshape(-1, chains).T
