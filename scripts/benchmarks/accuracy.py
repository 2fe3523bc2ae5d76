"""How near each filter comes to the reference posteriors."""

import json
import time
from collections.abc import Callable
from typing import Any

import bayesid
from benchmarks.timing import REFERENCE, reference_study

RECORDS = "dense", "noisy", "sparse", "chaotic"
SAMPLER = {"chains": 4, "draws": 1000, "warmup": 300}


def show(estimate: Callable[[bayesid.Study], Any], record: str, **settings: Any) -> None:
    known = json.loads((REFERENCE / f"duffing-{record}.json").read_text())
    began = time.perf_counter()
    summary = estimate(reference_study(record, {"filter": settings, "sampler": SAMPLER})).summary()
    seconds, rows = time.perf_counter() - began, summary["parameters"]
    shift = max(abs(row["mean"] - known["mean"][name]) / known["sd"][name] for name, row in rows.items())
    ratios = [row["sd"] / known["sd"][name] for name, row in rows.items()]
    r_hat = max(row.get("r_hat") or 0 for row in rows.values())
    print(
        f"{record:8}{settings['kind']:7} shift {shift:5.2f} sd, sds × {min(ratios):.2f}–{max(ratios):.2f}, "
        f"{seconds:5.1f} s, {summary['filter']['kind']} {summary['filter'].get('members') or ''}"
        + (f", R-hat {r_hat:.3f}" if r_hat else ""),
        flush=True,
    )


def posteriors() -> None:
    """MCMC over each filter: the largest shift of a mean, and the sds, against the reference"""
    for record in RECORDS:
        for kind in ("ekf", "ukf", "enkf", "pf"):
            show(bayesid.run, record, kind=kind)


def joint() -> None:
    """one pass with the parameters as states and 5000 members, against the reference"""
    for record in RECORDS[:3]:
        for kind in ("ekf", "enkf", "pf", "kde-pf"):
            show(bayesid.track, record, kind=kind, members=5000)
