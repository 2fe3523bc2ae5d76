"""What stands around a table never becomes a sample, and no sample is lost to it."""

import json
import re

import numpy as np
import pytest
from files import RATE, T, U, assert_reads, lines, read, record, saved, text, xlsx
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import bayesid

TIMED, RATED = {"time": "t"}, {"rate": RATE}
SETTINGS = ["Record Length,40,Points", "Sample Interval,0.05,s", ",,", "Source,CH1,", "Average,16,", "Note,,"]
FIVE = ["key", "value", "unit", "t", "u"]


def beside(form, left=SETTINGS, blank=",,"):
    return [row.replace("@", (left[n:] or [blank])[0]) for n, row in enumerate(lines(form))]


PLAIN = {
    "settings at the left": (text(beside("@,{t},{u},")), {**TIMED, "columns": FIVE}),
    "the same, by rate": (text(beside("@,{t},{u}")), {**RATED, "columns": FIVE}),
    "the same, with tabs": (text(beside("@,{t},{u}")).replace(",", "\t"), {**TIMED, "columns": FIVE}),
    "the same, with a header": (text(",,,t,u", beside("@,{t},{u}")), TIMED),
    "the same, with no time": (text(beside("@,,{u}")), {**RATED, "columns": FIVE}),
    "settings at the right": (text(beside("{t},{u},@")), {**TIMED, "columns": ["t", "u"]}),
    "the same, unnamed": (text(beside("{t},{u},@")), TIMED),
    "the same, and named": (text(beside("{t},{u},@")), {**TIMED, "columns": ["t", "u", *FIVE[:3]]}),
    "a note on the first row": (
        text(beside("{t},{u},@", ["start"], "")),
        {**TIMED, "columns": ["t", "u", "note"]},
    ),
    "titles with numbers": (text("Rate,20", "Gain,2", lines("{n},{u}")), {**RATED, "columns": ["n", "u"]}),
    "a unit of 1": (text("t,u", "s,1", lines("{t},{u}")), TIMED),
    "units of - and 1": (text("t,u", "-,1", lines("{t},{u}")), TIMED),
    "a unit of 1 among more": (text("f;u;T", "", "[N];1;°C", lines("0;{u};20")), RATED),
    "settings in the units' row": (
        text("X,u,Start,Increment,", "Sequence,Volt,0,5e-2", lines("{n},{u},")),
        RATED,
    ),
    "summaries": (text("n,u", lines("{n},{u}"), "", "Min:,-1", "Std. dev.,0.2", "Mittelwert,0.4"), RATED),
    "summaries under the time": (text("t,u", lines("{t},{u}"), "Average,0.4", "Something else,3"), TIMED),
    "summaries at the side": (text("u,,", beside("{u},@", ["Mean,0.3", "Max,0.7"], ",")), RATED),
    "a note that begins like a summary": (text("u,note", beside("{u},@", ["max deflection"], "")), RATED),
    "signs set apart": (text("t,u", (row.replace(",", ",+ ") for row in lines("{t},{u}"))), TIMED),
    "a summary under names": (text("id,u", lines("S{n},{u}"), "Total,17"), RATED),
    "summaries at the top": (text("n,u", "Max,0.9", "Min,0.1", lines("{n},{u}")), RATED),
    "a subtotal": (text("n,u", lines("{n},{u}")[:20], "Subtotal,9", lines("{n},{u}")[20:]), RATED),
    "a note on the last row": (text("t,u,note", lines("{t},{u}")[:-1], f"{T[-1]},{U[-1]},max"), TIMED),
    "an error in another column": (text("f,u", lines("0.5,{u}")[:-1], f"OVER,{U[-1]}"), RATED),
}

