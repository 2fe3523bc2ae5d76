"""Simulation-based calibration (SBC; Cook, Gelman and Rubin 2006; Talts and others 2018).

Draw parameters from the prior, simulate a record, and fit it. If the whole method is right, the
true value is one more draw from the posterior, so its rank among the draws is uniform.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError, InputError
from bayesid.core.files import FilePath
from bayesid.core.parallel.team import Team, collective
from bayesid.core.streams import stream
from bayesid.core.tables import Shown, Table
from bayesid.data.store import Output, Stored
from bayesid.inference.plan import check_plannable
from bayesid.inference.search.policy import EFFORT
from bayesid.results.quantities import Names, quantities
from bayesid.study import Study, StudySource, as_study
from bayesid.tasks.estimating.run import run
from bayesid.tasks.policy import TASK
from bayesid.tasks.simulating.simulate import empty_records, simulated, with_own

SHORT_RUN = {"chains": 2, "draws": 400, "warmup": 150}  # where the study leaves [sampler] at its defaults
SHORT_SEARCH = 128  # the fewest particles of each fit's search, by default
LEVELS = (0.5, 0.9)  # of the central intervals whose coverage is reported


@dataclass(repr=False)
class Calibration(Shown):
    """The ranks of the true values among their posterior draws. It is what `calibrate` returns.

    `ranks` has, for each unknown and derived quantity, the share of draws below the truth in each record. `failures`
    has the error of each record that was left out.
    """

    ranks: dict[str, Array]
    failures: list[str]

    def summary(self) -> dict[str, Any]:
        rows = {name: _rank_tests(ranks) for name, ranks in self.ranks.items()}
        smallest = min(min(row["coverage_p"], row["uniformity_p"]) for row in rows.values())
        return {
            "calibrated": smallest > TASK.calibration_significance / (2 * len(rows)),
            "records": len(next(iter(self.ranks.values()))),
            "parameters": rows,
            "failures": self.failures,
        }

    def plot(self) -> Any:
        """A Matplotlib figure of the ranks' histograms."""
        from bayesid.results.plots.draws import rank_histograms

        return rank_histograms(self.ranks)

    @property
    def stored(self) -> Stored:
        stored = Stored("calibration", {"summary": self.summary()})
        stored.add("ranks", ("record",), self.ranks)
        return stored

    def table(self) -> Table:
        rows = [
            [name, f"{row['coverage_50']:.1%}", f"{row['coverage_90']:.1%}", f"{row['uniformity_p']:.2g}"]
            for name, row in self.summary()["parameters"].items()
        ]
        return Table(["parameter", "in 50% interval", "in 90% interval", "p of uniform ranks"], rows)

    def remarks(self) -> list[str]:
        facts = self.summary()
        spread = f"by chance alone, 90% intervals cover 90% ± {2 * np.sqrt(0.09 / facts['records']):.1%}"
        verdict = "Calibrated" if facts["calibrated"] else "Not calibrated"
        advice = 'Look to the noise levels, then try filter.kind = "pf" and more sampler.draws.'
        failed = (
            f"warning: {len(self.failures)} records are left out; the first: {''.join(self.failures[:1])}"
        )
        return [
            f"{verdict} over {facts['records']} records; {spread}.",
            *[advice] * (not facts["calibrated"]),
            *[failed] * bool(self.failures),
        ]


def _rank_tests(ranks: Array) -> dict[str, float]:
    """The intervals' coverage, and the p-values of two tests: binomial for the 90% one, and Kolmogorov–Smirnov."""
    covered = {level: int((np.abs(ranks - 0.5) < level / 2).sum()) for level in LEVELS}
    return {
        **{f"coverage_{level:.0%}"[:-1]: count / len(ranks) for level, count in covered.items()},
        "coverage_p": float(stats.binomtest(covered[0.9], len(ranks), 0.9).pvalue),
        "uniformity_p": float(stats.kstest(ranks, "uniform").pvalue),
    }


@collective
def calibrate(
    study: StudySource,
    out: FilePath | None = None,
    *,
    records: int = 200,
    truth: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Calibration:
    """Fit many simulated records, and test whether the intervals cover the truth as often as they claim.

    Args:
        out: The folder for `calibration.nc` and `calibration.png`.
        truth: Changes to the study, as `set` gives them, for the simulation alone. They show what a wrong
            assumption costs.
    """
    study = as_study(study)
    if records < 2:
        raise InputError(f"--records {records} is too few; give 2 or more, and 100 or more for a useful test")
    true_study = Study(study, set=truth)
    if (true_study.parameters.unknown, list(true_study.parameters.own)) != (
        study.parameters.unknown,
        list(study.parameters.own),
    ):
        raise InputError("--truth must leave the same parameters unknown; change only numbers and formulas")
    has_data = study.given or any(
        data.file and (study.folder / data.file).exists() for data in study.settings.data
    )
    frames = study.records if has_data else empty_records(study)
    sampler = study.settings.sampler.model_dump(exclude_defaults=True)
    particles = max(SHORT_SEARCH, EFFORT.particles_per_unknown * len(study.parameters.unknown))
    fitted = Study(
        study, data=list(frames), set={"sampler": {**SHORT_RUN, "particles": particles, **sampler}}
    )
    check_plannable(fitted)
    output = Output(out, "calibration", overwrite)
    with Team((fitted, true_study, bool(has_data)), study.settings.run.workers) as team:
        outcomes = team.map(_ranks, range(records), "fitting simulated records")
    failures = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if len(failures) > TASK.calibration_failures * records:
        raise BayesidError(
            f"{len(failures)} of {records} records could not be fitted; the first: {failures[0]}"
        )
    ranks = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    calibration = Calibration({name: np.array([one[name] for one in ranks]) for name in ranks[0]}, failures)
    output.write(calibration)
    return calibration


def _ranks(context: tuple[Study, Study, bool], number: int) -> dict[str, float] | str:
    """One replication: draw a truth, simulate and fit. Returns each true value's rank, or the text of an error.

    Records are exchangeable before they are seen, so the first one's own values stand for those of all.
    """
    study, true_study, keep_gaps = context
    random = stream(study.settings.seed, "calibrate", number)
    true = true_study.parameters.draw(
        random.standard_normal(len(true_study.parameters.unknown)), covering=False
    )
    normals = random.standard_normal((len(study.records), len(true_study.parameters.own)))
    seen = [with_own(true_study, true_study.parameters.vector(true), own) for own in normals]
    try:
        records = []
        for frame, parameters in zip(study.records, seen, strict=True):
            record = simulated(true_study, frame, parameters, random)[0]
            gaps = {name: np.isnan(values) & keep_gaps for name, values in frame.columns.items()}
            records.append(
                replace(
                    record,
                    columns={name: np.where(gaps[name], np.nan, record.columns[name]) for name in gaps},
                )
            )
        draws = run(Study(study, data=records, set={"seed": int(random.integers(2**31))})).draws
    except BayesidError as error:
        return str(error)
    own = np.array([one[true_study.parameters.alone.unknown_indices[len(true) :]] for one in seen])
    names, truth = Names.of(study), quantities(study, true[None], own[None] if own.size else None)
    firsts = (names.for_each(name)[0] for name in (*names.own, *names.own_derived))
    ranks = {}
    for name in (*names.shared, *names.derived, *firsts):
        # Ties, such as the zeros of an optional term, are broken at random.
        below, ties = (draws[name] < truth[name]).sum(), (draws[name] == truth[name]).sum()
        ranks[name] = (below + (ties + 1) * random.random()) / (draws[name].size + 1)
    return ranks
