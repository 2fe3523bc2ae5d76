"""What predictions cost, and how right their probabilities and bands are."""

import time

import numpy as np
import passage
from support import EXAMPLES, measured_file

import bayesid
from bayesid.core.streams import new_seeds
from bayesid.integrate.fine_steps import fine_time_grid
from bayesid.integrate.paths import Paths
from benchmarks.timing import one_core, race

PATHS, ROWS = 400, 50_000


def against_simulating() -> None:
    """`predict` over a long sweep on one core, beside the same paths by `simulate` and by the bare integrator"""
    changes = {"data.file": None, "run.workers": 1, "model.inputs.f": {"column": "f"}, "model.start": None}
    times = np.arange(ROWS) * 0.05
    load = {"t": times, "f": np.sin(0.5 * times + 3e-4 * times**2)}
    study = bayesid.Study(
        EXAMPLES / "bouc-wen.toml", data=load, set=changes | {"simulate.every": None, "simulate.until": None}
    )
    record = bayesid.simulate(study)
    result = bayesid.run(bayesid.Study(study, data=record[:2000]))
    values = result.thinned(PATHS)[0]

    def bare() -> None:
        whole, random = bayesid.Study(study, data=record), np.random.default_rng(1)
        points = whole.parameters.vector(values)
        grid = fine_time_grid(whole.model, whole.records[0], points)
        paths = Paths(grid.model)
        for point in points:
            discretised = grid.discretise(point)
            paths.start(discretised.parameters, new_seeds(random), ROWS)
            paths.follow(discretised, 0, ROWS)

    def script() -> None:
        for own in values[::20]:
            bayesid.simulate(study, dict(zip(result.names.shared, own, strict=True)))

    contenders = {
        "the bare integrator": bare,
        "simulate, a twentieth of the paths": script,
        "predict": lambda: bayesid.predict(result, data=record, paths=PATHS),
        "predict, with a formula's peaks": lambda: bayesid.predict(result, data=record, paths=PATHS, of="z"),
    }
    with one_core():
        seconds = {name: best for name, (best, _) in race(contenders, 2, time.process_time).items()}
    for name, own in seconds.items():
        print(f"{name:36}{own:6.2f} CPU-s {own / seconds['the bare integrator']:6.2f}")


def limits() -> None:
    """probabilities of first passage on all cores, beside independent answers"""
    (relaxation, *_), (ramp, rate) = passage.relaxation(), passage.ramp()
    random_load = {"load": {"f": "coloured(1, 0.5)"}, "start": "stationary", "until": 10}
    well = {
        "until": 20,
        "set": {"model.drift.x": "x - x^3", "model.diffusion.x": 0.2, "model.initial.x": -1.0},
    }
    problems = [
        *(
            ("relaxation", relaxation, f"x > {b}", {"until": 10}, passage.relaxation_answer(b, 10))
            for b in (2.75, 3.7, 4.7)
        ),
        *(("ramp", ramp, f"x > {50 * rate.isf(p)}", {"until": 50}, p) for p in (1e-2, 1e-4, 1e-6)),
        *(
            ("oscillator", passage.oscillator(), f"u > {b}", random_load, passage.rice(b, 10))
            for b in (1.2, 1.5)
        ),
        (
            "well",
            relaxation,
            "x > 0",
            well,
            passage.diffusing(lambda x: x - x**3, 0.2, (-1.7, 0.0), 20, -1.0),
        ),
        ("map", passage.autoregression(), "x > 6.2", {"until": 30}, passage.autoregression_answer(6.2, 30)),
    ]
    for name, result, limit, options, exact in problems:
        began = time.perf_counter()
        found = bayesid.predict(result, limit=limit, **options).summary()["limit"]
        value, error = found["probability"], found["error"]
        print(
            f"{name:11} exact {exact:.2e}  found {value:.2e} ± {error / value:.0%}  "
            f"off by {(value - exact) / error:+.1f} errors  {time.perf_counter() - began:.0f} s",
            flush=True,
        )


def bands() -> None:
    """how many of Silverbox's test rows the 90% band of a free run holds; it needs BAYESID_DATA"""
    study = bayesid.Study(EXAMPLES / "silverbox.toml", set={"data.file": str(measured_file("SNLS80mV.csv"))})
    result = bayesid.run(study)
    for rows in ((105712, 127400), (100, 40575)):
        print(bayesid.predict(result, rows=rows, warm=50), flush=True)
