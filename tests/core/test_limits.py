"""What is too large is refused before it takes the time or the memory."""

import gzip
import sys
import tracemalloc
import zipfile

import files
import h5py
import numpy as np
import openpyxl
import pytest
from files import WRITERS, T, U, assert_reads, read
from support import duffing

import bayesid
from bayesid.core import resources

OBSERVED = {"initial": {"x": 0.5}, "observe": {"u": "normal(x, 1)"}}


def squares(first, form, count):
    define = {"a0": first} | {f"a{line + 1}": form.format(f"a{line}") for line in range(count)}
    return bayesid.Study({"model": {"define": define, "drift": {"x": f"-a{count}"}, **OBSERVED}})


@pytest.mark.parametrize("form", ["{0} * {0}", "{0}^2", "3 * {0} * {0} / 7", "{0} * {0} + {0}"])
@pytest.mark.parametrize("first", ["x", "2 * x", "x + t", "2 * sqrt(x)", "3"])
def test_a_chain_of_squares(first, form):
    squares(first, form, 6)
    with pytest.raises(bayesid.InputError, match=r"model.define.a\d+: "):
        squares(first, form, 70)


@pytest.mark.parametrize("task", [bayesid.loglik, bayesid.run, bayesid.track, bayesid.compare])
def test_an_ensemble_beyond_the_memory(monkeypatch, task):
    assert 1e8 < resources.allowance() < 1e15
    monkeypatch.setattr(resources, "allowance", lambda: 1e9)
    study = duffing("sparse", {"filter.kind": "enkf", "filter.members": 10_000_000})
    with pytest.raises(bayesid.InputError, match=r"10,000,000 members .* 1.0 GB; lower filter.members"):
        task(study, {"c": 0.3, "k1": -1, "k3": 1}) if task is bayesid.loglik else task(study)


def limit(monkeypatch, name, value):
    for module in [module for key, module in sys.modules.items() if key.startswith("bayesid.data.")]:
        if hasattr(module, name):
            monkeypatch.setattr(module, name, value)


@pytest.mark.parametrize("name", WRITERS)
def test_one_row_too_many_in_any_format(tmp_path, monkeypatch, name):
    WRITERS[name](path := tmp_path / name, T, U)
    read(path, time="t")
    limit(monkeypatch, "MAX_ROWS", len(T) - 1)
    with pytest.raises(bayesid.InputError, match="rows and the limit is 39"):
        read(path, time="t")


@pytest.mark.parametrize("name", ["a.csv.gz", "a.zip", "a.xlsx", "a.ods", "a.npz", "a.mat", "a.parquet"])
def test_what_a_file_unpacks_to_is_limited(tmp_path, monkeypatch, name):
    WRITERS[name](path := tmp_path / name, np.arange(1000.0), np.zeros(1000))
    read(path, time="t")
    limit(monkeypatch, "MAX_BYTES", 7000)
    with pytest.raises(bayesid.InputError, match="7,000 bytes"):
        read(path, time="t")


def test_a_real_file_with_one_row_too_many_is_never_loaded(tmp_path):
    read({"u": U}, rate=1)
    files.saved(tmp_path, gzip.compress(b"Title\nu\n" + b"1\n" * 20_000_001 + b"End\n", 1), "a.gz")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("u", (20_000_001,), float, chunks=True)
    tracemalloc.start()
    try:
        for name in ("a.gz", "a.h5"):
            with pytest.raises(bayesid.InputError, match="has 20,000,001 rows"):
                read(tmp_path / name, rate=1)
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()


def test_a_line_without_end(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", "0," * 2_000_000)
    with pytest.raises(bayesid.InputError, match="a line of over"):
        read(path, rate=1)


def test_cells_in_column_xfd(tmp_path, monkeypatch):
    def with_cells(value, *places):
        book = openpyxl.load_workbook(source)
        for place in places:
            book.active[place] = value
        book.save(path := tmp_path / "far.xlsx")
        return path

    WRITERS["a.xlsx"](source := tmp_path / "a.xlsx", T, U)
    assert_reads(with_cells("a note", "XFD1"), time="t")
    with pytest.raises(bayesid.InputError, match="XFD"):
        read(with_cells(1, "XFD30"), time="t")
    limit(monkeypatch, "MAX_CELLS", 100_000)
    with pytest.raises(bayesid.InputError, match="column XFD, beyond the limit"):
        read(with_cells("a note", *(f"XFD{row}" for row in range(1, 20))), time="t")
    far = '<table:table-cell table:number-columns-repeated="16381"/>'
    files.ods(path := tmp_path / "far.ods", [["t", "u"], *[[0, 1]] * 9, [0, 1, far, "a note"]])
    with pytest.raises(bayesid.InputError, match="column XFD, beyond the limit"):
        read(path, time="t")
