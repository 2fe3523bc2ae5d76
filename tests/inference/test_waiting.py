"""What a user gets while a run is unfinished: a provisional estimate, a time, and a prompt stop.

The model is slow only by a clock that each of its calls moves on, so nothing here depends on the machine's speed.
"""

import json
import re
import signal
import time

import numpy as np
import pytest
from support import SHORT, duffing_file, flags, invoke, same_draws, until_the_first_chance

import bayesid
from bayesid.integrate.kernels.callbacks import Equations
from bayesid.results.result import Result

CALL = 0.05  # seconds
TIMES = np.arange(1, 21) / 5
VALUES = 5 * np.exp(-0.7 * TIMES) + 0.1 * np.random.default_rng(0).standard_normal(20)
PASS = 4 * len(TIMES) * CALL  # of RK4 over the record
SAMPLER = {"chains": 2, "draws": 40, "warmup": 20, "particles": 32}


def decay(t, x, p):
    return -p.k * x


def study(**sampler):
    model = {"start": 0.0, "dt": 0.2, "scheme": "rk4", "python": {"drift": decay}, "initial": {"x": 5.0}}
    tables = {
        "model": model | {"observe": {"y": "normal(x, 0.1)"}},
        "parameters": {"k": "lognormal(0, 0.5)"},
        "data": {"time": "t"},
        "sampler": SAMPLER | sampler,
        "run": {"workers": 1},
    }
    return bayesid.Study(tables, data={"t": TIMES, "y": VALUES})


def exact():
    """The posterior's mean and sd, by quadrature."""
    k = np.linspace(0.6, 0.8, 2001)
    misfit = ((VALUES - 5 * np.exp(-np.outer(k, TIMES))) ** 2).sum(axis=1) / 0.1**2
    weights = np.exp(-misfit / 2 - 2 * np.log(k) ** 2) / k
    mean = np.average(k, weights=weights)
    return mean, np.sqrt(np.average((k - mean) ** 2, weights=weights))


class Clock:
    now, alarm = 0.0, np.inf

    def tick(self):
        self.now += CALL
        if self.now >= self.alarm:
            self.alarm = np.inf
            signal.raise_signal(signal.SIGTERM)


@pytest.fixture
def clock(monkeypatch):
    clock, call = Clock(), Equations.call
    monkeypatch.setattr(Equations, "call", lambda *given: (call(*given), clock.tick())[0])
    for name in ("monotonic", "perf_counter"):
        monkeypatch.setattr(time, name, lambda: clock.now)
    return clock


@pytest.fixture(scope="module")
def whole():
    return bayesid.run(study())


@pytest.mark.parametrize("how", ["--max-time", "SIGTERM"])
def test_a_run_stops_at_once_in_every_stage_and_no_draw_changes(clock, tmp_path, whole, how):
    stops, allowed = [], 3 * PASS
    while True:
        end = clock.now + allowed
        clock.alarm = end if how == "SIGTERM" else np.inf
        try:
            result = bayesid.run(study(), tmp_path, max_time=None if how == "SIGTERM" else allowed)
            break
        except bayesid.Stopped as stop:
            stops.append(str(stop))
            assert end - CALL < clock.now < end + 2 * CALL and how in str(stop)
        allowed *= 1.5
    assert sum("within a stage" in stop for stop in stops) > 3 and same_draws(result, whole)


def test_a_limit_that_is_too_short_for_any_progress_is_overrun_a_little(clock, tmp_path):
    with pytest.raises(bayesid.Stopped, match="with more time if it gets no further"):
        bayesid.run(study(), tmp_path, max_time=1)
    assert 1 < clock.now < 11


def test_fit_ends_on_time_with_the_best_so_far_and_says_so(clock):
    finished, needed, (mean, sd) = bayesid.fit(study()).summary(), clock.now, exact()
    assert not finished["provisional"] and not finished["warnings"]
    sds = []
    for share in (0.001, 0.4, 0.9):
        began = clock.now
        found = bayesid.fit(study(), max_time=share * needed).summary()
        assert clock.now - began <= share * needed + CALL
        (warning,), row = found["warnings"], found["parameters"]["k"]
        assert found["provisional"] and "time ran out" in warning
        assert ("the priors alone" in warning) == (share == 0.001)
        assert abs(row["best"] - mean) < 3 * row["sd"] and row["sd"] > sd / 2
        sds.append(row["sd"])
    assert sds[0] > 20 * sd and sds[-1] < 2 * sd


def test_a_fit_whose_time_ran_out_has_status_zero_and_its_files(tmp_path):
    done = invoke("fit", duffing_file(tmp_path), "--max-time=0", "--json", "--out", tmp_path / "fit")
    assert done.returncode == 0 and json.loads(done.stdout)["provisional"]
    assert {path.name for path in (tmp_path / "fit").iterdir()} == {"fit.nc", "fit.png"}
    assert "warning: the time ran out" in invoke("fit", tmp_path / "study.toml", "--max-time=0").stderr


def test_a_slow_run_prints_estimates_that_close_in(clock, capsys):
    bayesid.run(study())
    said, (mean, sd) = capsys.readouterr().err, exact()
    estimates = np.array(re.findall(r"Provisional estimate, from .*: k = (\S+) ± (\S+)", said), float)
    assert said.index("This will be slow") < said.index("Provisional") < said.index("Sampling over")
    assert (np.abs(estimates[:, 0] - mean) < 3 * estimates[:, 1]).all()
    assert estimates[0, 1] > 2 * sd and estimates[-1] == pytest.approx([mean, sd], abs=sd / 2)


def test_summary_shows_the_estimate_as_provisional_until_the_run_is_finished(tmp_path):
    (mean, sd), latest = exact(), None
    while True:
        try:
            result = until_the_first_chance(study(), tmp_path)
            break
        except bayesid.Stopped:
            summary = bayesid.summary(tmp_path)
        assert summary["provisional"] and repr(bayesid.load(tmp_path)).startswith("provisional")
        latest = latest if summary["draws"] else summary
    row = latest["parameters"]["k"]
    assert [row["mean"], row["sd"]] == pytest.approx([mean, sd], abs=sd / 2) and np.isnan(row["r_hat"])
    assert "provisional, from the search so far" in latest["warnings"][0]
    assert not result.summary()["provisional"]


@pytest.mark.parametrize("accelerations", ["auto", []])
def test_a_time_is_right_within_a_factor_of_two_or_is_given_as_the_least(clock, caplog, accelerations):
    told = []

    def note(record):
        if found := re.match(r"This will take (about|at least) ([\d.]+) (s|min|h)", record.getMessage()):
            told.append((found[1], float(found[2]) * {"s": 1, "min": 60, "h": 3600}[found[3]], clock.now))
        return True

    caplog.handler.addFilter(note)
    bayesid.run(study(accelerations=accelerations, draws=200))
    assert told and (told[-1][0] == "about") == (not accelerations)
    for word, seconds, then in told:
        assert seconds / 2 < clock.now - then < (2 * seconds if word == "about" else np.inf)


def test_the_table_is_printed_before_anything_is_drawn(tmp_path, monkeypatch):
    def fail(result):
        raise bayesid.BayesidError("no picture")

    monkeypatch.setattr(Result, "picture", property(fail))
    changes = {**SHORT, "filter.kind": "ekf", "run.workers": 1}
    done = invoke("run", duffing_file(tmp_path), "--out", tmp_path / "run", *flags(changes))
    assert done.stdout.startswith("parameter") and "no picture" in done.stderr