# The text, its keys, and the lines that are no samples.
DOUBTFUL = {
    "count and step": (text("40 0.05", lines("{u} {u}")), {**RATED, "columns": ["f", "u"]}, [1]),
    "step and count": (text("0.05,40", lines("{t},{u}", T + 0.05)), {**RATED, "columns": ["x", "u"]}, [1]),
    "a count alone": (text("40", lines("{u}")), RATED, [1]),
    "a count, then a step": (text("40", "0.05", lines("{u}")), RATED, [1, 2]),
    "a rate alone": (text("20", lines("{u}")), RATED, [1]),
    "a count above two columns": (text("41", lines("{u},{u}")), {**RATED, "columns": ["f", "u"]}, [1]),
    "a count under the header": (text("u", "40", lines("{u}")), RATED, [2]),
    "the columns' numbers": (text("0,1", lines("{u},{u}")), {**RATED, "columns": ["f", "u"]}, [1]),
    "a serial number": (text("20240301", lines("{u}")), RATED, [1]),
    "a setting under the header": (text("f,u", "Gain,2.5", lines("0.5,{u}")), RATED, [2]),
    "units of 1 alone": (text("f,u", "1,1", lines("0,{u}")), RATED, [2]),
    "a unit of 1 alone": (text("u", "1", lines("{u}")), RATED, [2]),
    "an unknown summary": (text("n,u", lines("{n},{u}"), "Keskiarvo,0.4"), RATED, [42]),
    "a summary without a count": (text("n,u", lines("{n},{u}"), ",0.4"), RATED, [42]),
    "summaries named at the right": (text("u,note", lines("{u},"), "0.4,mean", "0.9,max"), RATED, [42, 43]),
    "a setting in a column of its own": (text("name,u", "Sensitivity,0.6", lines(",{u}")), RATED, [2]),
    "ranges under the header": (text("f,u", "10,10", lines("{u},{u}")), RATED, [2]),
    "a bare count": (text("u", lines("{u}"), "40"), RATED, [42]),
    "bare extremes": (text("u", lines("{u}"), str(U.max()), str(U.min())), RATED, [42, 43]),
    "a bare mean": (text("u", lines("{u}"), f"{U.mean():.6f}"), RATED, [42]),
    "a bare sum": (text("u", lines("{u}"), f"{U.sum():.1f}"), RATED, [42]),
    "bare statistics": (
        text("u", lines("{u}"), *map(str, (U.max(), U.mean(), U.std()))),
        RATED,
        [42, 43, 44],
    ),
    "sums of both columns": (text("t,u", lines("{t},{u}"), f"{T.sum()},{U.sum()}"), TIMED, [42]),
    "a number set apart": (text("f,u", lines("0.5,{u}"), "", "0.5,0.4"), RATED, [43]),
}


@pytest.mark.parametrize("name", PLAIN)
def test_what_is_plain_is_read(tmp_path, name):
    content, keys = PLAIN[name]
    assert_reads(saved(tmp_path, content), **keys)


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_doubt_names_its_lines_and_the_key_that_settles_it(tmp_path, name):
    content, keys, strays = DOUBTFUL[name]
    path = saved(tmp_path, content)
    with pytest.raises(
        bayesid.InputError, match=rf"lines? {strays[0]}\b.*data.skip = \[{str(strays)[1:-1]}\]"
    ):
        read(path, **keys)
    assert_reads(path, **keys, skip=strays)
    assert len(read(path, **keys, skip=[])[0]) == len(U) + len(strays)


@pytest.mark.parametrize(
    "values",
    [
        100 * np.exp(-np.arange(101) / 30),  # begins with the count of the rest
        np.round(100 * np.exp(-np.arange(101) / 30)),
        np.exp(-np.arange(50) / 5),  # begins with 1
        np.append(20.0, np.zeros(30)),  # an impulse of one over the step
        2.0 ** np.append(0, np.arange(20)),  # ends with the sum of the rest
        np.round(5 + np.sin(np.linspace(0, 4 * np.pi, 81)), 6),  # ends with their mean
        np.tile([0.0, 0, 0, 65535], 10),
        np.logspace(0, 30, 31),
    ],
    ids=range(8),
)
@pytest.mark.parametrize("header", ["u", []], ids=["named", "unnamed"])
def test_a_coincidence_that_a_record_may_well_have_is_no_doubt(tmp_path, values, header):
    assert_reads(
        saved(tmp_path, text(header, map(repr, values.tolist()))),
        values,
        np.arange(len(values)) / RATE,
        **RATED,
    )


