"""One run of a solver: what it is given, what is read back, and each way in which it can fail."""

import json
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from solvers import command_study, logged, oscillator
from support import command, flags, launch, launcher

import bayesid
from bayesid.model.program import filled_in
from bayesid.programs.request import Failure, Request, Response
from bayesid.programs.runs import Runs

AT = {"k": 4.0, "c": 0.3, "noise": 0.04}
# It saves all that it is given, and answers with ones.
ECHO = """
import json, os, pathlib, sys
files = {str(path): path.read_text("latin-1") for path in pathlib.Path().rglob("*.*") if path.is_file()}
with open(sys.argv[1], "a") as seen:
    print(json.dumps({"words": sys.argv[2:], "files": files, "environment": dict(os.environ)}), file=seen)
print("time u\\n0 1\\n9 1")
"""


def outcome(study, folder, **at):
    study = bayesid.Study(study)
    return Runs(study.model, folder).outcomes(
        [Request(study.records[0], study.parameters.vector_at(AT | at))]
    )[0]


def echoing(folder, words, data, model=None, keys=None, **table):
    (folder / "echo.py").write_text(ECHO)
    program = {
        "command": [sys.executable, "echo.py", str(folder / "seen"), *words],
        "folder": str(folder),
        **table,
    }
    program |= {
        "files": ["echo.py", *table.get("files", ())],
        "output": {"file": "stdout.txt", "time": "time"},
    }
    tree = {
        "model": {"program": program, "observe": {"y": "normal(u, 1)"}, **(model or {})},
        "parameters": {"k": "normal(0, 1)", "cells": 200},
        "data": keys or {"time": "t"},
    }
    return bayesid.Study(tree, data=data)


def seen(folder):
    return [json.loads(line) for line in (folder / "seen").read_text().splitlines()]


def has_ended(pid):
    for _ in range(600):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


def hung(folder):
    return [int(line.split()[0]) for line in logged(folder, "hung")]


def test_a_commands_likelihood_is_that_of_its_closed_form(tmp_path):
    found = bayesid.loglik(command_study(tmp_path, "every=0.037"), AT)["mean"]
    assert found == pytest.approx(oscillator().log_likelihood(np.log([*AT.values()])), abs=1e-4)


def test_values_and_labels_are_single_arguments(tmp_path):
    labels = ["a b; touch made", "$(touch made) {k}", "Stahl ü"]
    data = {"t": [1, 2] * 3, "y": [1.0] * 6, "part": np.repeat(labels, 2)}
    words = ["{label}", "{k}", "-n{cells}", "{k:.3e},{twice:5.2},{cells:04d}", "{ not ours }"]
    study = echoing(tmp_path, words, data, {"define": {"twice": "2*k"}}, {"time": "t", "by": "part"})
    bayesid.loglik(study, {"k": -0.1})
    assert [run["words"] for run in seen(tmp_path)] == [
        [label, "-0.1", "-n200", "-1.000e-01, -0.2,0200", "{ not ours }"] for label in labels
    ]


def test_files_are_copied_templates_filled_and_inputs_written(tmp_path):
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh" / "nodes.txt").write_text("{k}")
    (tmp_path / "deck.inp").write_bytes(b"\xb5 {k} {other} {start} {end}")
    data = {"t": [0.0, 1.0, 3.0], "y": [1.0] * 3, "f": [5.0, 6.0, 8.0]}
    inputs = {"inputs": {"f": {"column": "f", "between": "hold"}, "g": "k*t"}}
    bayesid.loglik(echoing(tmp_path, [], data, inputs, files=["mesh"], templates=["deck.inp"]), {"k": 0.5})
    files = seen(tmp_path)[0]["files"]
    assert files["mesh/nodes.txt"] == "{k}" and files["deck.inp"] == "µ 0.5 {other} 0 3"
    assert files["inputs.csv"] == "time,f,g\n0.0,5.0,0.0\n1.0,6.0,0.5\n3.0,8.0,1.5\n"


def test_records_share_a_run_only_if_the_solver_cannot_tell_them_apart(tmp_path):
    data = [{"t": [1, 2], "y": [1.0, 2.0]}, {"t": [1, 3], "y": [0.0, 1.0]}, {"t": [1, 2], "y": [1.0, 1.0]}]
    keys = [{"time": "t"}, {"time": "t"}, {"time": "t", "parameters": {"k": 7.0}}]
    bayesid.loglik(echoing(tmp_path, ["{k}"], data, keys=keys), {"k": 0.5})
    assert [run["words"] for run in seen(tmp_path)] == [["0.5"], ["7"]]


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_filled_in_number_reads_back_exactly(value):
    assert float(filled_in("{k}", {"k": value})) == value


