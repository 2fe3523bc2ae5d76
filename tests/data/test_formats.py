"""Each format gives the record that was written in it, or says what it holds instead."""

import bz2
import json
import lzma
import struct
import sys
import zipfile

import files
import h5netcdf
import h5py
import numpy as np
import pandas as pd
import pyarrow
import pytest
from files import RATE, WRITERS, T, U, assert_reads, lines, lvm, lvm_segment, read, saved, text, uff_set
from scipy import io, sparse
from support import measured_file

import bayesid

GAPPED = np.where(np.arange(len(U)) == 7, np.nan, U)
CLOCK = {"wf_increment": 1 / RATE, "wf_start_offset": 0.0}


def refused(message):
    return pytest.raises(bayesid.InputError, match=message)


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_whole_and_cut_short(tmp_path, name):
    WRITERS[name](path := tmp_path / name, T, U)
    assert_reads(path, time="t")
    if not name.endswith(("csv", "lvm")):  # which do not say how long they are
        path.write_bytes(path.read_bytes()[: path.stat().st_size * (2 if "xls" in name else 7) // 8])
        with refused(name):
            read(path, time="t")


@pytest.mark.parametrize(
    ("name", "column", "rows", "step", "first"),
    [
        ("raw1.tdms", "First  Channel", 2000, 2e-5, [-0.18402661, 0.14801477]),
        ("Sample_UFF58b_bin.uff", "Pressure", 79_292, 1.52588e-5, [-0.01475526]),
        ("time-history-not-all-columns-filled.uff", "1x", 13, 5e-5, [-3.81956]),
    ],
)
def test_files_from_real_instruments(name, column, rows, step, first):
    time, values = read(measured_file(f"formats/{name}"), rename={column: "u"})
    np.testing.assert_allclose(time, step * np.arange(rows))
    np.testing.assert_allclose(values[: len(first)], first, atol=1e-8)


def test_archives(tmp_path):
    files.WRITERS["a.tdms"](inner := tmp_path / "a.tdms", T, U)
    for pack in (bz2.compress, lzma.compress):
        assert_reads(saved(tmp_path, pack(inner.read_bytes())))
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", ""), archive.writestr("b.csv", "")
    with refused(r"2 files \(a.csv, b.csv\); unpack"):
        read(path)


def test_tdms_channels_and_their_clocks(tmp_path):
    scaled = {
        "NI_Number_Of_Scales": 1,
        "NI_Scale[0]_Scale_Type": "Linear",
        "NI_Scale[0]_Linear_Slope": 1 / 256,
    }
    scaled |= {"NI_Scale[0]_Linear_Y_Intercept": 0.0, **CLOCK, "wf_start_offset": 2.0}
    channels = [
        ("a", "u", np.int16(256 * U), scaled),
        ("b", "u", -U, CLOCK),
        ("b", "f", U, {"wf_increment": 0.1}),
    ]
    files.tdms(path := tmp_path / "a.tdms", channels)
    assert_reads(path, U, T + 2, rename={"a/u": "u"})
    assert_reads(path, -U, columns=["x", "u", "y"])
    with refused("choose one of a/u, b/u"):
        read(path)
    with refused("not sampled at the same times"):
        read(path, files.MODEL | {"inputs": {"f": {"column": "f"}}}, rename={"b/u": "u"})
    files.tdms(path, [("a", "u", np.int16(256 * U), scaled | {"NI_Scale[0]_Scale_Type": "Unheard"})])
    with refused("cannot be scaled"):
        read(path)


def test_a_channel_of_times_goes_before_the_clock_which_must_be_one(tmp_path, capsys):
    files.tdms(
        path := tmp_path / "a.tdms",
        [("a", name, x, {"wf_increment": 1.0}) for name, x in (("Time (s)", T), ("u", U))],
    )
    assert_reads(path, time="time")
    files.tdms(path, [("a", name, U, CLOCK | {"wf_xunit_string": "ms"}) for name in "Tu"])
    assert_reads(path, time="t")
    assert "are in ms" in capsys.readouterr().err
    with refused("data.skip lists lines"):
        read(path, skip=[3])
    files.tdms(path, [("a", "u", U, CLOCK)], [("a", "u", U, {"wf_increment": 0.5})])
    with refused("changes its step on the way, from 0.05"):
        read(path)


def test_a_matrix_goes_by_what_its_file_says(tmp_path):
    with h5netcdf.File(path := tmp_path / "a.nc", "w") as file:
        file.dimensions = {"time": len(T), "x": 60}
        file.create_variable("time", ("time",), data=T)
        file.create_variable("field", ("time", "x"), data=np.outer(U, np.arange(60)))
    assert_reads(path, rename={"field:2": "u"})
    files.matlab_73(path, {"y": np.outer(U, np.arange(len(U)))})
    assert_reads(path, rate=RATE, rename={"y:2": "u"})
    io.savemat(
        path,
        {"A": {"data": np.column_stack([U, T]), "colheaders": np.array(["u", "t"], object)}},
        appendmat=False,
    )
    assert_reads(path, time="t")
    with refused("no column 't'"):
        read({"time": T, "x": U, "M": np.eye(2)}, time="t")


def test_tables_of_other_libraries():
    frame = pd.DataFrame({"u": U, "t": T, "run": 1})
    for source in (
        frame.set_index(["run", "t"]),
        frame.set_index("t").to_xarray(),
        pyarrow.Table.from_pandas(frame),
    ):
        assert_reads(source, time="t")


def test_what_is_left_of_a_file_that_is_cut_short(tmp_path):
    files.tdms(path := tmp_path / "a.tdms", [("a", "u", U, CLOCK)])
    path.write_bytes(path.read_bytes()[:-80])
    with refused(r"cut short after 30 rows.*data.rows = \[0, 30\]"):
        read(path)
    assert_reads(path, U[:30], T[:30], rows=[0, 30])


def test_a_rate_against_the_files_own_clock_gets_a_caution(tmp_path, capsys):
    WRITERS["a.wav"](path := tmp_path / "a.wav", T, U)
    assert_reads(path, U, 2 * T, rate=10)
    assert "data.rate is 10, but the clock of a.wav gives 20" in capsys.readouterr().err


def test_universal_files(tmp_path):
    spectrum = uff_set("H", U, kind=4, axis=18)
    path = saved(tmp_path, b"    -1\n   151\nmodel\n    -1\n" + spectrum + uff_set("u", U, time=T**2))
    assert_reads(path, U, T**2)
    assert_reads(saved(tmp_path, uff_set("NONE", -U) + uff_set("NONE", U)), columns=["f", "u"])
    with refused("such as a spectrum"):
        read(saved(tmp_path, spectrum), rename={"H": "u"})
    with refused("declares 40 samples and has 36"):
        read(saved(tmp_path, b"\n".join(np.delete(uff_set("u", U).split(b"\n"), 15))))
    assert read(saved(tmp_path, "    -1\n    58\n     3\n"), rate=1)[1].tolist() == [-1, 58, 3]


@pytest.mark.parametrize("types", ["<f4,<f4", "<f4,<f8", ">f4,>f8", "<f8,<f8"])
def test_uneven_times_in_a_binary_universal_file(tmp_path, types):
    time = np.arange(len(U)) ** 2 / 64
    assert_reads(saved(tmp_path, uff_set("u", U, binary=types, time=time) + uff_set("f", -U)), U, time)


@pytest.mark.parametrize("end", [b"\n", b"\r\n"])
@pytest.mark.parametrize("is_even", [True, False])
def test_a_universal_file_with_its_lines_padded(tmp_path, end, is_even):
    content = uff_set("u", U[:37], start=-0.5, time=None if is_even else T[:37] - 0.5)
    padded = b"".join(line.ljust(80) + end for line in content.splitlines())
    assert_reads(saved(tmp_path, padded), U[:37], T[:37] - 0.5)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_universal_channels_go_by_node_and_direction(tmp_path, encoding):
    places = [(U, 101, 3), (-U, 102, -3), (2 * U, 7, 5), (3 * U, 7, 5)]
    content = b"".join(uff_set("Time", u, node=node, direction=way, unit="m/s²") for u, node, way in places)
    facts = bayesid.inspect(path := saved(tmp_path, content.decode().encode(encoding))).summary()
    assert list(facts["columns"]) == ["101+Z", "102-Z", "channel 3", "channel 4"]
    assert facts["columns"]["101+Z"]["unit"] == "m/s²" and not facts["warnings"]
    assert len(facts["notes"]) == 1 and "'102-Z' points along −Z" in facts["notes"][0]
    for name in ("102-Z", "channel 2"):
        assert_reads(path, -U, rename={name: "u"}, time="time")


def test_labview_text(tmp_path):
    rows = lines("\t0.5\t{u}")
    segments = lvm_segment(rows[:25], "f\tu"), lvm_segment(rows[25:], "f\tu", start=25 / RATE)
    assert_reads(saved(tmp_path, lvm(*segments, decimal=",")))
    path = saved(tmp_path, lvm(lvm_segment(lines("{n}\t0.5\t{t}\t{u}\tok"), "f\tX_Value\tu")))
    assert_reads(path)
    path = saved(tmp_path, lvm(lvm_segment(lines("{t}\t{u}"), "Voltage")))
    for keys in (
        {"columns": ["u"]},
        {"columns": ["t", "u"], "time": "t"},
        {"rename": {"Voltage": "u"}, "time": "X_Value"},
    ):
        assert_reads(path, **keys)


def test_sound_in_shares_of_full_scale(tmp_path):
    path = tmp_path / "a.wav"
    for samples, values in ((np.int32(2**31 * U), U), (np.uint8(128 + 128 * U), np.floor(128 * U) / 128)):
        io.wavfile.write(path, RATE, np.column_stack([0 * samples, samples]))
        assert_reads(path, values, columns=["f", "u"])
    with refused("does not name its 2 columns"):
        read(path)


def test_peer_records(tmp_path):
    assert_reads(
        saved(tmp_path, files.peer(-np.abs(U[:38]), "{:6}   0.05000   NPTS, DT", "{:.7E}")),
        -np.abs(U[:38]),
        T[:38],
    )
    assert_reads(
        saved(tmp_path, files.peer(np.append(U[:38], [0, 0]), "NPTS= 38, DT= .05 SEC")), U[:38], T[:38]
    )
    assert_reads(saved(tmp_path, text("NPTS= 40, DT= .05", "t u", lines("{t} {u}"))), time="t")
    with refused("declares NPTS = 30 and has 40"):
        read(saved(tmp_path, files.peer(U, "NPTS= 30, DT= .05 SEC")))


@pytest.mark.parametrize("orient", ["columns", "records", "split", "index", "table", "values", "lines"])
def test_json_as_pandas_writes_it(tmp_path, orient):
    frame, is_lines = pd.DataFrame({"t": T, "u": GAPPED}), orient == "lines"
    assert_reads(
        saved(tmp_path, frame.to_json(orient="records" if is_lines else orient, lines=is_lines)),
        GAPPED,
        time="t",
    )


def test_json_within_json_and_above_a_table(tmp_path):
    samples = [{"t": t, "sensor": {"u": u}} for t, u in zip(T, U, strict=True)]
    assert_reads(
        saved(tmp_path, json.dumps({"rig": "A", "samples": samples}, indent=1)), time="t", decimal=","
    )
    assert_reads(saved(tmp_path, text('{"rig": "A"}', "t,u", lines("{t},{u}"))), time="t")
    with refused("the key 'u' twice"):
        read(saved(tmp_path, '{"u": [1, 2], "u": [3, 4]}'), rate=1)


def test_parquet_with_dates_gaps_and_no_library(tmp_path, monkeypatch):
    moments = pd.Timestamp("2024-03-31 01:59:59", tz="Europe/Berlin") + pd.to_timedelta(
        50 * np.arange(40), "ms"
    )
    pd.DataFrame({"t": moments, "u": pd.array(GAPPED, "Float32")}).set_index("t").to_parquet(
        path := tmp_path / "a"
    )
    assert_reads(path, GAPPED, time="t")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with refused("pip install pyarrow"):
        read(path, time="t")


@pytest.mark.parametrize(
    ("kind", "factor", "mark", "attributes"),
    [
        ("i2", 256, -1000, {"missing_value": np.int16(-1000)}),
        ("i2", 256, -32767, {}),
        ("i4", 512, 5000, {"valid_range": np.int32([-600, 600])}),
        ("i1", 256, 255, {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
        ("f4", 1, 1e20, {"_FillValue": np.float32(1e20)}),
    ],
)
def test_netcdf_conventions_in_both_versions(tmp_path, kind, factor, mark, attributes):
    stored = np.where(np.isnan(GAPPED), mark, factor * (U + 0.125))
    stored = stored.astype(kind) if kind == "f4" else stored.astype(int).astype(kind)
    attributes = {"scale_factor": 1 / factor, "add_offset": -0.125, **attributes}
    files.netcdf(path := tmp_path / "classic.nc", T, stored, **attributes)
    assert_reads(path, GAPPED)
    with h5netcdf.File(path := tmp_path / "4.nc", "w") as file:
        file.dimensions = {"time": len(T)}
        file.create_variable("time", ("time",), data=T)
        own = file.create_variable("u", ("time",), data=stored, fillvalue=attributes.pop("_FillValue", None))
        own.attrs.update(attributes)
    assert_reads(path, GAPPED)


def test_a_netcdf_dimension_is_no_time_and_hours_get_a_caution(tmp_path, capsys):
    with h5netcdf.File(path := tmp_path / "4.nc", "w") as file:
        file.dimensions = {"t": len(T)}
        file.create_variable("u", ("t",), data=U)
    with refused("no column 't'"):
        read(path, time="t")
    files.netcdf(path, T, U, units="hours since 2024-01-01")
    assert_reads(path)
    assert "are in hours since 2024-01-01" in capsys.readouterr().err


def write_matlab(path, version, variables):
    def as_cells(value):
        if isinstance(value, dict):
            return {key: as_cells(part) for key, part in value.items()}
        if isinstance(value, list) and isinstance(value[0], dict):
            return np.array([tuple(one.values()) for one in value], [(key, object) for key in value[0]])
        return np.array([*value, None], object)[:-1] if isinstance(value, list) else value

    files.matlab_73(path, variables) if version == 7.3 else io.savemat(path, as_cells(variables))
    return path


@pytest.mark.parametrize("version", [5, 7.3])
def test_matlab_cells_structs_and_simulink(tmp_path, version):
    def file(**variables):
        return write_matlab(tmp_path / "a.mat", version, variables)

    assert_reads(file(both=[T, U]), time="t")
    assert_reads(file(three=[U, -U, T], gain=np.array([2.0])), time="t", columns=["u", "f", "t"])
    assert_reads(
        file(runs=[{"t": T, "u": -U}, {"t": T, "u": U}]), time="t", rename={"runs:2/u": "u", "runs:2/t": "t"}
    )
    assert_reads(
        file(log=[{"t": np.array([t]), "u": np.array([u])} for t, u in zip(T, U, strict=True)]), time="t"
    )
    assert_reads(file(t=T, y=np.column_stack([-U, U])), time="t", rename={"y:2": "u"})
    signals = [{"values": -U, "label": "force"}, {"values": U, "label": "u"}]
    assert_reads(file(scope={"time": T, "signals": signals}))
    assert_reads(file(scope={"time": T, "signals": signals}), -U, columns=["u", "other"])
    assert_reads(file(u={"time": T, "signals": {"values": U}}))
    assert_reads(file(out={"time": T, "signals": {"values": U}}), time="time", rename={"values": "u"})
    with refused("no rows in 'u'"):
        read(file(u=np.empty(0)), rate=1)


def test_a_matlab_cell_array_with_a_header(tmp_path):
    io.savemat(path := tmp_path / "a.mat", {"raw": np.array([["u", "t"], *zip(U, T, strict=True)], object)})
    assert_reads(path, time="t")


@pytest.mark.parametrize("kind", ["timeseries", "table", "datetime"])
def test_a_matlab_object_is_no_six_numbers(tmp_path, kind):
    files.matlab_73(path := tmp_path / "a.mat", {"u": (kind,)})
    with refused(f"'u' is a MATLAB {kind} object"):
        read(path, rate=1)
    files.matlab_73(path, {"run": {"log": (kind,)}})
    with refused(f"no column 'u'.*'run/log' is a MATLAB {kind} object"):
        read(path, rate=1)


def test_an_object_in_matlabs_older_format(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    io.savemat(path := tmp_path / "a.mat", {"z": U + 1j})
    handle = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    handle += element(6, np.uint32([0xDD000000, 2, 1, 1, 1, 1]).tobytes())
    names = b"".join(element(1, name) for name in (b"u", b"MCOS", b"timeseries"))
    path.write_bytes(
        path.read_bytes() + element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, handle))
    )
    with refused("'u' is a MATLAB timeseries object"):
        read(path, rate=1)
    assert "complex" in bayesid.inspect(path).summary()["columns"]["z"]["remark"]


def test_a_refusal_says_what_was_found(tmp_path):
    path = tmp_path / "a.mat"
    for value, found in (
        (U + 1j, "complex"),
        (sparse.csr_array(U[None]), "sparse"),
        (np.zeros((3, 3, 3)), "shape"),
    ):
        io.savemat(path, {"u": value})
        with refused(found):
            read(path, rate=1)
    with h5py.File(path, "w") as file:
        file["u"] = h5py.SoftLink("/gone")
    with refused("link that leads nowhere"):
        read(path, rate=1)
    for content, found in ((b"", "is empty"), (b"%PDF-1.4", "a PDF"), (b"\x01\x00\x02" * 9, "no format")):
        with refused(found):
            read(saved(tmp_path, content), rate=1)


@pytest.mark.parametrize("write", [files.xlsx, files.xls, files.ods])
def test_a_formula_without_a_value_is_no_gap(tmp_path, write):
    rows = [[t, u] for t, u in zip(T.tolist(), U.tolist(), strict=True)]
    write(path := tmp_path / "a", [["t", "u"], *rows[:9], [rows[9][0], "=1/2"], *rows[10:]])
    with refused("row 11: in column 'u', a formula has no stored value"):
        read(path, time="t")
    write(path, [["t", "u", "twice"], *([*row, "=1/2"] for row in rows)])
    assert_reads(path, time="t", decimal=",")


@pytest.mark.parametrize("is_stale", [True, False])
def test_a_formulas_zero_counts_only_if_it_was_calculated(tmp_path, is_stale):
    def with_zeros(content):
        content = content.replace(b"<v />", b"<v>0</v>").replace(b"<v></v>", b"<v>0</v>")
        return content if is_stale else content.replace(b'fullCalcOnLoad="1"', b"")

    files.xlsx(path := tmp_path / "a.xlsx", [["t", "u"], *([t, "=1-1"] for t in T.tolist())])
    files.rewritten(path, with_zeros)
    if is_stale:
        with refused("row 2: in column 'u', a formula has no stored value"):
            read(path, time="t")
    else:
        assert_reads(path, 0 * U, time="t")
