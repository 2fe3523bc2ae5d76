"""Installed away from the checkout, without MPI."""

import json
import re
import subprocess
import sys
import tomllib

import numba
import pytest
from packaging.requirements import Requirement
from support import ROOT


def test_no_later_series_of_numba_is_allowed_than_the_tested_one():
    needs = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    allowed = next(need.specifier for need in needs if need.name == "numba")
    major, minor, *_ = re.search(r"^numba==(\S+)", (ROOT / "constraints.txt").read_text(), re.M)[1].split(".")
    assert numba.__version__ in allowed and f"{major}.{int(minor) + 1}" not in allowed


@pytest.mark.slow
def test_a_wheel_and_a_git_url_both_run_the_main_job(tmp_path):
    def call(*words):
        return subprocess.check_output(words, cwd=tmp_path, text=True)

    call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    call(sys.executable, "-m", "venv", "venv")
    pip, command = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/bayesid"
    for folder, source in {"wheel": next(tmp_path.glob("*.whl")), "git": f"git+{ROOT.as_uri()}"}.items():
        call(pip, "install", "--quiet", "--constraint", ROOT / "constraints.txt", source)
        call(command, "init", "duffing-dense", folder)
        summary = json.loads(call(command, "run", f"{folder}/study.toml", "--out", f"{folder}/run", "--json"))
        assert summary["parameters"]["c"]["mean"] == pytest.approx(0.3, abs=0.04) and not summary["warnings"]
        call(pip, "uninstall", "--yes", "--quiet", "bayesid")
