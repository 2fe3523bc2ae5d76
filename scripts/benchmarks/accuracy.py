"""How near each filter comes to the reference posteriors."""

import time
from collections.abc import Callable
from typing import Any

from support import against, answer, duffing

import bayesid

RECORDS = "dense", "noisy", "sparse", "chaotic"
SAMPLER = {"chains": 4, "draws": 1000, "warmup": 300}


def show(estimate: Callable[[bayesid.Study], Any], record: str, **settings: Any) -> None:
    began = time.perf_counter()
    summary = estimate(duffing(record, {"filter": settings, "sampler": SAMPLER})).summary()
    seconds, rows = time.perf_counter() - began, summary["parameters"]
    shift, narrowest, widest = against(rows, answer(record))
    r_hat = max(row.get("r_hat") or 0 for row in rows.values())
    print(
        f"{record:8}{settings['kind']:7} shift {shift:5.2f} sd, sds × {narrowest:.2f}–{widest:.2f}, "
        f"{seconds:5.1f} s, {summary['filter']['kind']} {summary['filter'].get('members') or ''}"
        + (f", R-hat {r_hat:.3f}" if r_hat else ""),
        flush=True,
    )


def posteriors() -> None:
    """MCMC over each filter: the largest shift of a mean, and the sds, against the reference"""
    for record in RECORDS:
        for kind in ("ekf", "ukf", "enkf", "pf", "auto"):
            show(bayesid.run, record, kind=kind)


def joint() -> None:
    """one pass with the parameters as states and 5000 members, against the reference"""
    for record in RECORDS[:3]:
        for kind in ("ekf", "enkf", "pf", "kde-pf"):
            show(bayesid.track, record, kind=kind, members=5000)
