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
from support import EXAMPLES, ROOT, invoke, measured_file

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


def test_links_lead_somewhere():
    for path in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text("utf-8")):
            target = path.parent / file if file else path
            assert target.exists(), (path, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_tutorial_quotes_its_example():
    assert all(
        block in (EXAMPLES / "silverbox.toml").read_text("utf-8") for block in blocks("tutorial", "toml")
    )


@pytest.mark.slow
def test_the_python_page_runs(tmp_path):
    script = "".join(blocks("python", "python"))
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    mean, sd = map(float, output.splitlines()[-1].split())
    assert abs(mean - 0.7) < 4 * sd < 0.4


@pytest.mark.slow
def test_the_tutorial_runs_and_predicts_the_silverbox(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "box").mkdir()
    shutil.copy(measured_file("SNLS80mV.csv"), "box")
    outputs = {}
    for line in "".join(blocks("tutorial", "bash")).replace("\\\n", "").splitlines():
        done = invoke(*(words := shlex.split(line)[1:]), "--json")
        assert done.returncode == 0, done.stderr
        outputs.setdefault(words[0], []).append(json.loads(done.stdout))
        if words[0] == "init":  # a quarter of the training rows saves ten minutes
            study = Path("box/study.toml")
            study.write_text(study.read_text().replace("105712]", "57000]"))
    assert all(row["r_hat"] < 1.01 for run in outputs["run"] for row in run["parameters"].values())
    for name, row in outputs["run"][0]["parameters"].items():
        first_look = outputs["fit"][0]["parameters"][name]
        assert (
            abs(first_look["best"] - row["mean"]) < 0.5 * row["sd"]
            and 0.8 < first_look["sd"] / row["sd"] < 1.25
        )
    multisine, arrow, *better = (1000 * prediction["rmse"]["V2"] for prediction in outputs["predict"])
    assert better[0] < multisine < 0.31 and better[1] < arrow < 0.42
    assert all(verdict["filter_error"]["reliable"] for verdict in outputs["check"])
    assert outputs["rank"][0]["models"][0]["name"] == "box/better"
