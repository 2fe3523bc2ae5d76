"""Each record's own unknowns, drawn given each draw of the shared ones."""

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.parallel.team import Team
from bayesid.core.streams import stream
from bayesid.inference.posterior import TASK_COST
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.study import Study


def draw_own(team: Team, spec: Spec, values: Array) -> Array:
    """From … × shared unknowns to … × records × own ones. Copies that stand side by side share their work."""
    study: Study = team.context
    flat = values.reshape(-1, values.shape[-1])
    firsts = np.flatnonzero(np.diff(flat, axis=0, prepend=np.nan).any(axis=1))
    copies, width = np.diff(firsts, append=len(flat)), build(study, spec).batch.width
    size = width * int(np.ceil(10 * TASK_COST / build(study, spec).cost() / width))
    tasks = [(spec, flat[firsts[n : n + size]], copies[n : n + size], n) for n in range(0, len(firsts), size)]
    own = np.concatenate(team.map(_draw, tasks, "drawing each record's values"))
    return own.reshape(*values.shape[:-1], *own.shape[1:])


def _draw(study: Study, task: tuple[Spec, Array, Array, int]) -> Array:
    spec, values, copies, number = task
    return build(study, spec).draw_own(values, copies, stream(study.settings.seed, "own values", number))
