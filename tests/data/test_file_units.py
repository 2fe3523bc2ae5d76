"""A table is read alike and written without loss, whatever the units of its times and values."""

import numpy as np
import pytest
from files import MODEL, WRITERS, saved, text

import bayesid

FACTORS = (1e-15, 1e-9, 1e9, 1e15)
SHAPES = (
    lambda n, random: np.exp(-n / 9) + random.normal(0, 0.05, len(n)),
    lambda n, random: 0.73 * np.exp(-n),
    lambda n, random: np.sin(n / 3),
    lambda n, random: 3e5 + random.normal(size=len(n)),
    lambda n, random: np.cumsum(random.normal(size=len(n))),
    lambda n, random: np.round(random.normal(size=len(n)), 2),
    lambda n, random: random.lognormal(0, 2, len(n)),
    lambda n, random: 1.3 * (n % 10 < 5),
)


def outcome(source, **keys):
    """The record, and how many cautions it has."""
    found = bayesid.Study({"model": MODEL, "data": keys}, data=source).records[0]
    return found.time.tolist(), found.columns["u"].tolist(), len(found.cautions)


def as_text(folder, header, *columns):
    rows = (",".join(map(repr, row)) for row in np.column_stack(columns).tolist())
    return saved(folder, text(header, rows))


@pytest.mark.parametrize("seed", range(2 * len(SHAPES)))
def test_text_is_read_alike_in_any_units(tmp_path, seed):
    random = np.random.default_rng(seed)
    count = np.arange(random.integers(21, 70))
    values, uneven = SHAPES[seed % len(SHAPES)](count, random), np.cumsum(random.uniform(0.5, 2, len(count)))
    header = seed < len(SHAPES)

    def check(tick, size):
        time, rate, own = tick * uneven, 20 / tick, size * values
        timed = outcome(as_text(tmp_path, ["t,u"] * header, time, own), time="t")
        rated = outcome(as_text(tmp_path, ["u"] * header, own), rate=rate)
        assert timed[:2] == (time.tolist(), own.tolist()) and rated[:2] == (
            (count / rate).tolist(),
            own.tolist(),
        )
        return timed[2], rated[2]

    cautions = check(1, 1)
    for tick, size in zip(random.permutation(FACTORS), FACTORS, strict=True):
        assert check(tick, size) == cautions


@pytest.mark.parametrize(
    "name", ["a.xlsx", "a.xls", "a.ods", "a.json", "a.parquet", "a.h5", "a.mat", "a.lvm"]
)
def test_other_formats_and_inspect_in_any_units(tmp_path, name):
    time, values = np.arange(30) / 20, np.random.default_rng(0).normal(size=30)
    for tick, size in ((1e-15, 1e15), (1e15, 1e-15)):
        WRITERS[name](path := tmp_path / name, tick * time, size * values)
        np.testing.assert_allclose(outcome(path, time="t")[:2], [tick * time, size * values], rtol=1e-15)
        facts = (inspection := bayesid.inspect(path)).summary()
        assert facts["rate"] * tick == pytest.approx(20) and not facts["warnings"]
        assert f"{size * values.max():.6g}" in repr(inspection) and f"to {tick * 1.45:.10g}" in repr(
            inspection
        )


@pytest.mark.parametrize("size", [1, *FACTORS])
def test_a_stray_mean_or_step_is_found_in_any_units(tmp_path, size):
    values = size * (3e5 + np.random.default_rng(1).normal(size=40))
    with pytest.raises(bayesid.InputError, match="line 42: it has the mean"):
        outcome(as_text(tmp_path, "u", np.append(values, values.mean())), rate=1)
    with pytest.raises(bayesid.InputError, match="line 1: "):
        outcome(as_text(tmp_path, [], np.append(0.05 * size, values)), rate=20 / size)


@pytest.mark.parametrize("size", [1, *FACTORS])
def test_a_first_value_is_no_step_for_being_small_and_no_count_for_being_large(tmp_path, size):
    values = size * np.append(23 * np.pi, np.random.default_rng(2).uniform(0.1, 1, 40))
    assert outcome(as_text(tmp_path, [], values), rate=20 / size)[1] == values.tolist()


@pytest.mark.parametrize("size", [1, *FACTORS])
def test_values_that_dwarf_the_rest_are_never_taken_without_a_word(size):
    values = size * np.append(np.linspace(1, 2, 9), [1.23456789e12, 1.3e12])
    try:
        assert outcome({"u": values}, rate=1)[2] == 1
    except bayesid.InputError as refusal:
        marks = [*map(float, str(refusal).partition("[")[2].partition("]")[0].split(","))]
        np.testing.assert_array_equal(
            outcome({"u": values}, rate=1, missing=marks)[1], [*values[:9], np.nan, np.nan]
        )


@pytest.mark.parametrize(("tick", "size"), [(1e-15, 1e15), (1e15, 1e-15)])
def test_a_simulated_file_loses_no_digit(tmp_path, tick, size):
    time = tick * (1.7e9 + np.arange(20) / 3e3)
    model = {"dt": tick, "drift": {"x": 0}, "initial": {"x": size}, "observe": {"u": "normal(x, s)"}}
    study = {"model": model, "parameters": {"s": "lognormal(0, 1)"}, "data": {"time": "t"}}
    study = bayesid.Study(study, data={"t": time, "u": np.full(20, size)})
    table = bayesid.simulate(study, {"s": 1e-9 * size}, out=tmp_path / "a.csv")
    assert outcome(tmp_path / "a.csv", time="t") == (time.tolist(), table["u"].tolist(), 0)
