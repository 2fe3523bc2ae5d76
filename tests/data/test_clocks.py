"""A file's clock is never dropped: its start, its zone, and the last digits of its steps."""

import re
from datetime import datetime

import files
import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pytest
from files import MODEL, T, U, assert_reads, lines, lvm, lvm_segment, read, saved

import bayesid

START = pd.Timestamp("2024-03-01 10:00:00")
LOG, ROWS = np.arange(200.0), np.arange(60.0)  # in seconds; the input counts the seconds of its log


def dates(start, seconds):
    return start + pd.to_timedelta(seconds, "s")


def frame(start, seconds, name):
    return pd.DataFrame({"t": dates(start, seconds), name: seconds})


def as_lvm(path, start, seconds, name):
    rows = [f"\t{second}" for second in seconds]
    path.write_text(lvm(lvm_segment(rows, name, step="1.000000", stamp=start), opened=START))


def as_netcdf(path, time, values, name, units, **attributes):
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"time": len(time)}
        file.create_variable("time", ("time",), data=time).attrs.update(units=units, **attributes)
        file.create_variable(name, ("time",), data=values)


def as_hdf5(path, start, seconds, name):
    with h5py.File(path, "w") as file:
        file["t"], file[name] = seconds, seconds
        file["t"].attrs["units"] = f"seconds since {start}"


def as_tdms(path, start, seconds, name):
    files.tdms(path, [("a", name, seconds, {"wf_increment": 1.0, "wf_start_time": start.to_datetime64()})])


