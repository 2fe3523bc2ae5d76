"""Names, units, clocks and second files, without a spreadsheet in between."""

import json

import numpy as np
import pandas as pd
import pytest
from files import MODEL, T, U, assert_reads, lines, read, saved, text
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from support import invoke

import bayesid
from bayesid.core.settings import to_toml

MAPPED = {
    "time": "t",
    "rename": {"Disp. 1": "u", "Zeit": "t"},
    "scale": {"t": 0.001, "u": -0.5},
    "offset": {"u": 2},
}
LAG = {
    "drift": {"x": "-k * x + f"},
    "inputs": {"f": {"column": "force"}},
    "initial": {"x": 0.0},
    "observe": {"u": "normal(x, 0.01)"},
}
LOG_TIME = np.arange(-3, 161) / 73
LOG = np.sin(9 * LOG_TIME) + np.sin(70 * LOG_TIME)  # the second is faster than the rows can follow


def test_names_factors_and_offsets(tmp_path):
    path = saved(tmp_path, text("Zeit (ms),Disp. 1,u", lines("{t},{u},7", 1000 * T, 4 - 2 * U)))
    assert_reads(path, **MAPPED)
    assert_reads({"u": U}, U, 60 * T + 1, rate=20, scale={"t": 60}, offset={"t": 1})
    marked = {"t": T, "u": np.append(-999, U[1:])}
    assert_reads(marked, np.append(np.nan, 2 * U[1:]), time="t", scale={"u": 2}, missing=[-999])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scale": {"U": 2}}, "data.scale.U: .*did you mean 'u'"),
        ({"offset": {"x": 2}, "rename": {"x": "u"}}, "data.offset.x: the study reads no column 'x'"),
        ({"scale": {"u": 0}}, "other than zero"),
        ({"scale": {"t": -1}}, "above zero"),
        ({"rename": {"y": "u"}}, "no column 'y'"),
        ({"rename": {"y": "z"}}, "data.rename: .* no column 'y'"),
        ({"rename": {"x": "u", "u": "u"}}, "two columns the same name"),
        ({"inputs": {"f": {"file": "f.csv"}}}, "no input of the model"),
    ],
)
def test_a_key_that_would_do_nothing_is_refused(keys, message):
    with pytest.raises(bayesid.InputError, match=message):
        read({"t": T, "u": U, "x": U}, time="t", **keys)


@pytest.mark.parametrize(("first", "kind"), [(45352.25, "serial days"), (739312.25, "date numbers")])
def test_days_as_numbers_get_a_caution(capsys, first, kind):
    read({"t": first + T / 24, "u": U}, time="t")
    assert kind in (said := capsys.readouterr().err) and "data.scale.t = 86400" in said
    read({"t": first + T / 24, "u": U}, time="t", scale={"t": 86400})
    read({"t": 1000 * first * T, "u": U}, time="t")
    assert not capsys.readouterr().err


def dated(*times, header="t,u"):
    return text(header, (f"{time},{value}" for value, time in enumerate(times)))


@pytest.mark.parametrize(
    ("content", "keys", "seconds"),
    [
        (dated("23:59:58", "23:59:59", "00:00:01"), {}, [0, 1, 3]),
        (
            dated("2024-03-01,10:00:00", "2024-03-01,10:00:01", "2024-03-02,10:00:02", header="day,t,u"),
            {},
            [0, 1, 86402],
        ),
        (
            dated("13.03.2024,10:00", "13.03.2024,10:01", "14.03.2024,10:00", header="t,clock,u"),
            {},
            [0, 60, 86400],
        ),
        (dated(*(f"01 Mar 2024 12:00:0{second}" for second in (0, 1, 3))), {}, [0, 1, 3]),
        (dated(20240228, 20240229, 20240301), {"time_format": "%Y%m%d"}, [0, 86400, 172800]),
    ],
)
def test_dates_and_times(tmp_path, content, keys, seconds):
    assert read(saved(tmp_path, content), time="t", **keys)[0].tolist() == seconds