def test_lines_with_numbers_are_never_left_out_without_a_word(tmp_path, capsys):
    rows = lines("{t},{u}")
    read(saved(tmp_path, text("Gain,2", "t,u", rows[:5], f"# {rows[5]}", rows[6:], "Mean,0.4")), **TIMED)
    warning, summary = capsys.readouterr().err.splitlines()
    assert (
        "lines 8, 43: left out" in warning and "39 rows" in summary and "left out lines 1, 8, 43" in summary
    )


@pytest.mark.parametrize("stray", ["N,1", "40,0.05"])
def test_rows_that_pass_over_a_stray_line_keep_their_numbers(tmp_path, stray):
    path = saved(tmp_path, text("f,u", stray, lines("0.5,{u}"), f"0.5,{U.mean()}"))
    assert_reads(path, U, T + 1 / RATE, **RATED, rows=[1, 41])


def test_a_row_of_totals_with_a_number_for_its_label(tmp_path):
    rows = [*lines("1,{t},{u}"), *lines("2,{t},{u}"), f"99,0,{2 * U.sum()}"]
    with pytest.raises(bayesid.InputError, match="line 82: it has the sum"):
        read(saved(tmp_path, text("id,t,u", rows)), **TIMED, by="id")


def test_a_worksheet_is_judged_alike(tmp_path):
    rows = [[None, t, u] for t, u in zip(T.tolist(), U.tolist(), strict=True)]
    rows[0][0], rows[3][3:] = "Gain", [None, "checked", 3]
    xlsx(
        path := tmp_path / "a.xlsx",
        [["Run 7"], [], [None, "t", "u"], [None, "s", 1], *rows, [], ["Mean", None, 0.4]],
    )
    assert_reads(path, **TIMED)


MARKS = [
    "9.9E+37",
    "-9.9e37",
    "3.402823e+38",
    "1e30",
    "1.7976931348623157e308",
    "9.96921e+36",
    "-32768",
    "9999",
    "-99.9",
]


@pytest.mark.parametrize("mark", MARKS)
def test_a_mark_is_refused_until_it_is_listed(tmp_path, mark):
    marked = np.where(np.arange(len(U)) == 7, float(mark), U)
    path = saved(tmp_path, text("t,u", lines("{t},{u}", T, marked)))
    with np.errstate(over="ignore"):
        sources = [path, {"t": T, "u": single if np.isfinite(single := np.float32(marked)).all() else marked}]
    for source in sources:
        with pytest.raises(bayesid.InputError, match=r"(line 9|row 7): .* data.missing = \[") as refusal:
            read(source, **TIMED)
        listed = float(str(refusal.value).partition("[")[2].partition("]")[0])
        assert_reads(source, np.where(marked == U, U, np.nan), **TIMED, missing=[listed])
    assert read(path, **TIMED, missing=[])[1][7] == float(mark)


def test_any_other_lone_value_far_from_the_rest_gets_a_caution(capsys):
    read({"t": T, "u": np.append(U[1:], -888.8)}, **TIMED)
    assert "row 39: -888.8 in column 'u' lies far" in capsys.readouterr().err


def test_an_overrange_is_refused_though_other_marks_are_listed():
    with pytest.raises(bayesid.InputError, match=r"overrange; if so, set data.missing = \[-999, 9.9e\+37\]"):
        read({"t": T, "u": np.append(U[1:], 9.9e37)}, **TIMED, missing=[-999])


@pytest.mark.parametrize("word", ["#######", "#¡DIV/0!", "#Н/Д", "#Error", "<0.001", "0.7*"])
@pytest.mark.parametrize("row", [0, 20])
def test_a_cell_without_a_reading_is_neither_a_comment_nor_a_unit(tmp_path, word, row):
    rows = lines("{u},0.5")
    rows[row] = f"{word},0.5"
    path = saved(tmp_path, text("u,f", rows))
    with pytest.raises(bayesid.InputError, match=f"line {row + 2}: in column 'u'"):
        read(path, **RATED)
    assert_reads(path, np.where(np.arange(len(U)) == row, np.nan, U), **RATED, missing=[word])


def test_a_unit_is_not_taken_for_a_name(tmp_path):
    assert_reads(saved(tmp_path, text("t,V,U", "s,mL,V", lines("{t},{u},7"))), **RATED, rename={"V": "u"})