def in_berlin(table):
    return table.assign(t=table["t"].dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin"))


# How a file that begins at a moment is written, and whether it has a time zone. CF's is UTC by convention.
DATED = {
    "csv": (lambda path, *table: frame(*table).to_csv(path, index=False), False),
    "zoned.csv": (lambda path, *table: in_berlin(frame(*table)).to_csv(path, index=False), True),
    "parquet": (lambda path, *table: frame(*table).to_parquet(path), False),
    "zoned.parquet": (lambda path, *table: in_berlin(frame(*table)).to_parquet(path), True),
    "xlsx": (lambda path, *table: frame(*table).to_excel(path, index=False), False),
    "json": (lambda path, *table: frame(*table).to_json(path, date_format="iso"), False),
    "npy": (lambda path, *table: np.save(path, frame(*table).to_records(index=False)), False),
    "lvm": (as_lvm, False),
    "nc": (lambda path, start, t, name: as_netcdf(path, t, t, name, f"seconds since {start}"), None),
    "h5": (as_hdf5, None),
    "tdms": (as_tdms, True),
    "stamps.tdms": (
        lambda path, *table: files.tdms(
            path, [("a", name, values.to_numpy(), {}) for name, values in frame(*table).items()]
        ),
        True,
    ),
}


def written(folder, kind, name, start, seconds):
    DATED[kind][0](path := folder / f"{name}.{kind}", start, seconds, name)
    return path


def pair(folder, record, log, lag=30.25):
    return written(folder, record, "u", dates(START, lag), ROWS), written(folder, log, "f", START, LOG)


def lined_up(record, log, log_keys=(), **keys):
    """The input at the record's first row, and the cautions."""
    model = MODEL | {"inputs": {"f": {"column": "f", "between": "linear"}}}
    own = {"file": str(log), "time": "t", **dict(log_keys)}
    data = {"time": "t", **keys, "inputs": {"f": own}}
    found = bayesid.Study({"model": model, "data": data}, data=record).records[0]
    return pytest.approx(found.columns["f"][0], abs=1e-5), " ".join(found.cautions)


@pytest.mark.parametrize("kind", DATED)
def test_any_two_files_line_up_and_a_missing_zone_gets_a_caution(tmp_path, kind):
    for record, log in {(kind, kind), (kind, "tdms"), ("csv", kind)}:
        first, cautions = lined_up(*pair(tmp_path, record, log))
        assert first == 30.25
        assert ("time zone" in cautions) == (DATED[record][1] != DATED[log][1]) == bool(cautions)


@pytest.mark.parametrize(
    ("units", "first", "size", "calendar"),
    [
        ("seconds since 2024-03-01T11:00:00+01:00", 0, 1, "standard"),
        ("seconds since 2024-3-1 4:29:59.5 -5:30", 0.5, 1, "standard"),
        ("milliseconds since 2024-03-01 10:00 UTC", 0, 1e-3, "standard"),
        ("minutes since 2024-03-01 12:00:00 +0200", 0, 60, "gregorian"),
        ("hours since 2024-03-01Z", 10, 3600, "standard"),
        ("seconds since 1970-01-01 00:00:00 0:00", START.timestamp(), 1, "standard"),
        ("days since 1900-01-01T00:00:00Z", 45350 + 10 / 24, 86400, "standard"),
        ("seconds since 1-1-1 10:00:00Z", 86400 * (START.toordinal() - 1), 1, "proleptic_gregorian"),
        ("seconds since 1-1-1 10:00:00Z", 86400 * (START.toordinal() + 1), 1, "standard"),
        ("seconds since 2024-02-17 10:00:00Z", 0, 1, "julian"),
    ],
)
def test_the_units_of_the_cf_conventions(tmp_path, units, first, size, calendar):
    record, _ = pair(tmp_path, "tdms", "tdms")
    as_netcdf(log := tmp_path / "f.nc", first + LOG / size, LOG, "f", units, calendar=calendar)
    for keys in ({}, {"time": "time"}, {"scale": {"t": size}}):
        assert lined_up(record, log, keys) == (30.25, "")


def test_a_record_in_hours_and_a_time_of_day_beside_an_epoch(tmp_path):
    as_netcdf(record := tmp_path / "u.nc", 10 + (30 + ROWS) / 3600, ROWS, "u", "hours since 2024-03-01Z")
    log = written(tmp_path, "tdms", "f", START, LOG)
    for factor in (1, 3600):
        assert lined_up(record, log, scale={"t": factor}) == (30, "")
    as_netcdf(log, START.timestamp() + LOG, LOG, "f", "seconds since 1970-01-01")
    assert lined_up(saved(tmp_path, "t,u\n10:00:30,1\n10:00:31,2\n"), log)[0] == 30


def test_dates_that_begin_with_1970_are_dates(tmp_path):
    record = written(tmp_path, "csv", "u", pd.Timestamp("1970-01-01"), 86400 * ROWS)
    log = written(tmp_path, "csv", "f", pd.Timestamp("1969-12-30"), 86400 * LOG)
    assert lined_up(record, log) == (2 * 86400, "")


def test_what_is_assumed_about_a_start_gets_a_caution(tmp_path):
    record, log = pair(tmp_path, "nc", "nc")
    as_netcdf(log, LOG, LOG, "f", f"seconds since {START}", calendar="360_day")
    assert "cannot be compared" in lined_up(record, log)[1]
    log = written(tmp_path, "csv", "f", START, 3600 * LOG)
    assert "only one has dates" in lined_up(saved(tmp_path, "t,u\n11:00:00,1\n11:00:01,2\n"), log)[1]
    record = saved(tmp_path, "t,u\n02/03/2024 10:00:00,1\n02/03/2024 10:00:01,2\n")
    first, cautions = lined_up(record, log)
    assert first == 86400 and "the day before the month" in cautions
    log = saved(tmp_path, "t,f\n02/03/2024 09:59:58,0\n02/03/2024 10:00:08,10\n", "log.txt")
    assert lined_up(record, log) == (2, "")


@pytest.mark.parametrize("kind", ["lvm", "nc"])
def test_a_start_time_gives_way_to_what_a_study_says(tmp_path, kind):
    record, log = pair(tmp_path, kind, kind)
    assert lined_up(record, log, {"offset": {"t": -10}}) == (10, "")
    assert lined_up(record, log, offset={"t": 30.25}) == (30.25, "")
    first, cautions = lined_up(record, log, offset={"t": 10})
    assert first == 10 and "keeps its own times" in cautions
    for other in ("csv", "tdms"):
        assert lined_up(*pair(tmp_path, kind, other), {"offset": {"t": -10}}) == (10, "")
        assert lined_up(*pair(tmp_path, other, kind), {"offset": {"t": -10}}) == (10, "")
    for time in (5 + ROWS, pd.to_timedelta(5 + ROWS, "s")):
        assert lined_up(pd.DataFrame({"t": time, "u": ROWS}), log) == (5, "")


def test_an_offset_is_added_to_dates_and_ends_the_caution(tmp_path):
    assert lined_up(*pair(tmp_path, "parquet", "tdms", 3630), {"offset": {"t": 3600}}) == (30, "")


def test_a_log_from_another_day_keeps_its_own_times_unless_there_are_dates(tmp_path):
    first, cautions = lined_up(*pair(tmp_path, "lvm", "lvm", 86400))
    assert first == 0 and "would begin at t = -86400" in cautions
    for record, lag in (("csv", 86400), ("lvm", -30)):
        with pytest.raises(bayesid.InputError, match="lvm runs from"):
            lined_up(*pair(tmp_path, record, "lvm", lag))


@pytest.mark.parametrize("kind", ["lvm", "tdms"])
def test_a_rate_keeps_the_start_time(tmp_path, kind):
    assert lined_up(*pair(tmp_path, kind, kind), time=None, rate=1) == (30.25, "")


def test_labviews_first_x_is_counted_once(tmp_path):
    record, log = pair(tmp_path, "lvm", "lvm")
    for first_x in (30, (dates(START, 30) - datetime(1904, 1, 1)).total_seconds()):
        record.write_text(
            lvm(lvm_segment(["\t1", "\t2"], start=first_x, stamp=dates(START, 30)), opened=START)
        )
        assert lined_up(record, log) == (30, "")
    record.write_text(lvm(lvm_segment(["\t1", "\t2"], start=30, stamp=START), opened=START))
    first, cautions = lined_up(record, log)
    assert first == 30 and "30 s after its start time" in cautions
    record.write_text(lvm(lvm_segment(["\t1", "\t2"], stamp=datetime(1903, 12, 31, 18))))
    assert lined_up(record, log) == (0, "")


@pytest.mark.parametrize("form", ["\t{u}", "{t}\t{u}"])
def test_labview_segments_that_begin_again_at_zero(tmp_path, capsys, form):
    def file(*seconds):
        segments = (
            lvm_segment(lines(form, T[:20], values), stamp=dates(START, second))
            for second, values in zip(seconds, np.split(U, 2), strict=True)
        )
        return saved(tmp_path, lvm(*segments, decimal=","))

    assert_reads(file(0, 1))
    assert_reads(file(0.5, 4), U, T + 2.5 * (T >= 1))
    assert_reads(file(0, 4), U[20:], T[:20], rows=[20, 40])
    assert not capsys.readouterr().err
    assert_reads(file(0, 0))
    assert "taken to go on without a pause" in capsys.readouterr().err


def test_labview_channels_with_start_times_of_their_own(tmp_path, capsys):
    content = lvm(lvm_segment(lines("\t1\t{u}"), "f\tu", stamp=START))
    for late, is_cautioned in (("00.02", False), ("03.00", True)):
        path = saved(tmp_path, content.replace("00.000000\t10:00:00.00", f"00.000000\t10:00:{late}"))
        assert_reads(path, model=MODEL | {"inputs": {"f": {"column": "f"}}})
        assert ("by their start times" in capsys.readouterr().err) == is_cautioned


def test_a_labview_step_that_was_rounded_to_nothing(tmp_path):
    path = saved(tmp_path, lvm(lvm_segment(lines("\t{u}"), step="0.000000")))
    with pytest.raises(bayesid.InputError, match=r"has a step of 0\.000000; give data\.rate"):
        read(path)
    assert_reads(path, rate=20)


@pytest.mark.parametrize("orient", ["columns", "index", "split"])
def test_json_keeps_an_index_of_times(tmp_path, orient):
    for index in (T, dates(START, T).round("ms")):
        content = pd.DataFrame({"u": U}, index).to_json(orient=orient, date_format="iso")
        assert_reads(saved(tmp_path, content), time="index")


@pytest.mark.parametrize(
    ("kind", "steps"),
    [
        ("M8[M]", [31 * 86400, 28 * 86400]),
        ("M8[ns]", [1e-9] * 2),
        ("m8[fs]", [1e-15] * 2),
        ("m8[as]", [1e-18] * 2),
    ],
)
def test_numpys_dates_in_any_unit(tmp_path, kind, steps):
    np.savez(path := tmp_path / "a.npz", t=np.arange(3).astype(kind), u=U[:3])
    np.testing.assert_allclose(np.diff(read(path, time="t")[0]), steps, rtol=1e-14)


# A number format, the days at the first row, and the step in seconds.
SERIALS = [
    ("mm:ss.000", 0, 0.0025),
    ("[h]:mm:ss.000", 1.5, 0.00025),
    ("yyyy-mm-dd hh:mm:ss", 45353 - 0.0502 / 86400, 0.0025),  # past midnight
    ("hh:mm:ss", 45352.5, 0.0025),
    ("hh:mm:ss", 0, 3600),  # past 24 hours
    ("hh:mm:ss", 0.75, 2 * 86400),  # and past the day that 1900 did not have
    ("yyyy-mm-dd", 45352, 86400),
]


def serial_rows(first, step):
    return [["t", "u"], *([first + n * step / 86400, u] for n, u in enumerate(U.tolist()))]


@pytest.mark.parametrize("write", [files.xlsx, files.xls])
@pytest.mark.parametrize(("code", "first", "step"), SERIALS)
def test_a_worksheets_times_keep_their_steps(tmp_path, write, code, first, step):
    write(path := tmp_path / "a", serial_rows(first, step), code)
    assert_reads(path, U, step * np.arange(len(U)), time="t")


def test_a_date_of_xls_whose_place_looks_like_a_cell_format(tmp_path):
    import xlwt

    sheet, style = (book := xlwt.Workbook()).add_sheet("run"), xlwt.easyxf(num_format_str="hh:mm:ss")
    sheet.write(0, 19, "u"), sheet.write(0, 20, "t")
    for row in range(230):
        sheet.write(row + 1, 19, np.sin(row)), sheet.write(row + 1, 20, 45352.4 + row / 400 / 86400, style)
    book.save(path := tmp_path / "a")
    assert_reads(path, np.sin(np.arange(230)), np.arange(230) / 400, time="t")


def test_the_rounding_of_a_worksheets_days_is_no_part_of_its_times(tmp_path):
    days = 45352.4 + (np.arange(len(U)) + np.random.default_rng(1).uniform(-2e-4, 2e-4, len(U))) / 86400
    files.xlsx(path := tmp_path / "a", [["t", "u"], *zip(days.tolist(), U.tolist(), strict=True)], "hh:mm:ss")
    assert read(path, time="t")[0].tolist() == list(range(len(U)))


@pytest.mark.parametrize("step", [0.0025, 3600])
def test_the_times_of_ods(tmp_path, step):
    time = step * np.arange(len(U))
    cell = '<table:table-cell office:value-type="time" office:time-value="PT{:02.0f}H00M{:07.4f}S"/>'
    rows = ([cell.format(*divmod(t, 3600)), u] for t, u in zip(time, U, strict=True))
    files.ods(path := tmp_path / "a", [["t", "u"], *rows])
    assert_reads(path, U, time, time="t")


@pytest.mark.parametrize(
    ("first", "step", "form"),
    [
        (0, 3600, None),
        (45352.5, 0.0025, "%Y-%m-%dT%H:%M:%S.%f"),
        (0, 0.0025, "%H:%M:%S.%f"),
        (0, 0.0025, "PT%S.%fS"),
    ],
)
def test_a_strict_workbook(tmp_path, first, step, form):
    def as_date(cell):
        moment = pd.Timestamp("1899-12-30") + pd.Timedelta(days=first, seconds=(int(cell[1]) - 2) * step)
        return f'<c r="A{int(cell[1])}" s="1" t="d"><v>{moment.round("us"):{form}}'.encode()

    def strict(content):
        content = re.sub(
            rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006",
            rb"purl.oclc.org/ooxml/\1",
            content,
        )
        content, dates = (
            re.subn(rb'<c r="A(\d+)" s="1" t="n"><v>[^<]*', as_date, content) if form else (content, 0)
        )
        counts.append(dates)
        return content

    counts = []
    files.xlsx(path := tmp_path / "a", serial_rows(first, step), "hh:mm:ss")
    files.rewritten(path, strict)
    assert sum(counts) == len(U) * bool(form)
    assert_reads(path, U, step * np.arange(len(U)), time="t")
