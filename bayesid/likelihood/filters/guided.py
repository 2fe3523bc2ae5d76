"""The guided particle filter: a twisted filter, the ψ-auxiliary one of Vihola, Helske and Franks, step by step.

A bootstrap particle meets a precise measurement only by luck. Here each step's noise z is drawn
from the law q of `twisting.py`, which has seen the rest of the record, and the particle then takes the
model's true step. Over a row its weight is multiplied by

    Π N(z; 0, I) / q(z)  ×  p(d | x)  ×  ψ(x) / ψ(x at the row before).

The first factor undoes the steering. The last cancels over the record, as the final ψ is one, but
meanwhile makes resampling favour particles with a future. So the estimate is unbiased whatever the
twisting function ψ. On a linear Gaussian model all weights are equal, and it is exact.

It gives a likelihood only. The particles have seen later rows, so they are no filtered belief, and
the rows' terms in the trace mean something only as a sum.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.compiler.calling import call
from bayesid.compiler.functions import compiled, inlined
from bayesid.compiler.lanes import PACK, WIDTH, Lanes, aligned_zeros, convert, load, spread, store, where
from bayesid.compiler.random import seed_generator
from bayesid.core.arrays import Array
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.failures import IMPOSSIBLE
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.kernels.callbacks import raise_callback_error
from bayesid.integrate.noise import draw_increments, reseed_at
from bayesid.likelihood.filters.base import ANALYSE, FORECAST, Trace
from bayesid.likelihood.filters.ensemble import count_beyond, observe_members
from bayesid.likelihood.filters.pf import ParticleFilter, Particles, drop_lost, resample
from bayesid.likelihood.filters.twisting import (
    CENTRE,
    CURVATURE,
    GRADIENT,
    Tables,
    Twisting,
    intercept,
    log_psi,
)
from bayesid.likelihood.filters.weights import exponentiate
from bayesid.likelihood.spec import Spec
from bayesid.model.equations import Model


class Ahead(NamedTuple):
    """The workspace in which the particles first take each step without noise."""

    states: Array
    noise: Array  # all zero


@inlined
def _log_psi(psi: Array, states: Array, first: int, n: int) -> Lanes:
    """log ψ for one pack of particles, from `first`. It is `twisting.log_psi` on lanes, for compiled code."""
    stride, total = states.shape[1], spread(0.0, WIDTH)
    for i in range(n):
        offset = load(states, i * stride + first) - psi[CENTRE, i]
        factor = psi[GRADIENT, i] - 0.5 * psi[CURVATURE + i, i] * offset
        for j in range(i):
            factor -= psi[CURVATURE + i, j] * (load(states, j * stride + first) - psi[CENTRE, j])
        total += factor * offset
    return total


@inlined
def _advance(belief: Particles, tables: Tables, ahead: Ahead, record: DiscretisedRecord, row: int) -> float:
    """Take a row's steps with noise drawn from the proposal q, and add log N / q to the log-weights.

    Returns the part of log N / q that all particles share, which it leaves out of them.
    """
    ensemble, noise, states = belief.ensemble, belief.ensemble.noise, belief.ensemble.states
    n, sources = ensemble.dimension, noise.sources
    stride, h, last = states.shape[1], record.step_size[row], record.first_step[row + 1]
    reseed_at(noise, row)
    for first_member in range(0, ensemble.members, noise.block):
        block, count = states[0, first_member:], min(noise.block, ensemble.members - first_member)
        log_weights, width = belief.log_weights[first_member:], (count + PACK - 1) // PACK * PACK
        for first in range(record.first_step[row], last, noise.steps):
            steps = min(noise.steps, last - first)
            draw_increments(noise, steps, count)
            for step in range(first, first + steps):
                normals, signals = (
                    noise.normals[(step - first) * sources * width :],
                    record.step_signals[step],
                )
                for j in range(n):
                    for lane in range(0, count, WIDTH):
                        store(ahead.states, j * stride + lane, load(block, j * stride + lane))
                call(
                    ensemble.advance,
                    (ahead.states, stride, count, record.parameters, signals, 1, h, ahead.noise),
                )
                for source in range(sources):
                    law = tables.laws[step, source]
                    for lane in range(0, count, WIDTH):
                        normal = convert(load(normals, source * width + lane), np.float64)
                        pull = 0.0
                        for j in range(n):
                            reference = intercept(tables, step, j, n + sources)
                            pull += law[j] * (load(ahead.states, j * stride + lane) - reference)
                        # A step that blows up without noise need not do so with it.
                        steered = law[n + sources] + where(math.fabs(pull) < math.inf, pull, 0.0)
                        steered += law[n + sources + 1] * normal
                        for j in range(source):
                            steered += law[n + j] * convert(load(normals, j * width + lane), np.float64)
                        store(normals, source * width + lane, convert(steered, np.float32))
                        ratio = 0.5 * (normal * normal - steered * steered)
                        ratio = where(ratio > -math.inf, ratio, 0.0)  # `drop_lost` will count the others
                        store(log_weights, lane, load(log_weights, lane) + ratio)
                call(ensemble.advance, (block, stride, count, record.parameters, signals, 1, h, normals))
    shared, product = 0.0, 1.0  # a logarithm for each step would cost as much as its steering
    for step in range(record.first_step[row], last):
        for source in range(sources):
            product *= tables.laws[step, source, n + sources + 1]
            if product < 1e-100:
                shared, product = shared + math.log(product), 1.0
    return shared + math.log(product)


@compiled
def _sweep(
    belief: Particles, tables: Tables, ahead: Ahead, record: DiscretisedRecord, trace: Trace, last: int
) -> tuple[int, int]:
    """Run the twisted filter over the rows up to `last`. Returns the row reached, and a cause of failure or zero.

    The log-weights come with ψ at the start in them, and not normalised. `row_loop` cannot serve, since the tables
    and the weights' total pass from each row to the next.
    """
    ensemble, log_weights = belief.ensemble, belief.log_weights
    members, n = ensemble.members, ensemble.dimension
    log_total, effective_size = exponentiate(log_weights, belief.weights, members)
    carried = log_total
    for row in range(last):
        if effective_size < belief.threshold * members:
            resample(belief)
            log_total = 0.0
        for first in range(0, members, WIDTH):
            before = _log_psi(tables.psi[row], ensemble.states, first, n)
            # A runaway's ψ is so small that the rounding of this difference could bring it back to life.
            alive = load(belief.weights, first) > 0.0
            store(log_weights, first, where(alive, load(log_weights, first) - log_total - before, -math.inf))
        shared = _advance(belief, tables, ahead, record, row)
        trace.lost[row] = 0
        for state in range(n):
            if count_beyond(ensemble.states[state, :members], LARGEST_STATE):
                cause = drop_lost(belief, trace, row)
                if cause:
                    return row, cause
        observe_members(ensemble, ensemble.weigh, record, row, ensemble.work)
        for first in range(0, members, WIDTH):
            after = _log_psi(tables.psi[row + 1], ensemble.states, first, n)
            store(log_weights, first, load(log_weights, first) + load(ensemble.work, first) + after)
        log_total, effective_size = exponentiate(log_weights, belief.weights, members)
        trace.log_likelihood[row], trace.effective_size[row] = log_total + shared + carried, effective_size
        carried = 0.0
        if not math.isfinite(log_total):
            return row, IMPOSSIBLE
    return last, 0


class GuidedParticleFilter(ParticleFilter):
    """The twisted particle filter, which builds its twisting function anew for each sweep.

    `guided` says whether that succeeded in the latest sweep. If not, the sweep was the bootstrap filter's.
    """

    kind, title = "guided", "guided particle filter"
    has_row_terms = may_take_two_point = False

    def __init__(self, model: Model, spec: Spec, lagged: bool = False) -> None:
        super().__init__(model, spec.but(increments="gaussian"), lagged)  # signs cannot be steered
        self.twisting, self.guided = Twisting(model, self.initial), False
        n, stride = len(model.states), self._ensemble.states.shape[1]
        self._ahead = Ahead(aligned_zeros((n, stride)), aligned_zeros((model.sources, stride), np.float32))

    def sweep(
        self, record: DiscretisedRecord, trace: Trace, first: int, last: int, stages: int = FORECAST | ANALYSE
    ) -> tuple[int, int]:
        assert first == 0 and stages == FORECAST | ANALYSE, "a twisting function spans one whole sweep"
        twisting = self.twisting
        self.guided = twisting.build(record, last)
        self._draw_initial_states(record.parameters)
        outcome = _sweep(self._belief, twisting.tables, self._ahead, record, trace, last)
        if self.model.code:
            raise_callback_error()
        return outcome

    def _draw_initial_states(self, parameters: Array) -> None:
        """Draw and weigh the initial states from their twisted proposal. `start` had no record to guide them by."""
        twisting, noise = self.twisting, self._belief.ensemble.noise
        if not self.initial.dimension:  # all are at the one initial state, where ψ is one
            return
        seed_generator(noise.generator, noise.seeds[0])
        normals = self.normals(self.initial.dimension)
        draws = twisting.draw_mean[:, None] + twisting.draw_root @ normals
        with np.errstate(all="ignore"):
            self.states[:] = self.initial.sample(parameters, draws)
            ratios = (normals**2 - draws**2).sum(axis=0) / 2 + np.log(twisting.draw_root.diagonal()).sum()
            self._belief.log_weights[: self.members] += ratios + log_psi(twisting.tables.psi[0], self.states)
