"""A result is never taken for that of other labels, other code or other rows."""

import functools
import importlib
import json
import shutil
import sys
import threading
import uuid
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import bayesid
from bayesid.inference.run.checkpoints import Checkpoints
from bayesid.inference.run.identity import LABELS, LENGTHS, USES, check_same, identity
from bayesid.results.verdict import Verdict

TIMES = np.arange(1, 9) / 4
RECORD = {"t": TIMES, "y": 5 * np.exp(-0.7 * TIMES) + 0.1 * np.random.default_rng(0).standard_normal(8)}
DECAY = {
    "model": {
        "start": 0.0,
        "drift": {"x": "-k*x"},
        "initial": {"x": 5.0},
        "observe": {"y": "normal(x, 0.1)"},
    },
    "parameters": {"k": "lognormal(0, 0.5)"},
    "data": {"time": "t"},
    "sampler": {"chains": 2, "draws": 40, "warmup": 20, "particles": 32},
    "run": {"workers": 1},
}
AS_CODE = {"model.drift": {}, "model.dt": 0.25}
DRIFT = "def drift(t, x, p):\n    return -p.k * x / MASS\n"
LAZY = "def drift(t, x, p):\n    {}\n    return -p.k * x / MASS\n"


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, "utf-8")


def from_file(folder, changes=()):
    """As a study file in that folder would give it."""
    tree = bayesid.Study(DECAY).settings.model_dump()
    tree["model"] |= {"drift": {}, "dt": 0.25, "python": {"drift": "model.py:drift"}}
    return bayesid.Study(bayesid.Study.restore(tree, folder, [RECORD]), set=dict(changes))


def passed(function, changes=()):
    return bayesid.Study(DECAY, data=RECORD, set={**AS_CODE, "model.python.drift": function, **dict(changes)})


def specimens(folder, labels, changes=()):
    table = pd.concat(
        pd.DataFrame({"id": label, **RECORD}).assign(y=RECORD["y"] + number / 10)
        for number, label in enumerate(labels)
    )
    table.to_csv(folder / "d.csv", index=False)
    return bayesid.Study(DECAY, set={"data.file": folder / "d.csv", "data.by": "id", **dict(changes)})


def as_an_earlier_release_stored_it(folder):
    def without_the_new(fields):
        return {name: value for name, value in fields.items() if name not in (LABELS, LENGTHS, USES)}

    with h5py.File(folder / "posterior.nc", "r+") as file:
        file.attrs["identity"] = json.dumps(without_the_new(json.loads(file.attrs["identity"])))
    checkpoints = Checkpoints(folder)
    state = checkpoints.load()
    checkpoints.clear_chains()
    checkpoints.identity = without_the_new(checkpoints.identity)
    checkpoints.save(state)


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    """They take longer than these runs."""
    monkeypatch.setattr("bayesid.tasks.estimating.run.write_report", lambda *_: Verdict([], {}))
    monkeypatch.setattr(bayesid.Result, "picture", b"")


@pytest.mark.parametrize("is_old", [False, True], ids=["new", "old"])
def test_swapped_labels_are_refused(tmp_path, is_old):
    first = bayesid.run(specimens(tmp_path, ["steel", "brass"]), tmp_path / "run")
    if is_old:
        as_an_earlier_release_stored_it(tmp_path / "run")
    with pytest.raises(bayesid.InputError, match="record 0 was 'steel' and is now 'brass'"):
        bayesid.run(specimens(tmp_path, ["brass", "steel"]), tmp_path / "run")
    longer = bayesid.run(specimens(tmp_path, ["steel", "brass"], {"sampler.draws": 50}), tmp_path / "run")
    assert np.array_equal(longer.draws["k"][:, :40], first.draws["k"])


def test_the_same_rows_in_other_records_are_another_run():
    def split_at(row):
        return identity(
            bayesid.Study(DECAY, data={"id": 1 * (np.arange(8) >= row), **RECORD}, set={"data.by": "id"})
        )

    with pytest.raises(bayesid.InputError, match="rows, that of record 0 was 4 and is now 5"):
        check_same(split_at(4), split_at(5), "run")


@pytest.mark.parametrize(
    ("labels", "count"),
    [
        (["Steel", "steel"], 1),
        (["rig 1", "rig  1", "rig1", "rig\u00a01"], 3),
        (["caf\u00e9", "cafe\u0301"], 1),
        (["cafe", "caf\u00e9", "rig 1", "rig 2"], 0),
    ],
)
def test_labels_that_are_nearly_the_same_get_a_caution(tmp_path, capsys, labels, count):
    records = specimens(tmp_path, labels).records
    assert len(records) == len(labels)
    assert len(records[0].cautions) == capsys.readouterr().err.count("spell them alike") == count


