"""Steps for a path or a single pass, where there is no posterior to test them by. So they are fine from the start."""

from dataclasses import replace

import numpy as np

from bayesid.arrays import Array
from bayesid.data.record import Record
from bayesid.filters.course import Timeline
from bayesid.filters.paths import Paths
from bayesid.messages import log
from bayesid.model.delays import without_delays
from bayesid.model.equations import Model
from bayesid.model.stepping import Stepping
from bayesid.model.switches import is_rough
from bayesid.stepping.choice import choose_stepping
from bayesid.stepping.pilot import first_rows
from bayesid.stepping.timelines import can_halve, timelines

HALVINGS, HALVINGS_OF_ROUGH_NOISE = 2, 4
SAME_PATH = 1e-4  # of each state's range
WORTH_HALVING = 1.8


def fine_stepping(model: Model, record: Record, points: Array) -> Stepping:
    """The study's own, if it gives a step."""
    stepping = choose_stepping(model, [record], points, tested=False)
    if not stepping.automatic:
        return stepping
    is_slow = (
        stepping.scheme in ("euler", "rk4")
        or is_rough(model)
        or stepping.stiff
        or model.conditional_events
        or not model.additive_noise
    )
    stepping = replace(stepping, halvings=HALVINGS_OF_ROUGH_NOISE if model.sources and is_slow else HALVINGS)
    has_no_own_test = without_delays(model).hidden or (
        not model.sources and stepping.scheme not in ("adaptive", "exact")
    )
    return (
        _until_paths_agree(model, stepping, first_rows(record, model), points)
        if has_no_own_test or model.python
        else stepping
    )


def fine_timeline(model: Model, record: Record, points: Array) -> Timeline:
    return timelines(model, fine_stepping(model, record, points), [record], points)[0]


def _until_paths_agree(model: Model, stepping: Stepping, record: Record, points: Array) -> Stepping:
    """Paths without noise. Chaos parts any two in the end, and then a warning says from when."""
    quiet = replace(model, diffusion=((),) * len(model.states))

    def path(line: Timeline) -> Array:
        paths, course = Paths(line.model), line.course(record.own_parameters(points[0]))
        paths.start(course.parameters, np.zeros(1, np.uint64), 1)
        return paths.follow(course, 0, len(record.time))[: len(model.states), :, 0]

    halvings, limit, before = stepping.halvings, SAME_PATH * (1 if model.deterministic else 30), np.inf
    coarse = path(*timelines(quiet, replace(stepping, halvings=halvings - 1), [record], points))
    while True:
        fine = path(*(lines := timelines(quiet, replace(stepping, halvings=halvings), [record], points)))
        with np.errstate(invalid="ignore"):
            gaps = np.nan_to_num(np.abs(fine - coarse) / np.abs(fine).max(axis=1, keepdims=True)).max(axis=0)
        if gaps.max() <= limit:
            break
        # A delay's hidden states are dear, and gain little on a jump.
        if not can_halve(lines) or (lines[0].model.hidden and gaps.max() > before / WORTH_HALVING):
            since = record.time[(gaps > limit).argmax()]
            log.warning(
                "from t = %g on, finer steps still move the path, by %.2g of its size", since, gaps.max()
            )
            break
        coarse, halvings, before = fine, halvings + 1, gaps.max()
    return replace(stepping, halvings=halvings)