def test_a_word_for_a_gap_keeps_the_first_row_in_its_place(tmp_path):
    path = saved(tmp_path, text("u", "OVER", lines("{u}")[1:]))
    assert_reads(path, np.append(np.nan, U[1:]), **RATED, missing=["OVER"])
    assert_reads(saved(tmp_path, text("---", "NaN", lines("{u}")[1:])), np.append(np.nan, U[1:]), **RATED)


@st.composite
def decorated(draw):
    """The bytes of a file, its keys, and the record that it holds."""

    def any_of(*choices):
        return draw(st.sampled_from(choices))

    time, values = record(draw(st.integers(12, 70)))
    # A bare mean that the converter could have given cannot be told from a sample.
    assume(256 * values.mean() % 1)
    values = values * any_of(1, 256, -1000, 1 / 64) + any_of(0, 0, 300)
    separator, decimal = any_of(
        (",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", "."), ("|", ".")
    )
    names = any_of(["t", "u"], ["u"], ["n", "u"], ["u", "f", "t"], ["f", "u"])
    has_header, count = draw(st.booleans()), len(time)
    columns = {"t": time, "u": values, "n": np.arange(count), "f": np.round(np.sin(time), 4)}
    rows = [[str(columns[name][row]).replace(".", decimal) for name in names] for row in range(count)]
    if mark := any_of(None, None, "9.9e37", "9.91E+37", "-99999", "NaN", "-1e38"):
        rows[gap := draw(st.integers(0, count - 1))][names.index("u")] = mark.replace(".", decimal)
        values = np.where(np.arange(count) == gap, np.nan, values)

    def under_u(number, label):
        return [
            str(number).replace(".", decimal) if name == "u" else label if name == names[0] else ""
            for name in names
        ]

    top = any_of(
        [], [], [["1" if name == "u" else "s" for name in names]] * (len(names) > 1), [["mm"] * len(names)]
    )
    top = top if has_header else any_of([], [], [[str(count), f"0{decimal}05"][: len(names)]], [[str(count)]])
    summary = under_u(np.nanmean(values), any_of("Mean", "avg:", "Gemiddelde", "")) if not mark else ["end"]
    foot = any_of(
        [],
        [],
        [summary],
        [[], summary, ["End", "of", "file"]],
        [summary, under_u(np.nanmax(values), "Max")] * (not mark),
    )
    table = [names] * has_header + top + rows + foot
    if separator != " " and (side := any_of("", "", "left", "right")):
        beside = [[""] * 3] * (len(table) - len(rows) - len(foot)) + [own.split(",") for own in SETTINGS]
        beside += [[""] * 3] * len(table)
        table = [
            b + row if side == "left" else row + [""] * (len(names) - len(row)) + b
            for row, b in zip(table, beside, strict=False)
        ]
        names = FIVE[:3] + names if side == "left" else names
    titles = draw(
        st.lists(
            st.sampled_from([["Prüfstand 3"], ["Rate", "20"], [], ["# 1 2 3"], ["Date", "2024-03-01"]]),
            max_size=3,
        )
    )
    content = any_of("\n", "\r\n", "\r").join(separator.join(row) for row in titles + table) + any_of(
        "", "\n"
    )
    keys = (TIMED if "t" in names else RATED) | ({} if has_header else {"columns": names})
    return content.encode(any_of("utf-8", "utf-8-sig", "utf-16", "cp1252")), keys, time, values


def reads_rightly_or_refuses(path, keys, time, values):
    """Whether it was read. A refusal that gives the marks or the lines is followed, and must lead to the record."""
    try:
        assert_reads(path, values, time, **keys)
    except bayesid.InputError as refusal:
        advice = re.search(r"set data\.(skip|missing) = (\[.*?\])", str(refusal))
        if not advice or advice[1] in keys:
            return False
        return reads_rightly_or_refuses(path, keys | {advice[1]: json.loads(advice[2])}, time, values)
    return True


def test_any_decorations_give_the_same_record_or_a_refusal(tmp_path):
    outcomes = []

    @settings(max_examples=500)
    @given(decorated())
    def check(case):
        outcomes.append(reads_rightly_or_refuses(saved(tmp_path, case[0]), *case[1:]))

    check()
    assert np.mean(outcomes) > 0.7  # refusing everything would pass too