@pytest.mark.parametrize(
    ("files", "edited"),
    [
        ({"model.py": "from constants import MASS\n" + DRIFT}, "constants.py"),
        (
            {"model.py": "from lab.rig import MASS\n" + DRIFT, "lab/rig.py": "from .constants import MASS"},
            "lab/constants.py",
        ),
        ({"model.py": LAZY.format("from constants import MASS")}, "constants.py"),
        (
            {
                "model.py": "import importlib\n"
                + LAZY.format("MASS = importlib.import_module('constants').MASS")
            },
            "constants.py",
        ),
        (
            {"model.py": "exec(open(__file__.replace('model.py', 'K.txt')).read())\n" + DRIFT},
            "K.txt",
        ),
        (
            {
                "model.py": "from rig import MASS\n" + DRIFT,
                "rig.py": "import numpy, pathlib\n"
                "MASS = numpy.loadtxt(pathlib.Path(__file__).with_name('K.txt'), usecols=2)",
            },
            "K.txt",
        ),
        (
            {"model.py": "import runpy\nMASS = runpy.run_path(__file__[:-8] + 'rig.py')['MASS']\n" + DRIFT},
            "rig.py",
        ),
    ],
    ids=["imported", "through a package", "lazily", "by name", "opened", "read by a library", "run"],
)
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_what_a_models_file_brings_in_counts_and_its_folder_does_not(tmp_path, files, edited):
    for name in "ab":
        write(tmp_path / name, {**files, edited: "MASS = 1.0"})
    before = identity(study := from_file(tmp_path / "a"))
    assert identity(from_file(tmp_path / "b")) == before
    write(tmp_path / "a", {edited: "MASS = 2.0"})
    with pytest.raises(bayesid.InputError, match=f"{Path(edited).name} has changed"):
        check_same(before, identity(other := from_file(tmp_path / "a")), "run")
    rates = [one.model.code.function(0.0, 1.0, Rig(k=1.0)) for one in (study, other)]
    assert rates == [-1.0, -0.5], "each study keeps the code that its identity describes"


def test_a_module_that_the_caller_imported_is_loaded_afresh(tmp_path, monkeypatch, capsys):
    write(tmp_path, {"model.py": "from masses import MASS\n" + DRIFT, "masses.py": "MASS = 1.0"})
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "masses", theirs := importlib.import_module("masses"))
    write(tmp_path, {"masses.py": "MASS = 2.0"})
    assert from_file(tmp_path).model.code.function(0.0, 1.0, Rig(k=1.0)) == -0.5
    assert sys.modules["masses"] is theirs and "masses.MASS is 1.0 in this" in capsys.readouterr().err


def test_libraries_and_a_models_own_output_do_not_count(tmp_path):
    keeping = """
import colorsys, pathlib, numpy, scipy.special
here = pathlib.Path(__file__).parent
with open(here / "log.txt", "a") as log:
    log.write("loaded")
if not (here / "cache.npy").exists():
    numpy.save(here / "cache.npy", 1.0)
else:
    MASS = numpy.load(here / "cache.npy")
"""
    write(tmp_path, {"model.py": keeping + DRIFT})
    first, second = (identity(from_file(tmp_path)) for _ in range(2))
    assert first == second and [*first[USES]] == [
        "cache.npy",
        "model.py",
        "the set of files",
    ]


def test_a_run_of_changed_code_is_neither_resumed_nor_used(tmp_path):
    write(tmp_path / "a", {"model.py": "from constants import MASS\n" + DRIFT, "constants.py": "MASS = 1.0"})
    held = bayesid.run(from_file(tmp_path / "a"), tmp_path / "a" / "run")
    moved = shutil.copytree(tmp_path / "a", tmp_path / "b")
    write(tmp_path / "a", {"constants.py": "MASS = 1.05"})
    for use in (
        lambda run: bayesid.run(from_file(run.parent, {"sampler.draws": 50}), run),
        lambda run: bayesid.predict(held, set={"seed": 2}),
        bayesid.check,
        bayesid.predict,
        bayesid.report,
    ):
        with pytest.raises(bayesid.InputError, match=r"constants\.py has changed"):
            use(held.folder)
    assert bayesid.summary(held.folder)["complete"]
    assert bayesid.run(from_file(moved, {"sampler.draws": 50}), moved / "run").summary()["draws"] == 50
    as_an_earlier_release_stored_it(moved / "run")
    assert bayesid.load(moved / "run").study.model.code
    assert bayesid.run(from_file(moved, {"sampler.draws": 60}), moved / "run").summary()["draws"] == 60