DATE_FAULTS = {
    "line 3: '2023-02-29' is not in the calendar": dated("2023-02-28", "2023-02-29", "2023-03-01"),
    "line 3: '1 March' is not a date like the first row's": dated("2023-02-28", "1 March", "2023-03-02"),
    "line 2: '10:15' has two parts": dated("10:15", "10:16", "10:17"),
    "line 2: 20240228 looks like a date": dated(20240228, 20240229, 20240301),
    "line 4: time goes backwards, .*summer time": dated(
        "2024-10-27 02:58", "2024-10-27 02:59", "2024-10-27 02:00"
    ),
    "line 4: time goes backwards, .*next day": dated("08:00:00", "17:00:00", "08:00:00"),
    "line 2: .*'0.0s' is not a number": dated("0.0s", "0.5s", "1.0s"),
    "line 2: .*the date and the time are two columns": "t u\n" + "2024-03-01 10:00:00 1\n" * 3,
    "line 3: in column 'u', '01.05.2024' is a date": "t;u\n0;0,5\n1;01.05.2024\n2;0,7\n",
    "line 2: .*may have the year first": dated("24/03/01 22:00", "24/03/01 23:00", "24/03/02 00:00"),
    "the years 1678 to 2261": dated("1600-01-01", "1601-01-01", "1602-01-01"),
}


@pytest.mark.parametrize("message", DATE_FAULTS)
def test_a_refusal_of_dates_names_the_cause(tmp_path, message):
    with pytest.raises(bayesid.InputError, match=message):
        read(saved(tmp_path, DATE_FAULTS[message]), time="t")


def test_a_simulation_reads_back_and_its_text_stays_text(tmp_path):
    data = {"time": "@t", "by": "+id", "rename": {"=1+1": "u"}, "scale": {"u": 0.001}, "offset": {"@t": 1}}
    table = {"+id": np.repeat(["=A1", "b"], 20), "@t": T, "=1+1": U}
    study = bayesid.Study({"model": MODEL, "data": data}, data=table)
    bayesid.simulate(study, out=(path := tmp_path / "a.csv"))
    assert path.read_text().startswith("'+id,'@t,'=1+1\n'=A1,0,")
    first, second = bayesid.Study(study, data=path).records
    np.testing.assert_allclose([*first.time, *second.time], T + 1)
    assert first.label == "=A1" and 0.3 < first.columns["u"].std() < 3


def logged(folder, between="cubic", model=(), at=LOG_TIME, **keys):
    pd.DataFrame({"ms": 1000 * at, "F": LOG[: len(at)]}).to_csv(folder / "log.csv", index=False)
    log = {"file": str(folder / "log.csv"), "time": "ms", "scale": {"ms": 0.001}, "rename": {"F": "force"}}
    return {
        "model": {**LAG, "inputs": {"f": {"column": "force", "between": between}}, **dict(model)},
        "parameters": {"k": "lognormal(0, 0.5)"},
        "data": {"time": "t", "inputs": {"force": log}, **keys},
    }


def response(force, k=1.3):
    return solve_ivp(
        lambda t, x: force(t) - k * x, (0, T[-1]), [0.0], t_eval=T, rtol=1e-10, atol=1e-12, max_step=0.005
    ).y[0]


def held(t):
    return LOG[np.searchsorted(LOG_TIME, t, "right") - 1]


@pytest.mark.parametrize(
    ("between", "model", "force"),
    [
        ("hold", {}, held),
        ("hold", {"dt": 0.05, "scheme": "rk4"}, held),
        ("linear", {}, lambda t: np.interp(t, LOG_TIME, LOG)),
        ("cubic", {}, CubicSpline(LOG_TIME, LOG)),
        ("hold", {"drift": {"x": "-k * x + delay(f, 0.03)"}}, lambda t: held(t - 0.03)),
    ],
    ids=["hold", "given steps", "linear", "cubic", "late"],
)
def test_an_input_from_another_file_keeps_its_own_samples(tmp_path, between, model, force):
    def misfit(study):
        return -len(T) * np.log(0.01 * np.sqrt(2 * np.pi)) - bayesid.loglik(study, {"k": 1.3})["mean"]

    tree, exact = logged(tmp_path, between, model), response(force)
    assert misfit(bayesid.Study(tree, data={"t": T, "u": exact})) < 1e-4
    if between == "linear":  # the same input at the rows alone would not do
        thinned = {"t": T, "u": exact, "force": force(T)}
        assert misfit(bayesid.Study(tree, data=thinned, set={"data.inputs": {}})) > 1


