"""The manual says what the package does."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from support import ROOT, invoke, measured_file

import bayesid
from bayesid.core.settings import DataSettings, Section, Settings
from bayesid.model.notation.families import FAMILIES
from bayesid.model.notation.functions import CALLABLE


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text("utf-8")


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)


def test_every_key_function_and_distribution_is_described():
    keys = {key for section in (*Section.__subclasses__(), DataSettings) for key in section.model_fields}
    assert keys > Settings.model_fields.keys()
    assert not {*keys, *CALLABLE, *FAMILIES} - set(re.findall(r"\w+", page("study-file")))
    assert bayesid.Study(tomllib.loads(blocks("study-file", "toml")[0])).parameters.unknown == (
        "c",
        "k1",
        "k3",
    )


def test_every_command_and_public_name_is_described():
    commands = re.findall(r"^  ([a-z]+) ", invoke("--help").stdout.partition("Commands:")[2], re.MULTILINE)
    assert "run" in commands and all(f"| `{name}" in page("commands") for name in commands)
    assert {*commands} < {*bayesid.__all__} <= set(re.findall(r"\w+", page("python")))


def test_the_rod_of_the_manual_is_a_model():
    assert bayesid.Study(tomllib.loads(blocks("many-states", "toml")[0])).model.size == 200


def test_links_lead_somewhere():
    for path in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
            target = path.parent / file if file else path
            assert target.exists(), (path, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


@pytest.mark.slow
def test_the_python_page_runs(tmp_path):
    script = "".join(blocks("python", "python"))
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    mean, sd = map(float, output.splitlines()[-1].split())
    assert abs(mean - 0.7) < 4 * sd < 0.4


@pytest.mark.slow
def test_the_page_on_predicting_gives_what_it_quotes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in blocks("predicting", "bash")[0].splitlines():
        done = invoke(*shlex.split(line)[1:], "--json")
        assert done.returncode == 0, done.stderr
    limit = json.loads(done.stdout)["limit"]
    quoted = float(re.search(r"at any moment is (\S+)", blocks("predicting", "text")[0])[1])
    assert abs(limit["probability"] - quoted) < 5 * limit["error"]


@pytest.mark.slow
def test_the_tutorial_leads_from_a_first_equation_to_a_trusted_one(tmp_path, monkeypatch):
    shutil.copy(measured_file("pendulum.csv"), tmp_path)
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text("\n".join(blocks("tutorial", "toml")))
    thinning, *lines = "".join(blocks("tutorial", "bash")).splitlines()
    subprocess.run(thinning, shell=True, check=True)
    outputs = {}
    for line in lines:
        done = invoke(*(words := shlex.split(line)[1:]), "--json")
        assert done.returncode == 0, done.stderr
        outputs.setdefault(words[0], []).append(json.loads(done.stdout))
    assert [verdict["trusted"] for verdict in outputs["check"]] == [False, True]
    mended = outputs["run"][1]["parameters"]
    for name, quoted in {"k": 64.140, "c": 0.009, "omega_dry": 0.179}.items():
        assert abs(mended[name]["mean"] - quoted) < mended[name]["sd"]
    assert outputs["rank"][0]["models"][0]["name"] == "second"
    before, after = (prediction["rmse"]["angle"] for prediction in outputs["predict"])
    assert after < before / 3