@dataclass
class Rig:
    k: float
    note: str = ""

    def drift(self, t, x, p):
        return -p.k * x * self.k


def with_a_global(mass):
    namespace = {"MASS": mass, "UNUSED": object()}
    exec("def mass(): return MASS\ndef drift(t, x, p): return -p.k * x / mass()", namespace)
    return namespace["drift"]


def with_a_table(mass):
    spline, lock = CubicSpline([0, 5, 10], [0, 5 / mass, 10 / mass]), threading.Lock()
    return lambda t, x, p: lock and -p.k * spline(x)


def with_a_frame(mass):
    frame = pd.DataFrame({"mass": [mass], "name": ["rig"]})
    return lambda t, x, p: -p.k * x / frame["mass"][0]


@pytest.mark.parametrize(
    "make",
    [
        lambda mass: lambda t, x, p: -p.k * x / mass,
        lambda mass: lambda t, x, p, mass=mass: -p.k * x / mass,
        lambda mass: functools.partial(lambda mass, t, x, p: -p.k * x / mass, mass),
        lambda mass: Rig(1 / mass, note=str(uuid.uuid4())).drift,
        with_a_global,
        with_a_table,
        with_a_frame,
    ],
    ids=["closure", "default", "partial", "method", "global", "a library's object", "DataFrame"],
)
def test_what_a_passed_function_uses_counts(make):
    before = identity(passed(make(1.0)))
    assert identity(passed(make(1.0))) == before
    with pytest.raises(bayesid.InputError, match=r"in model\.python, .* has changed"):
        check_same(before, identity(passed(make(1.05))), "run")


def test_a_passed_function_may_keep_notes_but_not_change_its_constants(tmp_path):
    rig, calls, seen, work = {"mass": 1.0}, [0], set(), np.zeros(1)

    def drift(t, x, p):
        calls[0] += 1
        seen.add(float(np.ravel(p.k)[0]))
        work[0] = t
        return -p.k * x / rig["mass"]

    with pytest.raises(bayesid.Stopped):
        bayesid.run(passed(drift), tmp_path, max_time=0)
    result = bayesid.run(study := passed(drift), tmp_path)
    assert bayesid.predict(result, ahead=1).time[-1] == 3
    assert bayesid.load(tmp_path, study=passed(drift)).study
    rig["mass"] = 1.05
    for use in (lambda: bayesid.run(study, tmp_path), lambda: bayesid.predict(result)):
        with pytest.raises(bayesid.InputError, match=r"rig\.mass has changed"):
            use()


@pytest.fixture
def fitted(tmp_path):
    pd.DataFrame(RECORD).to_csv(tmp_path / "d.csv", index=False)
    return bayesid.run(bayesid.Study(DECAY, set={"data.file": tmp_path / "d.csv", "data.rows": [1, 5]}))


def test_predict_takes_no_other_rows_for_the_fitted_ones(fitted, tmp_path):
    table = pd.DataFrame(RECORD)
    table.loc[7, "y"] = 9.0
    table.to_csv(tmp_path / "d.csv", index=False)
    assert bayesid.predict(fitted, rows=(5, 8)).measured["y"][-1] == 9.0
    table.loc[2, "y"] += 1e-3
    table.to_csv(tmp_path / "d.csv", index=False)
    for options in ({"rows": (5, 8)}, {"rows": (0, 3)}, {"rows": (5, 8), "warm": 1}):
        with pytest.raises(bayesid.InputError, match=r"no longer has the rows that were fitted.*'y'"):
            bayesid.predict(fitted, **options)


def test_rows_that_the_result_holds_need_no_file(fitted, tmp_path):
    (tmp_path / "d.csv").unlink()
    assert np.array_equal(bayesid.predict(fitted, rows=(2, 4)).time, TIMES[2:4])
    assert np.array_equal(bayesid.predict(fitted, rows=(2, 5), warm=1).time, TIMES[3:5])


def test_a_specimens_further_rows_follow_its_fitted_ones(tmp_path):
    table = pd.concat(pd.DataFrame({"id": label, **RECORD}) for label in "ab").sort_values("t", kind="stable")
    table.to_csv(tmp_path / "d.csv", index=False)
    keys = {"data.file": tmp_path / "d.csv", "data.by": "id", "data.rows": [4, 12]}
    result = bayesid.run(bayesid.Study(DECAY, set=keys))
    assert np.array_equal(bayesid.predict(result, specimen="b", rows=(4, 6)).time, TIMES[6:])
    table.assign(id=table["id"].replace("b", "c")).to_csv(tmp_path / "d.csv", index=False)
    with pytest.raises(bayesid.InputError, match="no longer has the rows"):
        bayesid.predict(result, specimen="b", rows=(4, 6))
