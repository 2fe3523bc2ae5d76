"""One ensemble across processes. The leader holds it and makes the analysis, and each forecast goes out in blocks.

A model's own code is always given the same blocks, however many processes there are, since its rounding may depend on
how many members it has at once. So the results never depend on the processes.
"""

import functools
import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.messages import log
from bayesid.core.parallel.team import Team
from bayesid.integrate.grid.discretised import DiscretisedRecord, TimeGrid
from bayesid.integrate.stencils.loops import LANES, whole_packs
from bayesid.integrate.stencils.paths import Motion
from bayesid.integrate.time_grids import time_grids
from bayesid.model.augment import augment
from bayesid.model.stepping import Stepping
from bayesid.study import Study


@dataclass(frozen=True)
class SharingPolicy:
    """Into how many blocks an ensemble is cut, and when sending them pays. Only the first bears on any result."""

    blocks: int = 8  # few, since code often has a cost for each call, such as factorising a matrix
    least_seconds: float = 2e-3  # of a whole forecast
    seconds_per_number: float = 3e-8  # and further, for each state of each member


SHARING = SharingPolicy()


class Origin(NamedTuple):
    """What another process needs, beside the study, to make a filter's time grid for itself."""

    stepping: Stepping
    points: tuple[tuple[float, ...], ...]  # the parameter sets that the grid was made for
    record: int
    is_tracking: bool = False


class Block(NamedTuple):
    """Some members, with all that moves them over the gap before a row."""

    origin: Origin
    members: int  # of the whole ensemble
    seed: int
    parameters: Array
    row: int
    mean: Array | None
    first: int
    states: Array


class Blocks:
    """An ensemble's forecast in blocks. `team` shares them out, if it is given one, with its `origin`."""

    def __init__(self, motion: Motion, members: int, count: int) -> None:
        model, self.motion, self.members = motion.model, motion, members
        unit, total = (1, members) if model.code else (LANES, whole_packs(members) // LANES)
        count = 1 if model.stepping.scheme == "exponential" else min(count or SHARING.blocks, total)
        self.ends = [unit * (total * block // count) for block in range(count + 1)]
        self.team: Team | None = None
        self.origin: Origin | None = None
        self._seconds = math.inf if model.code else 0.0  # that the last forecast took, over all blocks
        self._least_seconds = SHARING.least_seconds + SHARING.seconds_per_number * model.size * members

    def __len__(self) -> int:
        return len(self.ends) - 1

    def advance(
        self, states: Array, first: int, record: DiscretisedRecord, row: int, mean: Array | None
    ) -> None:
        """As `Motion.advance`, for the whole ensemble."""
        if record.first_step[row] == record.first_step[row + 1]:  # or its speed would pass for the model's
            return
        parts, began = [*map(slice, self.ends, self.ends[1:])], time.perf_counter()
        if (
            self.team
            and self.origin
            and min(self.team.size, len(self)) > 1
            and self._seconds > self._least_seconds
        ):
            _note_idle(self.team.size, len(self))
            common = self.origin, self.members, int(self.motion.noise.seed[0]), record.parameters, row, mean
            found = self.team.map(
                _advance, [Block(*common, one.start, states[:, one].copy()) for one in parts]
            )
            for part, (moved, _) in zip(parts, found, strict=True):
                states[:, part] = moved
            quickest = min(seconds for _, seconds in found)  # which had nothing to compile
            self._seconds = len(found) * quickest
            return
        for part in parts if self.motion.model.code else [slice(0, None)]:
            self.motion.advance(moved := np.ascontiguousarray(states[:, part]), part.start, record, row, mean)
            states[:, part] = moved
        self._seconds = time.perf_counter() - began


@functools.cache
def _note_idle(processes: int, blocks: int) -> None:
    if processes > blocks:
        log.info(
            "The ensemble's %d blocks leave some of %d processes idle; raise filter.blocks", blocks, processes
        )


def _advance(study: Study, block: Block) -> tuple[Array, float]:
    grid, motion = _mover(study, block.origin, block.members)
    record, began = grid.discretise(block.parameters), time.perf_counter()
    motion.noise.seed[0] = block.seed
    motion.advance(block.states, block.first, record, block.row, block.mean)
    return block.states, time.perf_counter() - began


@functools.lru_cache(1)
def _mover(study: Study, origin: Origin, members: int) -> tuple[TimeGrid, Motion]:
    model, records, number = study.model, study.records, origin.record
    if origin.is_tracking:
        records, number = [records[number]], 0
        model = augment(model, study.parameters, study.settings.track.walk, records[0].replacements)
    grid = time_grids(model, origin.stepping, records, np.array(origin.points))[number]
    return grid, Motion(grid.model, members)  # type: ignore[arg-type]
