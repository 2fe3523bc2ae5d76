"""Tests of whether a model's innovations are white noise of the right size, and of how they are not."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from bayesid.core.arrays import Array
from bayesid.core.findings import CAUTION, PASSED, PROBLEM, Finding
from bayesid.core.streams import stream
from bayesid.criticism import spatial
from bayesid.criticism.forecasts import BAND, Forecasts
from bayesid.criticism.policy import RESIDUALS
from bayesid.data.inputs import without_gaps
from bayesid.data.periodogram import strongest_line
from bayesid.model.indices import by_field
from bayesid.study import Study

MEDIAN_SIZE = 0.6745  # of a standard normal's absolute value
SUGGEST = "`bayesid suggest` looks for what the model lacks"


@dataclass(frozen=True)
class Departure:
    """One test of one column's innovations: how surely they depart from white noise, and whether that matters."""

    kind: str  # of the test, such as "scale", "pattern", "trend", "line", "input", "start" or "tails"
    column: str
    p_value: float
    is_sizeable: bool
    statement: str
    remedy: str = SUGGEST
    figures: dict[str, float] = field(default_factory=dict)


def departures(study: Study, fits: list[Forecasts]) -> list[Departure]:
    """The significant departures. The level is divided among the columns (Bonferroni's correction)."""
    columns, found = _columns(study, fits), []
    for column in columns:
        if len(column.values) >= RESIDUALS.fewest_values:
            found += [column.scale(), column.pattern(), column.trend(), column.line(), *column.inputs()]
            found += [column.start(), *column.tails()] if column.law.gaussian else []
            found += column.across_sensors() if len(column.indices) > 1 else []
    shares = sum(1 if len(column.indices) == 1 else 2 for column in columns)  # a field has twice the tests
    return [one for one in found if one.p_value < RESIDUALS.significance / shares]


def _columns(study: Study, fits: list[Forecasts]) -> list["_Column"]:
    """Each observed column. Those of a field count as one where the filter has made their innovations independent."""
    places = {name: index for index, name in enumerate(study.model.observations)}
    groups = by_field(places, study.model.fields if study.model.is_large else ())
    return [
        _Column(study, fits, field.name, [places[name] for name in names]) for field, names in groups.items()
    ]


def remedy_for(study: Study, remedy: str = SUGGEST) -> str:
    """A remedy, without `suggest` for a model that it cannot take."""
    by_hand = "the report's pictures of the errors may show which term or noise the model lacks"
    return remedy.replace(SUGGEST, by_hand) if study.model.is_indexed else remedy


def misfit_findings(study: Study, fits: list[Forecasts]) -> list[Finding]:
    """The findings on each observed column, from the innovations of all records together."""
    faults, findings = [one for one in departures(study, fits) if one.is_sizeable], []
    for column in _columns(study, fits):
        name = column.name
        if len(column.values) < RESIDUALS.fewest_values:
            findings.append(
                Finding("fit", CAUTION, f"'{name}' has too few values to test the fit", "add data.rows")
            )
            continue
        figures = {
            "column": name,
            "correlation": column.correlation,
            "scale": column.size,
            "coverage": column.coverage,
        }
        passed = (
            f"The forecast errors in '{name}' show no pattern and are {column.size:.2f} times the expected size; "
            f"the 90% bands hold {column.coverage:.0%}"
        )
        own = [fault for fault in faults if fault.column == name]
        # A pattern spoils the later tests, which would only say the same again.
        last = next((place for place, fault in enumerate(own) if fault.kind == "pattern"), len(own))
        findings += [
            Finding(
                "fit",
                PROBLEM,
                fault.statement,
                remedy_for(study, fault.remedy),
                {**figures, "test": fault.kind},
            )
            for fault in own[: last + 1]
        ] or [Finding("fit", PASSED, passed, "", figures)]
    return findings