@given(st.lists(st.floats(0.01, 1), min_size=6, max_size=30), st.floats(0, 1))
def test_a_cubic_is_interpolated_exactly_on_either_side_of_a_jump(gaps, share):
    own = np.cumsum(gaps)
    times, rows = (
        np.concatenate([own, own - own[0] + own[-1]]),
        own[0] + np.ptp(own) * np.array([0.999 * share, 1.001 + 0.999 * share]),
    )
    times[len(own)] = own[-1]
    values = times**3 + 100 * (np.arange(len(times)) >= len(own))
    assert Response(times, values[:, None]).at(rows)[:, 0] == pytest.approx(
        rows**3 + [0, 100], rel=1e-6, abs=1e-6
    )


@pytest.mark.parametrize(
    ("fault", "cause", "detail"),
    [
        ("crash", "crashed", "with status 1: iteration 7 / the solver did not converge"),
        ("silent", "wrote no output", "response.csv is missing or empty"),
        ("short", "wrote a short output", "to 4, and the rows from 0.1 to 8"),
        ("nan", "gave values that are not finite", "from t = 1.02"),
        ("renamed", "wrote an unreadable output", "no column 'u'"),
    ],
)
def test_a_failure_is_kept_with_its_cause_and_is_not_run_again(tmp_path, fault, cause, detail):
    study = command_study(tmp_path, f"{fault}=5")
    assert isinstance(outcome(study, tmp_path), Response)
    failure = outcome(study, tmp_path, k=6)
    assert failure.cause == cause and detail in failure.detail
    assert json.loads(Path(failure.folder, "failure.json").read_text())["parameters"] == {"k": 6, "c": 0.3}
    assert Path(failure.folder, "ring_down.py").exists()
    assert outcome(study, tmp_path, k=6) == failure and len(logged(tmp_path)) == 2


def test_events_at_repeated_times_are_not_taken_for_rounding():
    times = np.repeat(np.arange(50.0), 2)
    held, kinked = np.sin(np.roll(times, 1) / 9), np.sin(times / 9)
    assert not Response(times, np.column_stack([held, kinked])).fault_for(times)


def test_a_damaged_response_is_made_again(tmp_path):
    first = outcome(study := command_study(tmp_path), tmp_path)
    (path,) = (tmp_path / "runs").glob("*.npz")
    path.write_bytes(path.read_bytes()[:500])
    assert np.array_equal(outcome(study, tmp_path).values, first.values) and len(logged(tmp_path)) == 2


def test_a_changed_solver_gets_no_stored_run(tmp_path):
    outcome(study := command_study(tmp_path), tmp_path)
    loaded = bayesid.Study(study)
    with (tmp_path / "ring_down.py").open("a") as file:
        file.write("# changed\n")
    outcome(study, tmp_path)
    assert len(logged(tmp_path)) == 2
    with pytest.raises(bayesid.InputError, match="has changed during the work"):
        bayesid.loglik(loaded, AT)


def test_a_hung_solver_is_ended_with_its_children(tmp_path):
    failure = outcome(command_study(tmp_path, "hang=0", **{"model.program.timeout": 1.5}), tmp_path)
    assert failure.cause == "timed out" and all(map(has_ended, hung(tmp_path)))


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_solver_does_not_outlive_bayesid_and_is_no_failure_then(tmp_path, number):
    words = command("run", command_study(tmp_path, "hang=0"), "--out", tmp_path / "run")
    with subprocess.Popen(words, stderr=subprocess.DEVNULL) as process:
        while len(hung(tmp_path)) < 2 and process.poll() is None:
            time.sleep(0.05)
        for pid in (process.pid, *hung(tmp_path) * (number == signal.SIGTERM)):  # as SLURM signals them all
            os.kill(pid, number)
    assert process.returncode == (75 if number == signal.SIGTERM else -number)
    assert all(map(has_ended, hung(tmp_path))) and not (tmp_path / "run" / "runs" / "failed").exists()


@pytest.mark.parametrize(
    ("function", "cause", "detail"),
    [
        (lambda t, p: os.kill(os.getpid(), signal.SIGALRM), "crashed", "by SIGALRM"),
        (lambda t, p: sys.exit("no licence"), "crashed", "no licence"),
        (lambda t, p: math.sqrt(-p.k), "crashed", "ValueError: math domain error"),
        (lambda t, p: time.sleep(1000), "timed out", "after 2 s"),
        (lambda t, p: {"u": t[1:]}, "crashed", "give one real value for each of 80 times"),
        (lambda t, p: {"u": 1j * t}, "crashed", "give one real value"),
        (lambda t, p: None, "crashed", "status 1: the function returned nothing"),
        (lambda t, p: {"time": np.append(t[1:], np.inf), "u": t}, "crashed", "not finite"),
        (lambda t, p: pd.DataFrame({"u": t}, pd.Index(t / 2, name="time")), "wrote a short output", "to 4,"),
        (lambda t, p: {"time": t.round(), "u": np.sin(t)}, "wrote an unreadable output", "more digits"),
        (lambda t, p: {"x": t}, "crashed", "has no 'u'"),
        (lambda t, p: t * p.noise, "crashed", 'add noise_too = "noise" to [model.define]'),
    ],
)
def test_a_function_fails_as_a_command_does(tmp_path, function, cause, detail):
    limit = {"model.program.timeout": 2} if cause == "timed out" else {}
    failure = outcome(oscillator().study(function, **limit), tmp_path)
    assert isinstance(failure, Failure) and failure.cause == cause and detail in failure.detail


