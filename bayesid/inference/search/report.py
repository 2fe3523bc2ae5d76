"""What the search has to say."""

from typing import Any

from bayesid.core.findings import CAUTION, PROBLEM, Finding
from bayesid.inference.search.result import SmcResult
from bayesid.inference.search.ridges import ridge_findings
from bayesid.study import Study

MOST_LISTED = 4


def search_facts(study: Study, smc: SmcResult) -> dict[str, Any]:
    parameters = study.parameters
    places = [parameters.values(smc.best_of(mode)).tolist() for mode in range(smc.notable)]
    return {
        "settled": smc.settled,
        "modes": [
            {"weight": float(weight), "at": dict(zip(parameters.unknown, place, strict=True))}
            for weight, place in zip(smc.weights, places, strict=False)
        ],
        "log_evidence": smc.log_evidence,
        "filter": smc.pooled.spec.describe(),
        "populations": len(smc.evidences),
        "particles": smc.particles,
    }


def search_findings(study: Study, smc: SmcResult) -> list[Finding]:
    findings = []
    if not smc.settled:
        low, high = float(smc.evidences.min()), float(smc.evidences.max())
        statement = (
            f"The search did not settle: its {len(smc.evidences)} populations found different posteriors "
            f"(log evidence {low:.1f} to {high:.1f}), so a better mode may have been missed"
        )
        remedy = f"narrow the priors, or set sampler.particles to {2 * smc.particles} or more"
        findings.append(Finding("search", PROBLEM, statement, remedy, {"log_evidence": [low, high]}))
    if study.parameters.optional:  # the modes and ridges are those of the model with every term
        return findings
    if smc.notable > 1:
        weights = smc.weights[: smc.notable].tolist()
        places = "; ".join(
            f"{100 * weight:.2g}% near {study.parameters.describe(smc.best_of(mode))}"
            for mode, weight in enumerate(weights[:MOST_LISTED])
        )
        statement = (
            f"The posterior has {smc.notable} separate modes ({places}{'; …' * (smc.notable > MOST_LISTED)}), "
            "so a mean may fall between them"
        )
        remedy = "look at the marginals, or narrow the priors in [parameters] to choose one"
        findings.append(Finding("modes", CAUTION, statement, remedy, {"weights": weights}))
    return [*findings, *ridge_findings(study.parameters, smc.heaviest)]