class _Column:
    """The innovations of one observed column, with a method for each test.

    It may also be several, at these `indices`. Each of them then counts as a further record does.
    """

    def __init__(self, study: Study, fits: list[Forecasts], name: str, indices: list[int]) -> None:
        self.study, self.name, self.indices = study, name, indices
        self.law, self.records = (
            list(study.model.observations.values())[indices[0]],
            study.records * len(indices),
        )
        self.fits = fits
        series = [fit.innovations[:, index] for index in indices for fit in fits]
        self.rows = [np.flatnonzero(np.isfinite(one)) for one in series]
        self.by_record = [one[rows] for one, rows in zip(series, self.rows, strict=True)]
        self.values = values = np.concatenate(self.by_record)
        self.subject = f"The forecast errors in '{self.name}'"
        if len(values) >= RESIDUALS.fewest_values:
            self.typical = float(np.median(np.abs(values))) / MEDIAN_SIZE or 1.0
            # Other laws have no variance to match, or heavy tails, so their scale is judged loosely by the median.
            self.size = math.sqrt(np.mean(values**2)) if self.law.gaussian else self.typical
            self.coverage, self.correlations = float(np.mean(np.abs(values) < BAND)), autocorrelations(values)
            self.lag = int(np.abs(self.correlations).argmax()) + 1
            self.correlation = float(self.correlations[self.lag - 1])
            self.clipped = _clipped(values) / (np.sqrt(np.mean(_clipped(values) ** 2)) or 1.0)

    def scale(self) -> Departure:
        """Whether their variance is one, by the χ² test."""
        count, size = len(self.values), self.size
        tail = special.chdtrc(count, count * size**2)
        loose = RESIDUALS.loose_scale + RESIDUALS.loose_scale_slack / count
        limit = RESIDUALS.sizeable_scale if self.law.gaussian else loose
        limit = 1 + RESIDUALS.sizeable_in_a_field if len(self.indices) > 1 else limit
        remedy = "mend the noise levels in model.observe and model.diffusion, or give them priors"
        if size > RESIDUALS.gross_scale:
            remedy = f"if the file has other units than the model, set data.scale; otherwise {remedy}"
        statement = f"{self.subject} are {size:.{3 if abs(size - 1) < 0.1 else 2}g} times as large as the model expects"
        is_sizeable = not 1 / limit < size < limit
        return Departure("scale", self.name, 2 * min(tail, 1 - tail), is_sizeable, statement, remedy)

    def pattern(self) -> Departure:
        """Whether they are correlated over a few rows."""
        statement = (
            f"{self.subject} follow a pattern (correlation {self.correlation:.2f} at lag {self.lag}), "
            "so the model misses something"
        )
        limit = RESIDUALS.sizeable_in_a_field if len(self.indices) > 1 else RESIDUALS.sizeable_correlation
        is_sizeable = abs(self.correlation) > limit
        return Departure("pattern", self.name, ljung_box_p_value(self.values), is_sizeable, statement)

    def trend(self) -> Departure:
        """Whether they wander slowly: the χ² test of their means over 4, 16, 64… blocks."""
        count = len(self.values)
        counts = [4**power for power in range(1, 12) if 4**power * 8 <= count] or [1]
        chances = [
            special.chdtrc(
                blocks, sum(one.sum() ** 2 / len(one) for one in np.array_split(self.clipped, blocks))
            )
            for blocks in counts[:4]
        ]
        return Departure(
            "trend", self.name, min(chances) * len(chances), False, f"{self.subject} wander slowly"
        )

    def line(self) -> Departure:
        """Whether those of the longest record hold a sinusoid. Each counts at the nearest of some even times."""
        longest = int(np.argmax([len(rows) for rows in self.rows]))
        time = self.records[longest].time[self.rows[longest]]
        gaps = np.diff(np.unique(time))
        gap = max(float(np.median(gaps)), np.ptp(time) / 8 / len(time)) if len(gaps) else 1.0
        places = np.round((time - time[0]) / gap).astype(int)
        found = strongest_line(np.bincount(places, _clipped(self.by_record[longest])))
        figures = {"frequency": found.frequency / gap, "begin": time[0], "end": time[-1], "rows": len(time)}
        statement = f"{self.subject} repeat with a period of {2 * math.pi * gap / (found.frequency or 1):.4g}"
        return Departure("line", self.name, found.p_value, False, statement, figures=figures)

    def inputs(self) -> Iterator[Departure]:
        """Whether they are correlated with a measured input, or with its changes, over the rows before."""
        pairs = list(zip(self.records, self.rows, strict=True))
        for source in dict.fromkeys(source.column for source in self.study.model.measured.values()):
            column = np.concatenate([record.columns[source][rows] for record, rows in pairs])
            column = without_gaps(column)
            count, lags = len(column), range(min(RESIDUALS.most_lags, len(column) // 4))
            scores = [
                self.clipped[lag:] @ series[: count - lag] / (np.linalg.norm(series[: count - lag]) or 1.0)
                for series in (column - column.mean(), np.diff(column, prepend=column[0]))
                for lag in lags
            ]
            largest = float(np.abs(scores).max())
            correlation, chance = largest / math.sqrt(count), 2 * special.ndtr(-largest) * len(scores)
            statement = f"{self.subject} follow the input '{source}' (correlation {correlation:.2f})"
            remedy = f"check what model.inputs takes `between` the rows; {SUGGEST}"
            is_sizeable = correlation > RESIDUALS.sizeable_correlation
            yield Departure(
                "input", self.name, chance * len(self.study.model.measured), is_sizeable, statement, remedy
            )

    def start(self) -> Departure:
        """Whether those of the records' first 1, 2, 4… rows are larger than the rest: an F test."""
        count, tests = len(self.values), [(1.0, 0.0, 1)]
        for rows in (2**power for power in range(20)):
            early = np.concatenate([own[:rows] for own in self.by_record])
            if 8 * len(early) > count:
                break
            later = np.mean(np.concatenate([own[rows:] for own in self.by_record]) ** 2) or 1.0
            ratio = np.mean(early**2) / later
            tests.append(
                (special.fdtrc(len(early), count - len(early), ratio), (ratio - 1) * len(early), rows)
            )
        chance, excess, rows = min(tests)
        statement = f"{self.subject} are too large in the first {rows} row{'s' * (rows > 1)}"
        remedy = 'give model.initial distributions or unknowns, or set it to "stationary"'
        return Departure("start", self.name, chance * len(tests), self._matters(excess), statement, remedy)

    def tails(self) -> Iterator[Departure]:
        """Whether they are Gaussian: by the largest ones after the first row, and by the coverage of the 90% bands."""
        count, remedy = len(self.values), "try student_t in model.observe"
        sizes = np.sort(np.abs(np.concatenate([own[1:] for own in self.by_record])))[::-1] / max(
            self.size, 1e-300
        )
        ranks = np.arange(min(len(sizes), count // 20 + 1))
        if len(ranks):
            chances = special.bdtrc(ranks, count, 2 * special.ndtr(-sizes[ranks]))
            many = int(chances.argmin()) + 1
            statement = f"{self.subject} have outliers: {many} of {count} lie beyond {sizes[many - 1]:.1f} sd"
            excess = float(
                np.sum(sizes[:many] ** 2 - special.ndtri((np.arange(many) + 0.5) / count / 2) ** 2)
            )
            yield Departure(
                "tails", self.name, chances.min() * len(ranks), self._matters(excess), statement, remedy
            )
        inside = round(self.coverage * count)
        chance = 2 * min(special.bdtr(inside, count, 0.9), special.bdtrc(inside - 1, count, 0.9))
        statement = f"The 90% forecast bands hold {self.coverage:.0%} of '{self.name}', so its errors are not Gaussian"
        is_sizeable = abs(self.coverage - 0.9) > RESIDUALS.sizeable_coverage and not self.scale().is_sizeable
        yield Departure("tails", self.name, chance, is_sizeable, statement, remedy)

    def across_sensors(self) -> Iterator[Departure]:
        """The tests of `spatial.py`, for the columns of a field."""
        columns = list(self.study.model.observations)
        table, forecasts = (
            np.concatenate([getattr(fit, part)[:, self.indices] for fit in self.fits])
            for part in ("innovations", "mean")
        )
        shared = "add the load or the noise that acts on many cells at once, as by a named source in model.diffusion"
        for kind, outcome, remedy in (
            ("neighbours", spatial.between_sensors(table), shared),
            (
                "motion",
                spatial.with_the_motion(table, forecasts),
                "give the known coefficients priors, or add the term that is missing",
            ),
            (
                "places",
                spatial.by_place(table, [columns[index] for index in self.indices]),
                "give those sensors, or the cells near them, lines of their own",
            ),
        ):
            is_sizeable = outcome.size > RESIDUALS.sizeable_in_a_field
            yield Departure(
                kind, self.name, outcome.p_value, is_sizeable, f"{self.subject} {outcome.words}", remedy
            )

    def _matters(self, excess: float) -> bool:
        """Whether so much more in the sum of the squares moves the estimate of a noise level."""
        return excess > RESIDUALS.sizeable_excess * math.sqrt(2 * len(self.values))


def _clipped(values: Array) -> Array:
    reach = RESIDUALS.outlier * np.median(np.abs(values)) if len(values) else 0
    return np.clip(values, -reach, reach)


def autocorrelations(innovations: Array, signs: Array | float = 1.0) -> Array:
    """The innovations' autocorrelations at lags 1, 2, …, with gaps left out and outliers clipped.

    They are taken about zero rather than the mean, so that a steady bias shows. With `signs` (patterns × values)
    there is a row for each pattern of flipped signs.
    """
    values = _clipped(innovations[np.isfinite(innovations)])
    flipped, lags = values * signs, range(1, min(RESIDUALS.most_lags, len(values) // 4) + 1)
    sums = [np.einsum("...i,...i", flipped[..., lag:], flipped[..., :-lag]) for lag in lags]
    return np.array(sums).T / (values @ values or 1)


def ljung_box_p_value(values: Array) -> float:
    """The p-value of the Ljung–Box test that the values are uncorrelated (Ljung and Box 1978).

    The statistic's χ² law gives false alarms on a short record, so there its law is found by flipping signs at
    random.
    """
    count = len(values)

    def statistic(correlations: Array) -> Array:
        return count * (count + 2) * correlations**2 @ (1 / (count - 1 - np.arange(correlations.shape[-1])))

    found = autocorrelations(values)
    if count > RESIDUALS.short_record:
        return float(special.chdtrc(len(found), statistic(found)))
    signs = stream(0, "signs").choice([-1.0, 1.0], (RESIDUALS.sign_flips, count))
    return float(np.mean(statistic(autocorrelations(values, signs)) >= statistic(found)))
