"""`Result`: the posterior of a run, as draws, diagnostics, tables and figures."""

import hashlib
import json
from collections import Counter
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.findings import CAUTION, PROBLEM, Finding
from bayesid.core.messages import listed, log
from bayesid.core.stored import check_format
from bayesid.core.tables import Shown, Table, rounded
from bayesid.criticism.laplace_fit import LaplaceFit, Peak
from bayesid.criticism.policy import SCORES, SELECTION
from bayesid.criticism.sandwich import robust_factors
from bayesid.data.store import DRAWS, Stored
from bayesid.inference.plan import Plan
from bayesid.inference.run import format_1
from bayesid.inference.run.identity import check_same_code, identity
from bayesid.inference.run.provenance import put_study, stored_study
from bayesid.inference.run.sampling import Sampled
from bayesid.inference.run.state import RunState
from bayesid.likelihood.choice import surrogate
from bayesid.model.parameters import RARE_TERM, Parameters
from bayesid.results.for_arviz import with_predictive_groups
from bayesid.results.quantities import Names, quantities
from bayesid.results.terms import likeliest_models
from bayesid.samplers.convergence import convergence_findings, describe_draws, describe_term, failure_findings
from bayesid.samplers.diagnostics import open_netcdf
from bayesid.study import Study

POSTERIOR_FILE, CHECK_FILE = "posterior.nc", "check.json"
MOST_RECORDS = 30  # with more records, their own values are not printed


def stored_draws(parameters: Parameters, state: RunState, kept: Array) -> Stored:
    """The part of `posterior.nc` that needs no study: the walkers in `kept` (chains × draws), and the run's facts."""
    stored = Stored("posterior")
    stored.add("posterior", DRAWS, parameters.by_name(kept["position"]))
    statistics = {name: kept[name] for name in ("accepted", "jumped")}
    statistics |= {
        "lp": kept["log_prior"] + kept["log_likelihood"],
        "log_likelihood_estimate": kept["log_likelihood"],
    }
    stored.add("sample_stats", DRAWS, statistics)
    stored.facts["names"] = asdict(Names(list(parameters.unknown), list(parameters.optional)))
    stored.facts["plan"] = state.plan.to_tree()
    stored.facts["effort"] = {
        "seconds": state.seconds,
        "evaluations": sum(chain.evaluations for chain in state.chains),
        "failures": dict(sum((Counter(chain.failures) for chain in state.chains), Counter())),
    }
    return stored


