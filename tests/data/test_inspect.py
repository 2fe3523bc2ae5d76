"""`inspect` shows what a study would read."""

import json
import tomllib

import numpy as np
import pytest
from files import WRITERS, T, U, assert_reads, lines, saved, text
from support import invoke
from test_layouts import DOUBTFUL, PLAIN

import bayesid
from bayesid.results.plots.series import _extremes


@pytest.mark.parametrize("name", WRITERS)
def test_the_table_that_it_prints_reads_the_file(tmp_path, name):
    WRITERS[name](path := tmp_path / name, T, U)
    done = invoke("inspect", path)
    keys = tomllib.loads(done.stdout[done.stdout.index("[data]") :])["data"]
    assert not done.stderr and "at a rate of 20." in done.stdout
    assert_reads(keys.pop("file"), **keys)


@pytest.mark.parametrize("name", PLAIN)
def test_it_finds_the_table_without_knowing_any_name(tmp_path, name):
    found = bayesid.inspect(saved(tmp_path, PLAIN[name][0]))
    assert any(np.array_equal(values, U) for values in found.columns.values()), found


def test_it_lists_gaps_ranges_units_and_lines(tmp_path):
    rows = lines("2024-03-01 10:00:{n:02},{u},ok", T, np.where(U[3] == U, np.nan, U))
    path = saved(
        tmp_path,
        text("2024-03-01", "Operator,A,B", "Stamp,Disp. 1,State", "-,mm,-", rows[:20], rows[25:], "End"),
    )
    facts = json.loads((done := invoke("inspect", path, "--json", "--plot", tmp_path / "a.png")).stdout)
    assert facts["columns"]["Disp. 1"] == {
        "rows": 35, "unit": "mm", "gaps": (U[3] == U).sum(), "min": U.min(), "max": np.delete(U, 3).max(), "rate": None,
    }  # fmt: skip
    assert facts["data"]["time"] == "Stamp" and "left out lines 1–2, 4, 40" in facts["notes"]
    assert "text" in facts["columns"]["State"]["remark"] and (tmp_path / "a.png").stat().st_size > 5000
    assert "missing in 1 place, first after 19" in repr(bayesid.inspect(path))
    assert invoke("inspect", path, "--plot", tmp_path / "a.png").returncode == 2 != done.returncode


def test_what_a_study_would_refuse_is_a_warning(tmp_path):
    path = saved(tmp_path, DOUBTFUL["count and step"][0])
    assert "data.skip = [1]" in bayesid.inspect(path).summary()["warnings"][0]
    done = invoke("inspect", path, "--set", "data.skip=[1]", "--set", "rate=20")
    assert not done.stderr and "skip = [1]" in done.stdout and "runs from 0 to 1.95" in done.stdout
    assert (
        "unknown key data.skipp; did you mean 'skip'" in invoke("inspect", path, "--set", "skipp=[1]").stderr
    )


def test_the_plot_keeps_a_lone_spike():
    values = np.zeros(100_003)
    values[[777, 100_002]] = 5, -5
    assert {777, 100_002} <= {*_extremes(values)} and len(_extremes(values)) <= 4000


def test_units_in_the_names_are_shown_and_degrees_get_a_scale(tmp_path):
    (path := tmp_path / "a.csv").write_text("t,Angle (deg),Drive [V]\n0,90,1\n1,45,2\n2,60,4\n")
    inspection = bayesid.inspect(path)
    assert [facts["unit"] for facts in inspection.summary()["columns"].values()] == ["", "deg", "V"]
    keys = tomllib.loads(repr(inspection).partition("[data]")[2].replace("# scale", "scale"))
    model = {"drift": {"x": "0"}, "initial": {"x": 0.0}, "observe": {"Angle": "normal(x, 1)"}}
    assert bayesid.Study({"model": model, "data": keys}).records[0].columns["Angle"][0] == pytest.approx(
        np.pi / 2
    )
    with pytest.raises(bayesid.InputError, match="is a study file"):
        bayesid.inspect(tmp_path / "study.toml")
