"""A file as people save it gives the same numbers as a clean one, or a message with the line."""

import files
import h5py
import numpy as np
import pandas as pd
import pytest
from files import MODEL, saved
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.io import savemat
from support import EXAMPLES, measured_file

import bayesid
from bayesid.data.interpolation import interpolator

TIMES, VALUES = [0.0, 0.5, 1.0, 1.5], [0.0012, -2.5, np.nan, 31.25]
CLEAN = "t,u\n0,0.0012\n0.5,-2.5\n1,\n1.5,31.25\n"
FILLED = CLEAN.replace("1,\n", "1,NaN\n")


def with_times(*times):
    rows = zip(times, ["0.0012", "-2.5", "", "31.25"], strict=True)
    return "t,u\n" + "".join(f"{time},{value}\n" for time, value in rows)


TEXTS = {
    "clean": CLEAN,
    "BOM and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "UTF-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": f"Prüfstand 3, 20 °C\n{CLEAN}".encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 't,u\n"0","0,0012"\n"0,5","-2,5"\n"1",""\n"1,5","31,25"\n',
    "white space": FILLED.replace(",", "    "),
    "titles and comments": f"Run 7\nDate,2024-03-01\n\n# gain 2\n{CLEAN}# end\n",
    "commented header": "# " + FILLED.replace(",", " "),
    "units row": CLEAN.replace("t,u\n", "t,u\ns,mm\n"),
    "units row of dashes": CLEAN.replace("t,u\n", "t,u\n-,-\n"),
    "units in names": CLEAN.replace("t,u", "t [s],u (mm)"),
    "no header": CLEAN.removeprefix("t,u\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "blank rows": CLEAN.replace("\n0.5", "\n\n,\n0.5") + "\n\n",
    "spaces and case": CLEAN.replace("t,u", " T , U "),
    "other columns": "note,u,t\nok,0.0012,0\nok,-2.5,0.5\nlost,,1\nok,31.25,1.5\n",
    **{word: FILLED.replace("NaN", word) for word in ("NA", "n/a", "#N/A", "null", "-")},
    "full-width digits": CLEAN.replace("0,0.0012", "０,０．００１２"),
    "Fortran": CLEAN.replace("0.0012", "1.2D-3").replace("31.25", "0.3125d+02"),
    "ISO clock": with_times(
        *(f"2024-02-29T23:59:{s}" for s in ("59.0", "59.5")),
        *(f"2024-03-01T00:00:{s}" for s in ("00.0", "00.5")),
    ),
    "time of day": with_times("14:00:59.0", "14:00:59.5", "14:01:00", "14:01:00.5"),
}
FAULTS = {
    "line 4: time goes backwards": CLEAN.replace("\n1,", "\n0.2,"),
    "line 3: the time is missing": CLEAN.replace("0.5,", ","),
    "line 3: in column 'u', 'OVER' is not a number": CLEAN.replace("-2.5", "OVER"),
    "line 2: in column 't', 'ca. 0' is not a number": CLEAN.replace("\n0,", "\nca. 0,"),
    "line 3: .*'2.5-' may be a negative number": CLEAN.replace("-2.5", "2.5-"),
    "line 3: .*write the minus sign in front": CLEAN.replace("-2.5", "(2.5)"),
    "line 3: it has zero bytes": CLEAN.replace("-2.5", "-2\0.5"),
    "line 3: it has 3 values": CLEAN.replace("-2.5", "-2,5"),
    "line 3: column 'u' has an infinite value": FILLED.replace("-2.5", "inf"),
    "line 3: -999 in column 'u' looks like a gap": CLEAN.replace("-2.5", "-999"),
    "line 2: .*may have decimals or thousands": "t;u\n1;1,250\n2;2,500\n",
    "line 2: .*day or the month first": with_times("01/02/2024", "02/02/2024", "03/02/2024", "04/02/2024"),
    "2 columns that could be 'u'": "t,u,u\n0,1,2\n1,2,3\n",
    "no column 'u'; did you mean 'uu'": CLEAN.replace("u", "uu"),
    "does not name its 3 columns": "0,1,2\n1,2,3\n",
    "no rows of numbers": "t,u\n",
}


def read(source, model=MODEL, **keys):
    return files.read(source, model, time="t", **keys)


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(tmp_path, name):
    np.testing.assert_array_equal(read(saved(tmp_path, TEXTS[name])), [TIMES, VALUES])


@pytest.mark.parametrize("message", FAULTS)
def test_what_is_wrong_or_ambiguous_is_refused(tmp_path, message):
    with pytest.raises(bayesid.InputError, match=message):
        read(saved(tmp_path, FAULTS[message]))


def test_keys_settle_what_is_ambiguous(tmp_path):
    assert read(saved(tmp_path, "t;u\n1;1,250\n2;2,500\n"), decimal=",")[1].tolist() == [1.25, 2.5]
    assert read(saved(tmp_path, "0,1,2\n1,2,3\n"), columns=["t", "other", "u"])[1].tolist() == [2, 3]
    assert read(saved(tmp_path, "t,u\n01/02/2024,1\n02/02/2024,2\n"), time_format="%d/%m/%Y")[0][1] == 86400
    marked = saved(tmp_path, CLEAN.replace("-2.5", "-999"))
    assert np.isnan(read(marked, missing=[-999])[1][1]) and read(marked, missing=[])[1][1] == -999


def test_a_gap_in_an_input_names_its_line(tmp_path):
    model = {**MODEL, "inputs": {"force": {"column": "f"}}}
    with pytest.raises(bayesid.InputError, match="line 3: the input 'f' has a gap"):
        read(saved(tmp_path, "t,u,f\n0,1,1\n1,2,\n2,3,1\n"), model)


def write_hdf5(path, group="", **options):
    with h5py.File(path, "w", **options) as file:
        file[f"{group}t"], file[f"{group}u"] = np.array([TIMES]), np.array([VALUES])


BINARIES = {
    "a.xlsx": lambda path: pd.DataFrame({"t": TIMES, "u": VALUES}).to_excel(path, startrow=2, index=False),
    "a.mat": lambda path: savemat(path, {"t": TIMES, "u": VALUES, "gain": 2.0}),
    "struct.mat": lambda path: savemat(path, {"run": {"t": TIMES, "u": VALUES}}),
    "v7.3.mat": lambda path: write_hdf5(path, userblock_size=512),
    "a.h5": lambda path: write_hdf5(path, "rig/run/"),
    "a.npz": lambda path: np.savez(path, t=TIMES, u=VALUES),
    "matrix.npy": lambda path: np.save(path, np.column_stack([TIMES, VALUES])),
    "fields.npy": lambda path: np.save(path, np.rec.fromarrays([VALUES, TIMES], names="u,t")),
}


@pytest.mark.parametrize("name", BINARIES)
def test_binary_formats_whole_and_cut_short(tmp_path, name):
    BINARIES[name](path := tmp_path / name)
    np.testing.assert_array_equal(read(path), [TIMES, VALUES])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(bayesid.InputError, match=name):
        read(path)


def test_data_from_python():
    frame = pd.DataFrame({"t": TIMES, "u": VALUES})
    for source in (frame, frame.set_index("t"), frame.to_numpy(), {"t": TIMES, "u": VALUES}):
        np.testing.assert_array_equal(read(source), [TIMES, VALUES])


@example([250000051.0, 999999950.0, 0.25], (",", "."), "{:.6E}", "utf-8", "\n")
@example([-999.0, 1.25], (";", ","), "{:.3f}", "utf-8", "\n")
@given(
    st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=8),
    st.sampled_from([(",", "."), ("\t", "."), (" ", "."), (";", "."), (";", ","), ("\t", ",")]),
    st.sampled_from(["{!r}", "{:.3f}", "{:.6E}", "{:.0f}"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_numbers_are_read_exactly_or_refused(tmp_path, values, marks, form, encoding, newline):
    cells = [form.format(value) for value in values]
    rows = [("t", "u"), *((str(row), cell.replace(".", marks[1])) for row, cell in enumerate(cells))]
    path = saved(tmp_path, newline.join(map(marks[0].join, rows)).encode(encoding))
    remedies, keys = {"data.decimal": {"decimal": marks[1]}, "data.missing = []": {"missing": []}}, {}
    while True:
        try:
            found = read(path, **keys)
            break
        except bayesid.InputError as error:
            named = [words for words in remedies if words in str(error)]
            assert named, "a refusal must name a remedy that has not been tried"
            keys |= remedies.pop(named[0])
    assert found[1].tolist() == list(map(float, cells))


def test_study_file_with_a_mark_and_windows_lines(tmp_path):
    text = (EXAMPLES / "duffing-dense.toml").read_text("utf-8")
    study = bayesid.Study(saved(tmp_path, text.replace("\n", "\r\n").encode("utf-8-sig")))
    assert study.settings == bayesid.Study(EXAMPLES / "duffing-dense.toml").settings


def test_a_no_break_space_in_a_study_file_is_named(tmp_path):
    with pytest.raises(bayesid.InputError, match=r"line 2.*no-break spaces"):
        bayesid.Study(saved(tmp_path, "[model]\ndt =\xa00.1\n"))


def test_silverbox_is_the_same_from_text_and_from_matlab():
    text, matlab = (
        bayesid.Study(EXAMPLES / "silverbox.toml", data=measured_file(f"SNLS80mV.{kind}")).records[0]
        for kind in ("csv", "mat")
    )
    for column in ("V1", "V2"):
        np.testing.assert_allclose(text.columns[column], matlab.columns[column], atol=1e-5)


@pytest.mark.parametrize(
    ("between", "error"), [("bandlimited", 1e-4), ("cubic", 5e-3), ("linear", 0.07), ("hold", 0.4)]
)
def test_inputs_between_nine_samples_a_cycle(between, error):
    time, sample = np.arange(300.0), np.arange(2, 297)
    found = interpolator(between, time, np.sin(0.7 * time))(sample, np.full(len(sample), 0.5))
    assert error / 1000 < np.abs(found - np.sin(0.7 * (sample + 0.5))).max() < error
