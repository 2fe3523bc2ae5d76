"""Bayesian parameter estimation for noisy nonlinear dynamical systems.

This is the whole public surface. Names load when first used, which keeps start-up quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesid.errors import BayesidError, InputError, Stopped

__version__ = "0.1.0"

if TYPE_CHECKING:
    from bayesid.results.loading import load, summary
    from bayesid.results.result import Result
    from bayesid.study import Study
    from bayesid.tasks.calibrate import calibrate
    from bayesid.tasks.check import check, report
    from bayesid.tasks.compare import compare
    from bayesid.tasks.density import density
    from bayesid.tasks.doctor import doctor
    from bayesid.tasks.init import init
    from bayesid.tasks.live import Tracker
    from bayesid.tasks.loglik import loglik
    from bayesid.tasks.portrait import portrait
    from bayesid.tasks.predict import predict
    from bayesid.tasks.rank import rank
    from bayesid.tasks.reproduce import reproduce
    from bayesid.tasks.run import run
    from bayesid.tasks.simulate import simulate
    from bayesid.tasks.track import track
    from bayesid.tasks.twin import twin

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
    "init",
    "load",
    "loglik",
    "portrait",
    "predict",
    "rank",
    "report",
    "reproduce",
    "run",
    "simulate",
    "summary",
    "track",
    "twin",
]

# Any other name is in the module of `tasks` that is called after it.
_HOMES = {
    "Study": "study",
    "Result": "results.result",
    "load": "results.loading",
    "summary": "results.loading",
    "Tracker": "tasks.live",
    "report": "tasks.check",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'bayesid' has no attribute '{name}'")
    return getattr(import_module(f"bayesid.{_HOMES.get(name, f'tasks.{name}')}"), name)


def __dir__() -> list[str]:
    return list(__all__)
