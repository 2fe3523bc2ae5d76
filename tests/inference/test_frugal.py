"""The frugal route: its posteriors against importance sampling over closed forms, its counts, and its verdicts."""

import contextlib
import itertools
import subprocess
import time
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import psutil
import pytest
import solvers
from solvers import Problem, command_study, logged, ring_down
from support import against, command, resumed_at_every_chance, same_draws, slow, sweep

import bayesid
from bayesid.inference.frugal.design import Design

SHORT = {"sampler.draws": 500, "sampler.warmup": 200}


@pytest.fixture(autouse=True)
def without_forks(tmp_path):
    """A closed form takes far less time than a fork. Failed runs of work without a folder are kept in `tmp_path`."""
    with patch("bayesid.programs.process.can_fork", lambda: False), patch("tempfile.tempdir", str(tmp_path)):
        yield


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A run over a command that fails for stiff springs, far from the posterior."""
    folder = tmp_path_factory.mktemp("command")
    result = bayesid.run(command_study(folder, "crash=8"), folder / "run")
    return SimpleNamespace(folder=folder, result=result, runs=logged(folder))


def problems_of(result):
    return [one for one in bayesid.check(result).checks if one.level == "problem"]


def assert_right(problem, result, most_runs):
    reference, verdict = problem.posterior(), bayesid.check(result)
    shift, widening = problem.errors_of(problem.logs_of(result), reference)
    assert shift < 0.15 and widening < 0.12 and result.runs["count"] < most_runs
    assert verdict.trusted and verdict.facts["log_evidence"] == pytest.approx(reference[2], abs=0.2)
    return reference


def test_a_command_gives_the_posterior_and_every_run_is_counted(finished):
    assert_right(solvers.oscillator(), finished.result, 500)
    crashes = sum(float(line.split()[0]) > 8 for line in finished.runs)
    assert len({*finished.runs}) == len(finished.runs) == finished.result.summary()["runs"]["count"]
    assert finished.result.runs["failures"] == {"crashed": crashes} and crashes
    assert len(list((finished.folder / "run" / "runs" / "failed").iterdir())) == crashes


def test_a_wrong_posterior_would_be_seen(finished):
    problem = solvers.oscillator()
    logs = problem.logs_of(finished.result)
    assert problem.errors_of(logs + 0.3 * logs.std(axis=0), problem.posterior())[0] > 0.15


def test_no_later_command_repeats_a_run(finished):
    out = finished.folder / "run"
    bayesid.check(out)
    assert not bayesid.suggest(out).summary()["suggestions"]
    assert 0.8 < bayesid.predict(out).summary()["coverage"]["u"] <= 1
    assert len(bayesid.predict(out, rows=(5, 20)).time) == 15
    assert bayesid.predict(out, limit="u > 99").summary()["limit"]["below"] == pytest.approx(3 / 64)
    assert bayesid.load(out).to_arviz(draws=5)["log_likelihood"]["u"].shape == (8, 5, 80)
    assert bayesid.fit(finished.folder / "study.toml", out).summary()["parameters"]["k"]["sd"] < 0.05
    longer = bayesid.run(bayesid.Study(finished.folder / "study.toml", set={"sampler.draws": 600}), out)
    assert np.array_equal(longer.draws["k"][:, :500], finished.result.draws["k"])
    assert logged(finished.folder) == finished.runs
    for _ in range(2):  # a later end is another run, which is stored in its turn
        ahead = bayesid.predict(out, ahead=2.0)
        assert len(logged(finished.folder)) == len(finished.runs) + 64
    peak = bayesid.predict(out, ahead=2.0, of="2*u").summary()["of"]["2*u"]["peak"]["median"]
    exact = ring_down(np.linspace(ahead.time[0] - 0.1, ahead.time[-1], 999), SimpleNamespace(k=4, c=0.3))["u"]
    assert peak == pytest.approx(2 * np.abs(exact).max(), abs=0.08)
    with pytest.raises(bayesid.BayesidError, match=r"4 of 4 runs failed.*check the names"):
        bayesid.predict(out, of="uu")
    truth = ring_down(ahead.time, SimpleNamespace(k=4, c=0.3))["u"]
    assert np.abs(ahead.mean["u"] - truth).max() < 0.04


@pytest.mark.parametrize(
    "case",
    [("two_modes", 1), *slow(("bell", 1), ("frame", 1)), *sweep(("two_modes", 2), ("bell", 2), ("frame", 2))],
    ids=str,
)
def test_hard_posteriors(case):
    problem = getattr(solvers, case[0])(case[1])
    result = bayesid.run(problem.study(seed=case[1]))
    draws, weights, _ = assert_right(problem, result, 5000 if case[0] == "frame" else 1500)
    if case[0] == "two_modes":
        share = weights @ (draws[:, 0] < draws[:, 1])
        assert 0.1 < share < 0.9 and np.mean(result.draws["a"] < result.draws["b"]) == pytest.approx(
            share, abs=0.03
        )


def test_a_search_among_many_false_peaks_says_that_it_is_unsure():
    time = np.cumsum(np.random.default_rng(1).uniform(1.7, 2, 30))
    problem = Problem(lambda t, p: {"x": np.cos(p.w * t)}, time, {"w": (10, 1.5)}, [[4.1]], 0.3)
    found = problems_of(bayesid.run(problem.study(**SHORT)))
    assert any(one.kind == "search" and "unsure" in one.statement for one in found)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 5))
def test_a_narrow_peak_on_a_plateau_is_found_or_doubted(seed):
    def notch(t, p):
        return {"y": p.size * (1 - 0.35 * np.exp(-(((t - 5 - 2.5 * np.log(p.place)) / 0.15) ** 2)))}

    problem = Problem(notch, np.linspace(0, 10, 101), {"place": (1, 1), "size": (1, 0.5)}, [[2, 1]], 0.07)
    result = bayesid.run(problem.study(seed=seed, **SHORT))
    assert np.median(result.draws["place"]) == pytest.approx(2, abs=0.1) or problems_of(result)


def test_a_sensors_unknowns_cost_no_runs_and_may_be_coloured(tmp_path):
    def counted(t, p):
        with (tmp_path / "given").open("a") as file:
            print(*sorted(p), file=file)
        return ring_down(t, p)

    sensor = {
        "model.observe.u": "normal(gain*u + offset + coloured(size, 1.0), noise)",
        "parameters.gain": "normal(1, 0.1)",
        "parameters.offset": "normal(0, 0.1)",
        "parameters.size": "lognormal(-4, 0.5)",
    }
    study = solvers.oscillator().study(counted, **sensor, **SHORT)
    result = bayesid.run(study)
    assert {*(tmp_path / "given").read_text().splitlines()} == {"c k label"} and result.runs["count"] < 500
    tree = study.settings.model_dump()
    tree["model"] |= {
        "program": None,
        "start": 0.0,
        "drift": {"u": "-c/2*u - sqrt(k)*v", "v": "sqrt(k)*u - c/2*v"},
    }
    tree["model"]["initial"] = {"u": 1.0, "v": 0.0}
    assert_same(result, bayesid.run(bayesid.Study(tree, data=study.given, set={"sampler.draws": 2000})))


@pytest.mark.parametrize("known", [{}, {"parameters.k": 4.0, "parameters.c": 0.3}], ids=["some", "none"])
def test_a_sensors_own_modes_are_found_however_many_unknowns_the_solver_has(known):
    sensor = {"model.observe.u": "normal(gain^2 * u, noise)", "parameters.gain": "normal(0.5, 1)"}
    result = bayesid.run(solvers.oscillator().study(**sensor, **known, **SHORT))
    assert np.mean(result.draws["gain"] < 0) == pytest.approx(1 / (1 + np.e), abs=0.04)  # as its prior has ±1
    assert not problems_of(result) and (result.runs["count"] == 1 or not known)


def test_a_fit_that_is_cut_short_gives_its_highest_climb():
    def stopping_at(count):
        def check():
            if next(count) > 100:
                raise bayesid.Stopped("on time")

        return SimpleNamespace(check=check, requested=str)

    with patch("bayesid.programs.runs.stopping", stopping_at(itertools.count())):
        found = bayesid.fit(solvers.oscillator().study(**{"run.workers": 1}), max_time=1000).summary()
    assert found["provisional"] and found["parameters"]["k"]["best"] == pytest.approx(4, abs=0.5)


def assert_same(result, wanted):
    known = {key: {name: row[key] for name, row in wanted.parameters.items()} for key in ("mean", "sd")}
    shift, narrowest, widest = against(result.parameters, known)
    assert shift < 0.15 and narrowest > 0.88 and widest < 1.12


def test_a_slow_python_model_takes_the_route_with_a_budget():
    """Two records, of which the second has a rate of its own, and both have an input."""
    model = {
        "inputs": {"f": {"column": "f", "between": "hold"}},
        "initial": {"x": "x0"},
        "observe": {"y": "lognormal(log(x), noise)"},
    }
    priors = {"k": "lognormal(0, 0.5)", "k2": "lognormal(0, 0.5)", "x0": 5.0, "noise": "lognormal(-3, 0.5)"}
    keys = [{"time": "t"}, {"time": "t", "parameters": {"k": "k2"}}]
    tree = {"model": model | {"drift": {"x": "f - k*x"}}, "parameters": priors, "data": keys}
    frame = {"t": 0.5 * np.arange(20), "f": np.random.default_rng(1).random(20)}
    data = [
        bayesid.simulate(
            bayesid.Study(tree | {"data": keys[0], "seed": seed}, data=frame),
            {"k": k, "k2": 1, "noise": 0.02},
        )
        for seed, k in ((1, 0.7), (2, 2.5))
    ]
    slow_tree = tree | {"model": model | {"python": {"drift": lambda t, x, p: p.f - p.k * x}}}
    result = bayesid.run(bayesid.Study(slow_tree, data=data, set={"sampler.budget": 1000, **SHORT}))
    assert_same(result, bayesid.run(bayesid.Study(tree, data=data)))
    assert not problems_of(result) and result.plan.filter.response_emulator.halvings


def test_a_budget_may_end_just_after_the_steps_are_halved():
    model = {
        "python": {"drift": lambda t, x, p: -p.k * x},
        "initial": {"x": 1.0},
        "observe": {"y": "normal(x, 1e-5)"},
    }
    tree = {
        "model": model,
        "parameters": {"k": "lognormal(0, 0.2)"},
        "data": {"time": "t"},
        "run": {"workers": 1},
    }
    data, counts = {"t": 0.5 * np.arange(6), "y": np.exp(-0.6 * np.arange(6))}, []

    def halving(design, points, halve=Design.halve_steps):
        counts.append(len(design.runs.asked))
        halve(design, points)

    with patch.object(Design, "halve_steps", halving):
        bayesid.fit(bayesid.Study(tree, data=data, set={"sampler.budget": 1000}))
    found = bayesid.fit(bayesid.Study(tree, data=data, set={"sampler.budget": counts[0]}))
    assert found.best["k"] == pytest.approx(1.2, abs=0.01) and "was spent" in str(found)


@pytest.mark.parametrize(
    "fails",
    [lambda p: p.k > 4.0, *slow(lambda p: p.k < 4.3), lambda p: p.k * 1e9 % 1 < 0.05],
    ids=["across it", "over all of it", "now and then"],
)
def test_a_failure_within_the_posterior_is_a_problem(fails):
    def failing(t, p):
        assert not fails(p), "no convergence"
        return ring_down(t, p)

    found = problems_of(bayesid.run(solvers.oscillator().study(failing, **SHORT)))
    assert any(
        "where the posterior lies" in one.statement and "no convergence" in one.statement for one in found
    )


def test_a_second_mode_where_the_solver_fails_is_a_problem():
    def failing(t, p):
        assert p.a < 1.5
        return solvers.two_tanks(t, p)

    assert [one.kind for one in problems_of(bayesid.run(solvers.two_modes().study(failing, **SHORT)))] == [
        "solver"
    ]


@pytest.mark.parametrize(
    ("function", "kind"),
    [
        (lambda t, p: {"time": (own := np.arange(0, 9, 0.85)), **ring_down(own, p)}, "step"),
        pytest.param(lambda t, p: {"u": ring_down(t, p)["u"].round(2)}, "solver", marks=pytest.mark.slow),
    ],
    ids=["few times", "few digits"],
)
def test_a_coarse_output_is_a_problem(function, kind):
    assert kind in [
        one.kind for one in problems_of(bayesid.run(solvers.oscillator().study(function, **SHORT)))
    ]


def test_a_spent_budget_is_distrusted_and_a_larger_one_goes_on(tmp_path, finished):
    study, out = command_study(tmp_path, "crash=8"), tmp_path / "run"
    for budget in (20, 90, len(finished.runs) - 5):
        result = bayesid.run(bayesid.Study(study, set={"sampler.budget": budget}), out)
        assert any(f"budget of {budget} runs was spent" in one.statement for one in problems_of(result))
        assert len(logged(tmp_path)) == budget
    assert same_draws(finished.result, bayesid.run(study, out)) and sorted(logged(tmp_path)) == sorted(
        finished.runs
    )


@pytest.mark.slow
def test_a_run_is_resumed_at_every_chance_and_refused_with_another_solver(tmp_path, finished):
    study = command_study(tmp_path, "crash=8")
    assert same_draws(finished.result, resumed_at_every_chance(study, tmp_path / "run"))
    assert sorted(logged(tmp_path)) == sorted(finished.runs)
    (tmp_path / "ring_down.py").write_text("")
    for task in (lambda: bayesid.run(study, tmp_path / "run"), lambda: bayesid.check(tmp_path / "run")):
        with pytest.raises(bayesid.InputError, match=r"in model\.program, ring_down\.py has changed"):
            task()


@pytest.mark.slow
def test_suggest_mends_a_sensor_without_a_run(tmp_path):
    study = command_study(tmp_path, **{"model.observe.u": "normal(u - 0.05, noise)"})
    result = bayesid.run(study, tmp_path / "deep" / "run")
    assert problems_of(result)
    best = bayesid.suggest(result).summary()["suggestions"][0]
    assert "offset" in best["set"][0] and len(logged(tmp_path)) == result.runs["count"]
    at = {"k": 4, "c": 0.3, "noise": 0.04, "u_offset": 0.05}
    wanted = solvers.oscillator().log_likelihood(np.log([4, 0.3, 0.04]))
    assert bayesid.loglik(tmp_path / "deep" / "run" / "mended.toml", at)["mean"] == pytest.approx(
        wanted, abs=1e-3
    )


@pytest.mark.slow
def test_ten_kills_under_mpi_repeat_no_finished_run(tmp_path, finished):
    study, out, random = (
        command_study(tmp_path, "crash=8", "sleep=0.02"),
        tmp_path / "run",
        np.random.default_rng(1),
    )
    stamps = {}
    for goal in np.sort(random.choice(len(finished.runs) - 40, 10, replace=False)):
        with subprocess.Popen(
            command("run", study, "--out", out, ranks=int(random.integers(2, 4)))
        ) as process:
            begun = len(logged(tmp_path))
            while len(logged(tmp_path)) <= max(goal, begun) and process.poll() is None:
                time.sleep(0.005)
            time.sleep(random.uniform(0, 0.04))
            for member in (
                psutil.Process(process.pid),
                *psutil.Process(process.pid).children(recursive=True),
            ):
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
        # A run is finished once its end has been seen, which leaves it in the store.
        stamps = {path: path.stat().st_mtime_ns for path in (out / "runs").glob("*.npz")} | stamps
    subprocess.run(command("run", study, "--out", out, ranks=2), check=True)
    assert same_draws(finished.result, bayesid.load(out)) and {*logged(tmp_path)} == {*finished.runs}
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items())
    assert len(logged(tmp_path)) <= len(finished.runs) + 10 * 3  # only those that were going on
