"""Bayesian parameter estimation for noisy nonlinear dynamical systems.

This is the whole public surface. Names load when first used, which keeps start-up quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesid.core.errors import BayesidError, InputError, Stopped

__version__ = "0.1.0"

if TYPE_CHECKING:
    from bayesid.results.loading import load, summary
    from bayesid.results.result import Result
    from bayesid.study import Study
    from bayesid.tasks.estimating.compare import compare
    from bayesid.tasks.estimating.fit import fit
    from bayesid.tasks.estimating.live import Tracker
    from bayesid.tasks.estimating.loglik import loglik
    from bayesid.tasks.estimating.run import run
    from bayesid.tasks.estimating.track import track
    from bayesid.tasks.judging.calibrate import calibrate
    from bayesid.tasks.judging.check import check, report
    from bayesid.tasks.judging.rank import rank
    from bayesid.tasks.judging.reproduce import reproduce
    from bayesid.tasks.judging.suggest import suggest
    from bayesid.tasks.judging.twin import twin
    from bayesid.tasks.predicting.predict import predict
    from bayesid.tasks.setting_up.doctor import doctor
    from bayesid.tasks.setting_up.init import init
    from bayesid.tasks.setting_up.inspect import inspect
    from bayesid.tasks.simulating.density import density
    from bayesid.tasks.simulating.portrait import portrait
    from bayesid.tasks.simulating.simulate import simulate

__all__ = [
    "BayesidError",
    "InputError",
    "Result",
    "Stopped",
    "Study",
    "Tracker",
    "calibrate",
    "check",
    "compare",
    "density",
    "doctor",
    "fit",
    "init",
    "inspect",
    "load",
    "loglik",
    "portrait",
    "predict",
    "rank",
    "report",
    "reproduce",
    "run",
    "simulate",
    "suggest",
    "summary",
    "track",
    "twin",
]

# Each module's public names.
_HOMES = {
    "study": ["Study"],
    "results.result": ["Result"],
    "results.loading": ["load", "summary"],
    "tasks.estimating.live": ["Tracker"],
    "tasks.judging.check": ["check", "report"],
    **{f"tasks.setting_up.{name}": [name] for name in ("init", "inspect", "doctor")},
    **{f"tasks.simulating.{name}": [name] for name in ("simulate", "portrait", "density")},
    **{f"tasks.estimating.{name}": [name] for name in ("loglik", "fit", "run", "track", "compare")},
    "tasks.predicting.predict": ["predict"],
    **{f"tasks.judging.{name}": [name] for name in ("suggest", "rank", "calibrate", "twin", "reproduce")},
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"bayesid.{home}"), name)
    raise AttributeError(f"module 'bayesid' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
