"""Studies whose likelihoods, plans and unfinished runs are pinned as the release 13883d8 made them.

It uses the public API alone, so any release can run it: `python tests/pinned.py FOLDER` writes what that release
makes of them. Those of 13883d8 are in `tests/formats/2`.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

import bayesid

TIMES = 0.5 * np.arange(1, 41)
SWINGS = np.cos(1.1 * TIMES) * np.exp(-0.05 * TIMES) + 0.1 * np.random.default_rng(0).standard_normal(40)
OSCILLATOR = {
    "model": {
        "start": 0.0,
        "drift": {"u": "v", "v": "-c*v - k*u - cubic*u^3"},
        "diffusion": {"v": "sigma"},
        "initial": {"u": 1.0, "v": 0.0},
        "observe": {"y": "normal(u, 0.1)"},
    },
    "parameters": {"c": "lognormal(-2, 0.5)", "k": "normal(1, 0.3)", "cubic": 0.3, "sigma": 0.05},
    "data": {"time": "t"},
    "sampler": {"chains": 2, "draws": 300, "warmup": 100, "particles": 64},
    "run": {"workers": 1},
}
QUIET, LINEAR, GIVEN = {"model.diffusion": {}}, {"model.drift.v": "-c*v - k*u"}, {"model.dt": 0.01}
BENT = {"model.observe.y": "normal(u + 0.5*u^2, 0.15)", "parameters.sigma": 0.5, "model.dt": 0.1}


def drift(t, x, p):
    return [x[1], -p.c * x[1] - p.k * x[0] - p.cubic * x[0] ** 3]


CODE = {"model.drift": {}, "model.python": {"drift": drift}, "model.dt": 0.1, "model.scheme": "rk4"}
LIKELIHOODS = {
    "no noise": QUIET,
    "no noise, Euler steps": QUIET | GIVEN,
    "linear": LINEAR,
    "EKF": {"filter.kind": "ekf"},
    "EKF, Euler steps": {"filter.kind": "ekf"} | GIVEN,
    "UKF": {"filter.kind": "ukf"},
    "EnKF": {"filter.kind": "enkf"},
    "EnKF, two-point increments": {"filter.kind": "enkf", "filter.members": 256} | GIVEN,
    "particle filter": {"filter.kind": "pf", "filter.members": 512},
    "code without noise": CODE | QUIET,
    "code, EKF": CODE | {"filter.kind": "ekf"},
}
PLANS = {
    "no noise": QUIET,
    "linear": LINEAR,
    "nearly linear": {},
    "named EnKF": {"filter.kind": "enkf"},
    "bent sensor": BENT,
}
# Each unfinished run, by the words with which it stops, and the changes to the study of `tests/formats/2`.
STOPS = {"sampling": "at 2", "correcting": "while correcting"}
UNFINISHED = {"filter.kind": "auto", "sampler.draws": 1500}


def study(changes):
    return bayesid.Study(OSCILLATOR, data={"t": TIMES, "y": SWINGS}, set=changes)


def likelihood(name):
    found = bayesid.loglik(study(LIKELIHOODS[name]), {"c": 0.1, "k": 1.1}, repeats=20)
    return {key: found[key] for key in ("mean", "sd", "filter", "steps")}


def plan(name):
    """The choices that hang on no last digit."""
    summary = bayesid.run(study(PLANS[name])).summary()
    return {
        "filter": summary["filter"]["kind"],
        "correction": summary["correction"] and summary["correction"]["kind"],
        "searched over": summary["search"]["filter"].partition(" with ")[0],
        "steps": summary["steps"],
        "accelerations": summary["accelerations"],
    }


def write(folder):
    from support import until_the_first_chance

    found = {
        "likelihoods": {name: likelihood(name) for name in LIKELIHOODS},
        "plans": {name: plan(name) for name in PLANS},
    }
    (folder / "pinned.json").write_text(json.dumps(found, indent=1) + "\n")
    duffing = bayesid.Study(folder / "study.toml", set=UNFINISHED)
    with tempfile.TemporaryDirectory() as scratch:
        for name, words in STOPS.items():
            said = ""
            while words not in said:
                try:
                    until_the_first_chance(duffing, scratch)
                    raise SystemExit(f"the run ended before it stopped {words}")
                except bayesid.Stopped as stop:
                    said = str(stop)
            shutil.copytree(Path(scratch) / "checkpoints", folder / name / "checkpoints")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
