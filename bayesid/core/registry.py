"""The filters and the kinds of model that bayesid has: one line for each.

Each line gives a name, and where its code is. That code is imported only when it is used, so the settings can be
checked against these names without the numerical packages. `docs/code.md` says how to add to either table.
"""

from pkgutil import resolve_name
from typing import Any

# Each subclass of `Filter`, by its `kind`.
FILTERS = {
    "ekf": "bayesid.likelihood.filters.ekf:ExtendedKalmanFilter",
    "ukf": "bayesid.likelihood.filters.ukf:UnscentedKalmanFilter",
    "enkf": "bayesid.likelihood.filters.enkf:EnsembleKalmanFilter",
    "local-enkf": "bayesid.likelihood.large.ensrf:LocalSquareRootFilter",
    "pf": "bayesid.likelihood.filters.pf:ParticleFilter",
    "kde-pf": "bayesid.likelihood.filters.kde_pf:KdeParticleFilter",
}
# The filters that bayesid may choose, but that `filter.kind` cannot name.
CHOSEN_FILTERS = {
    "guided": "bayesid.likelihood.filters.guided:GuidedParticleFilter",
    "trajectory": "bayesid.likelihood.filters.trajectory:Trajectory",
}
# Dynamics that are code in place of formulas. The function turns the study's table [model.NAME] into a `Code`.
MODEL_KINDS = {
    "python": "bayesid.model.python:load",
    "fmu": "bayesid.programs.fmu_drift:load",
}


def registered_filter(kind: str) -> Any:
    """The class of a filter."""
    return resolve_name(FILTERS.get(kind) or CHOSEN_FILTERS[kind])


def registered_model_kind(name: str) -> Any:
    """The function that loads a kind of model."""
    return resolve_name(MODEL_KINDS[name])
