"""A first look at whether the integration step matters."""

import numpy as np

from bayesid.findings import PROBLEM, Finding
from bayesid.planning.measuring import Measuring
from bayesid.samplers.walkers import log_density
from bayesid.search.survey import Survey
from bayesid.study import Study

STEP_SHIFT = 1.0  # in posterior sds: halving the step may move the answer less than this


def step_matters(study: Study) -> bool:
    """A user's own stepper may be a map that knows no shorter step, and a pure random walk is exact."""
    model = study.model
    return not model.python.takes_step if model.python else any(model.drift) or not model.additive_noise


def step_remedy(study: Study) -> str:
    return "lower model.dt" + (', or set model.scheme = "rk4"' if study.model.scheme == "euler" else "")


def step_findings(measuring: Measuring, survey: Survey) -> list[Finding]:
    """Weights w shift a mean by its covariance with log w. For a Gaussian that holds however uneven they are."""
    study, settings, purpose = measuring.study, survey.pooled.settings, f"half steps at {survey.pooled.name}"
    if not step_matters(study):
        return []
    walkers = survey.sample(measuring.affordable(settings, 0.2, 64, 512), measuring.random(purpose))
    gains = log_density(measuring.walkers(purpose, settings, walkers["position"], halved=True)) - log_density(
        walkers
    )
    if 2 * (usable := np.isfinite(gains)).sum() < len(gains):
        return [Finding("step", PROBLEM, "Halving the step makes the likelihood fail", step_remedy(study))]
    positions, gains = walkers["position"][usable], gains[usable] - gains[usable].mean()
    terms = (positions - positions.mean(axis=0)) / (positions.std(axis=0) + 1e-300) * gains[:, None]
    shifts = np.abs(terms.mean(axis=0))
    worst = int((proven := shifts - 2 * terms.std(axis=0) / np.sqrt(len(terms))).argmax())
    if not proven[worst] > STEP_SHIFT:
        return []
    name, shift = study.parameters.unknown[worst], float(shifts[worst])
    statement = f"Halving the step moves {name} by about {shift:.2g} sd"
    return [Finding("step", PROBLEM, statement, step_remedy(study), {"parameter": name, "shift": shift})]