def test_a_log_must_cover_the_record_and_dates_line_up(tmp_path):
    with pytest.raises(bayesid.InputError, match=r"log.csv runs from .* and the record from 0 to 1.95"):
        read(
            {"t": T, "u": U},
            (tree := logged(tmp_path, at=LOG_TIME[:100]))["model"] | {"drift": {"x": "f"}},
            **tree["data"],
        )
    saved(
        tmp_path,
        dated(*(f"2024-03-01 10:00:{second:02}" for second in range(30)), header="t,force"),
        "log.csv",
    )
    keys = {"time": "t", "inputs": {"force": {"file": str(tmp_path / "log.csv"), "time": "t"}}}
    study = {"model": LAG, "parameters": {"k": 1}, "data": keys}
    path = saved(tmp_path, dated("2024-03-01 10:00:07", "2024-03-01 10:00:09", "2024-03-01 10:00:20"))
    for scale in ({}, {"t": 1 / 60}):
        found = bayesid.Study(study, data=path, set={"data.scale": scale}).records[0]
        np.testing.assert_allclose(found.columns["force"], [7, 9, 20])
    with pytest.raises(bayesid.InputError, match="open how they line up"):
        assert bayesid.Study(study, data={"t": T, "u": U}).records


def test_a_run_tells_keeps_and_reuses_its_mapping(tmp_path):
    exact = response(CubicSpline(LOG_TIME, LOG))
    noisy = exact + np.random.default_rng(1).normal(0, 0.01, len(T))
    rows = [f"{1000 * t},{4 - 2 * u},{4 - 2 * (u + 1)}" for t, u in zip(T, noisy, strict=True)]
    saved(tmp_path, text("Zeit,Disp. 1,Disp. 2", rows, "Mean,4,2"), "a.csv")
    tree = logged(tmp_path, file="a.csv", **MAPPED) | {
        "sampler": {"chains": 2, "draws": 100, "warmup": 50, "particles": 32}
    }
    study, out = saved(tmp_path, to_toml(bayesid.Study(tree).settings), "study.toml"), tmp_path / "run"
    done = invoke("run", study, "--out", out, "--json")
    line = "a.csv: 40 rows, t from 0 to 1.95, at a rate of 20;"
    assert f"Read {line}" in done.stderr and "left out line 42; force is from log.csv" in done.stderr
    assert line in (out / "report.html").read_text() and "line 42" in json.loads(done.stdout)["warnings"][-1]
    k = json.loads(done.stdout)["parameters"]["k"]
    assert abs(k["mean"] - 1.3) < 4 * k["sd"] < 0.5

    def predicted(*arguments):
        done = invoke("predict", out, *arguments, "--json")
        return done.stderr if done.returncode else json.loads(done.stdout)["rmse"]["u"]

    (tmp_path / "log.csv").rename(tmp_path / "other.csv")
    assert (own := predicted()) < 0.015  # the result stands alone
    assert "--set data.inputs.force.file=FILE" in predicted("--data", tmp_path / "a.csv")
    other = "--set=data.inputs.force.file=other.csv"
    assert predicted("--data", tmp_path / "a.csv", other) == pytest.approx(own)
    assert predicted(other, '--set=data.rename={"Disp. 2" = "u", Zeit = "t"}') == pytest.approx(1, abs=0.02)
    assert "make a new run" in predicted("--set=sampler.draws=9")
    logged(tmp_path, at=LOG_TIME * 1.001)
    assert "column 'force' (by checksum)" in invoke("run", study, "--out", out).stderr


@pytest.mark.parametrize(
    ("drive", "between", "is_cautioned"),
    [
        (np.repeat([0.0, 2, -1, 3], 25), "cubic", True),
        (np.arange(100) >= 30, "cubic", True),
        (np.repeat([0.0, 2, -1, 3], 25), "hold", False),
        (np.arange(100) // 7, "cubic", False),
        (np.maximum(0, 9 - (np.arange(100) - 20) ** 2), "cubic", False),
        (np.ones(100), "cubic", False),
    ],
    ids=["levels", "one step", "held", "a coarse converter", "a blow", "constant"],
)
def test_a_cubic_through_a_stepped_input_gets_a_caution(drive, between, is_cautioned):
    model = {"drift": {"x": "f"}, "initial": {"x": 0.0}, "observe": {"y": "normal(x, 1)"}}
    study = {"model": {**model, "inputs": {"f": {"column": "f", "between": between}}}, "data": {"rate": 1}}
    (record,) = bayesid.Study(study, data={"f": 1.0 * drive, "y": np.sin(np.arange(100))}).records
    assert ('between = "hold"' in "".join(record.cautions)) == is_cautioned
