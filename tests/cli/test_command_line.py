"""Commands, their JSON, and what bad input gets."""

import json
import subprocess
import sys

import pandas as pd
import pytest
from support import SHORT, TRUTH, duffing_file, flags, invoke

AT = [f"--at={name}={value}" for name, value in TRUTH.items()]
MISTAKES = {
    "filter.memberz=3": "unknown key filter.memberz; did you mean 'members'?",
    "filter.kind=kalman": "filter.kind is 'kalman'",
    "filter.members=1": "filter.members is 1",
    "model.dt=0": "model.dt is 0",
    "model.dt=1e-12": "the limit is 100,000,000",
    "model.drift.v=-k11*u": "model.drift.v: unknown symbol 'k11'; did you mean 'k1'?",
    "model.drift.v=__import__('os').getcwd()": "model.drift.v: unknown function '__import__'",
    "model.drift.v=2 u": "expected an operator",
    'model.define={a="b", b="a"}': "depends on itself",
    "model.observe.u=u": "it must be a distribution",
    "model.observe.w=normal(u, 1)": "has no column 'w'",
    "parameters.c=normal(0, -1)": "parameters.c: normal's sd is -1",
    "parameters.c=uniform(2, 1)": "must be below its hi",
    "parameters.c=halfnormal(1, upper=-1)": "no probability between its bounds",
    "parameters.c=norml(0, 1)": "did you mean 'normal'?",
    "data.file=duffing-spars.csv": "did you mean 'duffing-sparse.csv'?",
    "data.rows=[0, 999]": "has 50 rows",
    "filter.kind=kde-pf": "serves `track` and `compare`",
    "sampler.particles=3": "sampler.particles is 3",
    'sampler={kind="smc", proposal="uniform"}': "smc has its own moves",
    "sampler.draws=1000000000": "lower one of them",
}


def facts(*words):
    done = invoke(*words, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("change", MISTAKES)
def test_a_mistake_gets_one_line_and_status_two_before_any_work(tmp_path, change):
    done = invoke("run", duffing_file(tmp_path), "--out", tmp_path / "run", "--set", change)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert MISTAKES[change] in done.stderr and not (tmp_path / "run").exists()


def test_missing_files_and_values_name_a_remedy(tmp_path):
    assert "bayesid init" in invoke("loglik", tmp_path / "none.toml").stderr
    assert "--at k3=VALUE" in invoke("loglik", duffing_file(tmp_path), *AT[:2]).stderr
    assert "bayesid run" in invoke("summary", tmp_path).stderr
    assert "nonlinearbenchmark.org" in invoke("init", "silverbox", tmp_path / "box").stderr


def test_from_an_example_to_its_report(tmp_path):
    study, run = facts("init", "duffing-sparse", tmp_path)["study"], tmp_path / "run"
    assert facts("loglik", study, *AT, "--repeats", 3).keys() >= {"mean", "sd", "seconds"}
    best = facts("fit", study, "--out", tmp_path, "--set=sampler.particles=32")["parameters"]
    assert best.keys() == TRUTH.keys() and (tmp_path / "fit.png").exists()
    summary = facts("run", study, "--out", run, *flags(SHORT))
    assert summary == facts("summary", run)
    for name, row in summary["parameters"].items():
        assert abs(row["mean"] - TRUTH[name]) < 5 * row["sd"] and row.keys() >= {"r_hat", "ess_bulk"}
    assert "R-hat" in invoke("summary", run).stdout
    assert 0 < facts("predict", run, "--rows", "25:50", "--warm", 10)["rmse"]["u"] < 0.5
    assert facts("check", run, "--draws", 100)["log_evidence"] == facts("summary", run)["log_evidence"]
    assert facts("report", run)["report"] == str(run / "report.html")
    assert facts("track", study, "--out", run, "--smooth")["parameters"].keys() == TRUTH.keys()


def test_exploring_commands(tmp_path):
    study = duffing_file(tmp_path)
    assert facts("portrait", study, "--out", tmp_path, "--crossing", "v=0")["section_points"] > 3
    layers = facts("density", study, "--out", tmp_path, "--times", "1,2", "--samples", 500, "--given", "u=1")[
        "layers"
    ]
    assert [layer["label"] for layer in layers] == ["t = 1", "t = 2", "t = 2, given u = 1"]
    vary = "--vary", "filter.kind=ekf,enkf", "--vary", "filter.members=20,40"
    variants = facts("twin", study, "--out", tmp_path, *vary, "--repetitions", 2)["variants"]
    assert list(variants) == ["ekf", "enkf members=20", "enkf members=40"]
    assert {path.stem for path in tmp_path.glob("*.png")} == {"portrait", "density", "twin"}


def test_nothing_is_overwritten_unasked(tmp_path):
    study, record = duffing_file(tmp_path), tmp_path / "duffing-sparse.csv"
    before = record.read_bytes()
    for words in (("init", "duffing-sparse", tmp_path), ("simulate", study, "--out", record)):
        done = invoke(*words)
        assert done.returncode == 2 and "--overwrite" in done.stderr and record.read_bytes() == before
    facts("simulate", study, "--out", record, "--states", "--overwrite")
    assert list(pd.read_csv(record)) == ["t", "u", "true_u", "true_v"]


def test_help_imports_no_heavy_library():
    words = [sys.executable, "-X", "importtime", "-m", "bayesid", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and not imported & {"llvmlite", "arviz", "numpy", "mpi4py"}