def test_a_function_may_give_its_own_times_and_have_a_sensors_unknown(tmp_path):
    def function(t, p):
        return {"time": (own := np.linspace(0, 8, 300)), "u": p.sd * own**2}

    response = outcome(oscillator().study(function, **{"model.define.sd": "noise"}), tmp_path)
    assert response.at(np.array([3.0]))[0, 0] == pytest.approx(0.36)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.program.command": ["no-such-solver", "{k}", "{c}"]}, "no-such-solver cannot be started"),
        ({"model.program.command": ["./ring_down.py", "{k}", "{c}"]}, "start a script by its interpreter"),
        ({"model.program.command": ["solver {k} {c}"]}, "each argument in quotes of its own"),
        ({"model.program.command": "solver {k} {c}"}, "should be a valid list"),
        ({"model.program.command": ["solver", "{kk}", "{c}"]}, "{kk} is no parameter.*did you mean 'k'"),
        ({"model.program.command": ["solver", "{k}"]}, "parameters.c is unknown.*write {c} in the command"),
        ({"model.program.command": ["solver", "{k:qe}", "{c}"]}, "no valid format"),
        ({"model.program.files": ["absent.py"]}, "model.program.files: there is no file"),
        ({"model.program.files": ["."]}, "holds the study itself"),
        ({"model.program.output.file": "ring_down.py"}, "would pass for the response"),
        ({"model.program.output.file": "../response.csv"}, "within a run's folder"),
        ({"model.program.inputs": "."}, "within a run's folder"),
        ({"model.program.inputs": "ring_down.py"}, "would replace ring_down.py"),
        ({"model.program.function": "model.py:f"}, "one of command and function"),
        ({"model.diffusion.u": 0.1}, "model.diffusion cannot stand beside model.program"),
        ({"model.observe.u": "normal(k, noise)"}, "uses nothing of the response"),
        ({"model.observe.u": "normal(delay(u, 1), noise)"}, "delay"),
        ({"parameters.k": {"each": "normal(c, 1)"}}, "use data.parameters"),
        ({"sampler.budget": 3}, "too few runs.*give 8 or more"),
    ],
)
def test_what_cannot_run_is_refused_before_any_run(tmp_path, changes, message):
    with pytest.raises(bayesid.InputError, match=message):
        bayesid.run(bayesid.Study(command_study(tmp_path), set=changes), tmp_path / "run")
    assert not logged(tmp_path)


def test_a_solver_that_always_fails_is_refused_and_tried_afresh_next_time(tmp_path):
    study = command_study(tmp_path, "crash=0")
    for attempt in (1, 2):
        with pytest.raises(
            bayesid.InputError, match=r"at all 16 other points.*did not converge.*runs.failed"
        ):
            bayesid.run(study, tmp_path / "run")
        assert len(logged(tmp_path)) == 17 * attempt


@pytest.mark.parametrize("task", [bayesid.track, bayesid.compare, bayesid.twin, bayesid.Tracker])
def test_a_task_that_follows_states_says_why_it_cannot(task):
    with pytest.raises(bayesid.InputError, match="only whole responses"):
        task(oscillator().study())


def test_a_solver_that_uses_mpi_has_a_job_of_its_own(tmp_path):
    (tmp_path / "ranks.py").write_text(
        "from mpi4py import MPI\nsize = MPI.COMM_WORLD.allreduce(1)\n"
        "if not MPI.COMM_WORLD.rank:\n    print(f'time,u\\n0,{size}\\n9,{size}')\n"
    )
    table = {"files": ["ranks.py"], "output": {"file": "stdout.txt", "time": "time"}, "timeout": 120}
    for ranks in (0, 3):
        table["command"] = [*launcher(ranks), sys.executable, "ranks.py", "{k}", "{c}"]
        changes = flags({f"model.program.{key}": value for key, value in table.items() if key != "output"})
        changes += flags({"model.program.output.file": "stdout.txt"})
        at = (f"--at={name}={value}" for name, value in AT.items())
        out = tmp_path / f"{ranks}.csv"
        done = launch("simulate", command_study(tmp_path), *at, *changes, "--states", "--out", out, ranks=2)
        assert done.returncode == 0, done.stderr
        assert float(out.read_text().splitlines()[-1].split(",")[-1]) == pytest.approx(max(ranks, 1))
