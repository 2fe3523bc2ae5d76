"""Default runs on fresh records, against importance sampling over a large particle filter."""

import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats
from support import against

import bayesid
from bayesid.core.parallel.team import Team
from bayesid.inference.posterior import evaluate
from bayesid.likelihood.choice import first_spec
from bayesid.samplers.walkers import log_density
from bayesid.samplers.weights import effective_size, normalised
from benchmarks.accuracy import RECORDS
from benchmarks.likelihood import MEMBERS, RANDOM
from benchmarks.plain_models import DUFFING
from benchmarks.timing import dense, race, timed_command

SEEDS = range(101, 106)
POINTS, FROM_THE_PRIOR, PARTICLES = 1500, 150, 2048


def reference(study: bayesid.Study, draws: np.ndarray) -> tuple[dict[str, dict[str, float]], float]:
    """Means and sds, and their effective draws. The proposal is wider than the run's, and has the prior in it."""
    parameters = study.parameters
    centre, widths = parameters.centres_and_widths
    near = stats.multivariate_t(draws.mean(axis=0), 1.3 * np.cov(draws.T), df=4, seed=0)
    far = stats.multivariate_normal(centre, widths**2, seed=0)
    points, share = (
        np.concatenate([near.rvs(POINTS - FROM_THE_PRIOR), far.rvs(FROM_THE_PRIOR)]),
        FROM_THE_PRIOR / POINTS,
    )
    with Team(study) as team:
        walkers = evaluate(team, first_spec(study, kind="pf", members=PARTICLES), points, RANDOM, "")
    weights = normalised(
        log_density(walkers) - np.log((1 - share) * near.pdf(points) + share * far.pdf(points))
    )
    mean = weights @ points
    moments = {"mean": mean, "sd": np.sqrt(weights @ (points - mean) ** 2)}
    known = {kind: dict(zip(parameters.unknown, values, strict=True)) for kind, values in moments.items()}
    return known, effective_size(weights)


def fresh(names: Sequence[str] = RECORDS) -> None:
    """whole default runs on five new records of each Duffing example, with a warm cache"""
    record = dense({}).records[0]
    baseline = partial(DUFFING.log_likelihood, record.time, record.columns["u"], MEMBERS)
    unit = race({"NumPy": baseline}, 2, time.process_time)["NumPy"][0]
    print(f"a NumPy likelihood of {MEMBERS} members on the dense record takes {unit:.2f} s")
    for name in names:
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as folder:
                path, out = bayesid.init(f"duffing-{name}", folder), Path(folder) / "run"
                study = bayesid.Study(path, set={"seed": seed})
                bayesid.simulate(study, out=Path(folder) / f"duffing-{name}.csv", overwrite=True)
                seconds, result = timed_command("run", path, "--out", out)[2], bayesid.load(out)
                known, ess = reference(study, result.thinned(4000)[0])
            summary = result.summary()
            shift, narrowest, widest = against(summary["parameters"], known)
            print(
                f"{name:8}{seed} over the {summary['filter']['kind']:4}"
                f"ESS {min(row['ess_bulk'] for row in summary['parameters'].values()):.0f}, shift {shift:.2f} sd "
                f"(± {ess**-0.5:.2f}), sds × {narrowest:.2f}–{widest:.2f}, "
                f"{seconds:.0f} CPU-s = {seconds / unit:.0f} of NumPy's",
                flush=True,
            )