class Result(Shown):
    """The posterior draws of a run, with their diagnostics. It is what `run` and `load` return.

    Attributes:
        draws: For each unknown parameter and derived quantity, an array of chains × draws. A record's own
            go by names such as `k[3]`.
        stored: The content of `posterior.nc`, from which the figures and findings are derived.
        note: How far the run has come, if it is not finished. Otherwise it is empty.
        checked: The summary of the `Verdict` on these draws, or empty before `check` has run.
    """

    def __init__(
        self, stored: Stored, folder: Path | None, study: Study | None = None, note: str = ""
    ) -> None:
        self.stored, self.folder, self._study, self.note = stored, folder, study, note
        self.draws: dict[str, Array] = stored.groups["posterior"]
        self.names = Names(**stored.facts.get("names", {"shared": list(self.draws)}))
        self.checked: dict[str, Any] = self._stored_check()

    @classmethod
    def of_run(cls, study: Study, sampled: Sampled, folder: Path | None) -> "Result":
        """The result of a finished run, with its derived quantities, any correction, and the study that made it."""
        stored = stored_draws(study.parameters, sampled.state, sampled.draws)
        values = study.parameters.values(sampled.draws["position"])
        stored.add("posterior", DRAWS, quantities(study, values, sampled.own))
        stored.facts["names"] = asdict(Names.of(study))
        if sampled.correction:
            outcome, count = sampled.correction.reweighted, sampled.correction.evaluations
            rows = dict(zip(study.parameters.unknown, outcome.rows(), strict=True))
            stored.facts["correction"] = {**outcome.facts(), "evaluations": count, "parameters": rows}
            stored.facts["effort"]["evaluations"] += count
        stored.facts["identity"] = identity(study)
        put_study(stored, study, folder)
        result = cls(stored, folder, study)
        stored.facts["robust_factors"] = result._measured_factors()
        return result

    def summary(self) -> dict[str, Any]:
        chains, draws = self.statistics["accepted"].shape
        evidence = {
            key: self.checked[key] for key in ("log_evidence", "log_evidence_se") if key in self.checked
        }
        correction = self.stored.facts.get("correction")
        if self.plan.tuning.kind == "smc" and not evidence:
            evidence["log_evidence"] = self.plan.search["log_evidence"] + (correction or {}).get(
                "log_ratio", 0.0
            )
        return {
            "parameters": {name: row | self._robust_entry(name) for name, row in self.parameters.items()},
            **({"models": self.models} if self.models else {}),
            "warnings": self.warnings,
            **evidence,
            "complete": not self.note,
            "provisional": bool(self.note),
            "chains": chains,
            "draws": draws,
            "acceptance": float(self.statistics["accepted"].mean()) if draws else np.nan,
            "accelerations": self.plan.tuning.accelerations,
            "filter": {**self.plan.filter.facts(), "sd": self.plan.noise},
            "correction": correction and {**self.plan.final_filter.facts(), **correction},
            "search": self.plan.search or None,
            "steps": None if self.runs else self.plan.stepping and self.plan.stepping.facts(self.plan.steps),
            **({"runs": self.runs} if self.runs else {}),
            **self.stored.facts["effort"],
        }

    def to_arviz(self, *, draws: int | None = None) -> Any:
        """What `arviz.from_netcdf` gives for `posterior.nc`, with `log_likelihood`, `posterior_predictive` and `prior`.

        Args:
            draws: How many of each chain's to filter and simulate. By default all, unless that would be too large
                or slow. With 0 the three groups are left out.
        """
        if draws is not None and not (isinstance(draws, int | np.integer) and draws >= 0):
            raise InputError(f"draws is {draws!r}; give a whole number for each chain, or leave it out")
        if draws == 0:
            return open_netcdf(self.stored.to_bytes())
        try:
            study = self.study
        except InputError as error:
            log.warning("log_likelihood, posterior_predictive and prior are left out: %s", error)
            return open_netcdf(self.stored.to_bytes())
        with threadpool_limits(1):
            stored = with_predictive_groups(self.stored, study, self.plan.final_filter, self.seen_by, draws)
        return open_netcdf(stored.to_bytes())

    def plot(self) -> Any:
        """A Matplotlib figure of the marginals and traces, of any terms' probabilities, and of each record's values."""
        from bayesid.results.plots.draws import posterior

        names, rows = self.names, self.parameters
        inclusion = {name: rows[name]["inclusion"] for name in names.optional}
        shown = [name for name in (*names.shared, *names.derived) if inclusion.get(name, 1) >= RARE_TERM]
        intervals = {
            name: [[rows[one][key] for key in ("q05", "median", "q95")] for one in names.for_each(name)]
            for name in (*names.own, *names.own_derived)
        }
        priors = self._study.parameters.priors if self._study else {}
        return posterior(
            {name: self.draws[name] for name in shown}, priors, inclusion, intervals, names.labels
        )

    @cached_property
    def picture(self) -> bytes:
        """That figure as a PNG. With tens of unknowns it takes seconds to draw, so it is drawn once."""
        return bytes(self.plot().png())

    @property
    def study(self) -> Study:
        """The run's study, rebuilt from the file when first needed.

        It is refused if the run is not finished, or if the model's Python code has changed since.
        """
        if self.note:
            raise InputError(f"the run in {self.folder} is not finished; run it to its end first")
        if self._study is None:
            self._study = stored_study(self.stored, self.folder or Path.cwd())
        self.check_code(self._study)
        return self._study

    def check_code(self, study: Study) -> None:
        """Refuse a study whose Python code is not the code that the run used.

        It may be the run's study, or one made from it, which loads the model's files again.
        """
        check_same_code(self.stored.facts["identity"], study)

    @cached_property
    def plan(self) -> Plan:
        """How the run sampled: its filters, steps and proposals, and what its search found."""
        tree = self.stored.facts["plan"]
        return Plan.from_tree(format_1.plan(tree) if self.stored.version == 1 else tree)

    @property
    def runs(self) -> dict[str, Any]:
        """For a model over a program: the count of its runs, the failures by cause, and the measured errors."""
        emulator = self.plan.filter.response_emulator
        return {key: fact for key, fact in emulator.facts.items() if key != "tested"} if emulator else {}

    @property
    def statistics(self) -> dict[str, Array]:
        """The `sample_stats` group: `lp`, `log_likelihood_estimate`, `accepted` and `jumped`, as chains × draws."""
        return self.stored.groups["sample_stats"]

    @cached_property
    def parameters(self) -> dict[str, dict[str, float]]:
        """The mean, sd, quantiles, R-hat and ESS of each unknown and derived quantity, by name."""
        optional = self.names.optional
        return {
            name: (describe_term if name in optional else describe_draws)(x) for name, x in self.draws.items()
        }

    @cached_property
    def laplace_fit(self) -> LaplaceFit | None:
        """The Gaussian at the peak by the best draw, over the surrogate. None if that is too far from these draws."""
        study, plan = self.study, self.plan
        positions = study.parameters.positions(np.concatenate(self.shared))
        best, spec = positions[self.statistics["lp"].argmax()], surrogate(study, plan.final_filter)
        fit = Peak.within(study, spec, plan.tuning.mixture, best).laplace_fit
        if not fit or plan.filter.has_filter_of(spec):
            return fit
        is_near = np.abs(fit.position - positions.mean(axis=0)) <= SELECTION.near * positions.std(axis=0)
        return fit if np.delete(is_near, study.parameters.terms).all() else None

    @property
    def robust_sd(self) -> dict[str, float]:
        """Each quantity's error bar, widened for any pattern in the errors. A record's own keep their sds."""
        factors = self.stored.facts.get("robust_factors") or self._measured_factors()
        return {name: row["sd"] * factors.get(name, 1.0) for name, row in self.parameters.items()}

    def _measured_factors(self) -> dict[str, float]:
        return robust_factors(self.laplace_fit) if self.laplace_fit else dict.fromkeys(self.names.shared, 1.0)

    def _robust_entry(self, name: str) -> dict[str, float]:
        """The `robust_sd` of a quantity, if the run or `check` has measured it. Earlier releases' runs did not."""
        if factors := self.stored.facts.get("robust_factors"):
            return {"robust_sd": self.parameters[name]["sd"] * factors.get(name, 1.0)}
        found = self.checked.get("robust_sd", {}).get(name)
        return {} if found is None else {"robust_sd": found}

    @property
    def unknowns(self) -> dict[str, dict[str, float]]:
        """The same as `parameters`, without the derived quantities."""
        return {name: self.parameters[name] for name in self.names.unknown}

    @cached_property
    def models(self) -> list[dict[str, Any]]:
        """The most probable choices of the optional terms, each with its probability and its equations."""
        terms = {name: self.draws[name] for name in self.names.optional if self.draws[name].size}
        return likeliest_models(terms, self.stored.facts.get("study", {}).get("model", {})) if terms else []

    @cached_property
    def findings(self) -> list[Finding]:
        """The run's own diagnostics: of its plan, its convergence, its data files and its failed likelihoods."""
        effort, accepted = self.stored.facts["effort"], self.statistics["accepted"]
        found = convergence_findings(self.unknowns, accepted) if accepted.size else []
        for name in (name for name in self.draws if name not in self.unknowns):
            if share := float(np.mean(~np.isfinite(self.draws[name]))):
                statement = f"The derived {name} has no finite value in {share:.2%} of the draws"
                found.append(Finding("derived", CAUTION, statement, "mend its formula, or bound the priors"))
        cautions = (
            text for record in self.stored.facts.get("records", ()) for text in record.get("cautions", ())
        )
        found += [Finding("data", CAUTION, f"In reading: {text}") for text in cautions]
        return [*self.plan.findings, *found, *failure_findings(effort["failures"], effort["evaluations"])]

    @property
    def warnings(self) -> list[str]:
        return [*filter(None, [self.note]), *(finding.warning for finding in self.findings)]

    @property
    def doubts(self) -> list[str]:
        """The warnings, and any further problems that `check` has found. A prediction from the run inherits them."""
        problems = (
            Finding.from_tree(tree) for tree in self.checked.get("checks", ()) if tree["level"] == PROBLEM
        )
        return list(dict.fromkeys([*self.warnings, *(problem.warning for problem in problems)]))

    @property
    def shared(self) -> Array:
        """The draws of the shared unknowns, as chains × draws × unknowns."""
        return np.stack([self.draws[name] for name in self.names.shared], axis=-1)

    def seen_by(self, record: int) -> list[Array]:
        """The draws that bear on one record, with the chains joined: the shared unknowns, and then its own."""
        own = [f"{name}[{self.names.labels[record]}]" for name in self.names.own]
        return [self.draws[name].ravel() for name in (*self.names.shared, *own)]

    def thinned(self, count: int, record: int | None = None) -> tuple[Array, Array]:
        """Up to `count` evenly spread draws (draws × unknowns), and the log-likelihood that each had.

        They are of the shared unknowns, followed by the own ones of `record` if that is given.
        """
        values = np.concatenate(self.shared) if record is None else np.column_stack(self.seen_by(record))
        chosen = np.linspace(0, len(values) - 1, min(count, len(values))).astype(int)
        return values[chosen], self.statistics["log_likelihood_estimate"].ravel()[chosen]

    def table(self, most_records: int = MOST_RECORDS) -> Table:
        names = self.names
        shown = self.draws if len(names.labels) <= most_records else [*names.shared, *names.derived]
        robust = {name: self._robust_entry(name).get("robust_sd", 0.0) for name in shown}
        wider = [
            name for name, sd in robust.items() if sd > SCORES.notable_ratio * self.parameters[name]["sd"]
        ]
        rows = [
            [
                name,
                rounded(row["mean"], row["sd"]),
                f"{row['sd']:#.2g}".removesuffix("."),
                *[f"{robust[name]:#.2g}".removesuffix(".") if name in wider else ""] * bool(wider),
                *(rounded(row[key], row["sd"]) for key in ("q05", "q95")),
                f"{row['r_hat']:.3f}".replace("nan", "–"),
                f"{row['ess_bulk']:.0f}".replace("nan", "–"),
                *[f"{row['inclusion']:.3f}" if "inclusion" in row else ""] * bool(names.optional),
            ]
            for name, row in self.parameters.items()
            if name in shown
        ]
        first = "provisional" if self.note else "parameter"
        header = [first, "mean", "sd", *["robust sd"] * bool(wider), "5%", "95%", "R-hat", "ESS"]
        return Table([*header, *["inclusion"] * bool(names.optional)], rows)

    def model_remarks(self) -> list[str]:
        """The lines that list the most probable equations, under a heading; none without optional terms."""
        lines = ["The most probable equations:"] * bool(self.models)
        for model in self.models:
            equations = [f"{place} = {text}" for place, text in model["equations"].items()]
            first, *rest = equations or [", ".join(model["terms"]) or "no optional term"]
            lines += [f"{model['probability']:7.3f}  {first}", *(f"{'':9}{line}" for line in rest)]
        return lines

    def method(self) -> str:
        """A few sentences on how the draws were made: the sampler, the filter, any correction, and the steps."""
        facts, plan = self.summary(), self.plan
        size, over = f"{facts['chains']} {{}} of {facts['draws']} draws", plan.filter.describe()
        how = {
            "smc": f"{size.format('populations')} over {over}",
            "importance": f"{size.format('samples')} from a mixture",
        }.get(plan.tuning.kind, f"{size.format('chains')} over {over}; {facts['acceptance']:.0%} accepted")
        corrected = f" Then {self.correction_remark()}." if "correction" in self.stored.facts else ""
        evidence = (
            f" Log evidence {facts['log_evidence']:.1f}."
            if plan.tuning.kind == "smc" and facts["log_evidence"]
            else ""
        )
        failed = "".join(f" In {count} likelihoods {cause}." for cause, count in facts["failures"].items())
        steps = f" Integrated by {plan.describe_steps()}." if plan.stepping else ""
        if self.runs:
            failures = listed([f"{count} {cause}" for cause, count in self.runs["failures"].items()])
            steps = (
                f" The solver was run {self.runs['count']} times"
                + f", of which {failures}" * bool(failures)
                + "."
            )
        return f"{how}.{evidence}{corrected}{steps}{failed}"

    def correction_remark(self) -> str:
        """A clause on the importance-sampling correction: its filter, its largest shift and its Pareto k."""
        facts = self.stored.facts["correction"]
        unbiased = ", which is unbiased," * self.plan.final_filter.is_noisy
        name, row = max(facts["parameters"].items(), key=lambda item: abs(item[1]["shift"]))
        return (
            f"{self.plan.final_filter.describe()}{unbiased} weighed {facts['evaluations']} of the draws "
            f"and moved {name} by {abs(row['shift']):.2f} sd (Pareto k {facts['pareto_k']:.2f})"
        )

    def remarks(self) -> list[str]:
        count = len(self.names.labels)
        return [
            *[f"The own values of the {count} records are in the picture, the report and the JSON."]
            * (count > MOST_RECORDS),
            *self.model_remarks(),
            *([self.method()] if self.statistics["lp"].size else []),
            *(f"warning: {warning}" for warning in self.warnings),
        ]

    def _stored_check(self) -> dict[str, Any]:
        """The outcome of `check`, if it was of these very draws."""
        if not self.folder:
            return {}
        try:
            outcome = json.loads((self.folder / CHECK_FILE).read_bytes())
        except (OSError, ValueError):
            return {}
        check_format(outcome.get("format_version", 0), self.folder / CHECK_FILE)
        if outcome.get("draws_digest") != self.digest:
            return {}
        return format_1.check(outcome) if outcome["format_version"] == 1 else dict(outcome)

    def identity_parts(self) -> dict[str, str]:
        """What MPI ranks compare, to be sure that they were all given the same result."""
        return {"draws": self.digest}

    @property
    def digest(self) -> str:
        """A short hash of the draws' log densities, which ties `check.json` to the draws that it judged."""
        return hashlib.sha256(self.statistics["lp"].tobytes()).hexdigest()[:16]
