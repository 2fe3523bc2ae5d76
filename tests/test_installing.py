"""Installed away from the checkout, without MPI."""

import json
import subprocess
import sys

import pytest
from support import ROOT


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
