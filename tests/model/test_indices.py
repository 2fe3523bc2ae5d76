"""Indexed states: what the notation means, in loops and written out, and what is refused."""

import numpy as np
import pytest
from fields import LORENZ_TRUTH, lorenz, lorenz_record
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesid
from bayesid.integrate.stencils.loops import _kernel_source
from bayesid.integrate.stencils.matrices import Linearisation

IN_LOOPS = {"filter.kind": "local-enkf"}


def study(model, changes=None, parameters=None):
    tree = {
        "model": {"start": 0.0, **model},
        "parameters": parameters or {},
        "simulate": {"every": 0.1, "until": 0.1},
    }
    return bayesid.Study(tree, set=changes)


def one_euler_step(model, changes=None):
    table = bayesid.simulate(study({"dt": 0.1, **model}, changes), states=True)
    return table.filter(like="true_").to_numpy()[0]


def line(size=200, **tables):
    model = {
        "indices": {"i": size},
        "drift": {"x[i]": "-x[i]"},
        "initial": {"x[i]": "sin(i)"},
        "observe": {"y[i]": "normal(x[i], 1)"},
    }
    return model | tables


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 30), st.lists(st.integers(-40, 40), min_size=3, max_size=3))
def test_a_ring_wraps_any_offset_also_through_a_definition(size, offsets):
    a, b, c = offsets
    tables = {
        "indices": {"i": {"size": size, "ring": True}},
        "define": {"w[i]": f"i * x[i + {a}]", "w[1]": 3.0},
        "drift": {"x[i]": f"w[i + {b}] * x[{c} - i]"},
    }
    model, x, i = study(line(**tables), IN_LOOPS).model, np.cos(np.arange(size)), np.arange(1, size + 1)
    w = np.where(i == 1, 3.0, i * np.roll(x, -a))
    found = Linearisation(model, model.rates, size).values(x, np.empty(0), ())
    assert found == pytest.approx(np.roll(w, -b) * x[(c - i - 1) % size])


@pytest.mark.parametrize("form", [IN_LOOPS, {"filter.kind": "ekf"}], ids=["loops", "written out"])
def test_a_plate_with_edges_beside_a_single_state(form):
    model = {
        "indices": {"i": 3, "j": {"size": 4, "ring": True}},
        "drift": {
            "T[1,j]": "z - T[i+1,j]",
            "T[i,j]": "T[i-1,j] * T[i+1,j+1] + cos(t + j)",
            "T[3,j]": 0.0,
            "T[3,2]": "i * j",
            "z": "T[2,4]^2",
        },
        "initial": {"T[i,j]": "i + j/10", "z": 2.0},
        "observe": {"y[i,j]": "normal(T[i,j], 1)", "tip": "normal(z + T[1,1], 1)"},
    }
    j = np.arange(1, 5)
    start = np.arange(1, 4)[:, None] + j / 10
    rates = np.array([2 - start[1], start[0] * np.roll(start[2], -1) + np.cos(j), [0, 6, 0, 0]])
    assert study(model, form).model.is_large == (form is IN_LOOPS)
    assert one_euler_step(model, form) == pytest.approx([*(start + 0.1 * rates).ravel(), 2 + 0.1 * 2.4**2])
    assert list(bayesid.simulate(study(model, form)))[1:][3:6] == ["y1_4", "y2_1", "y2_2"]


def test_a_named_noise_is_shared_and_a_bare_one_is_not():
    still = {"drift": {"x[i]": 0.0}, "initial": {"x[i]": 0.0}, "steps_are_model": True}
    shared = one_euler_step(line(diffusion={"x[i]": {"wind": "i"}}, **still))
    assert shared[0] and shared == pytest.approx(shared[0] * np.arange(1, 201))
    assert one_euler_step(line(diffusion={"x[i]": 2.0}, **still)).std() == pytest.approx(
        2 * 0.1**0.5, rel=0.2
    )


def test_few_states_keep_all_the_notation():
    tables = {
        "drift": {"x[i]": "-k * x[i]"},
        "events": [{"at": 0.05, "set": {"x[i]": "x[i] + i"}}],
        "observe": {"y[i]": "poisson(exp(x[i]))"},
    }
    table = bayesid.simulate(study(line(20, **tables), parameters={"k": 0.0}), states=True)
    assert table["true_x3"][0] == pytest.approx(np.sin(3) + 3)


def test_the_papers_enkf_takes_indices_and_is_unchanged_by_them():
    data, keys = lorenz_record(5, 10, 1)[1], {"filter.kind": "enkf", "filter.members": 64, "model.dt": 0.05}
    x = [f"x{n}" for n in range(1, 6)]
    by_hand = {
        "model.indices": {},
        "model.drift": {
            x[n]: f"({x[(n + 1) % 5]} - {x[n - 2]}) * {x[n - 1]} - d * {x[n]} + F" for n in range(5)
        },
        "model.diffusion": dict.fromkeys(x, 0.5),
        "model.initial": dict.fromkeys(x, "normal(2, 3)"),
        "model.observe": {f"y{n + 1}": f"normal({x[n]}, 1)" for n in range(5)},
    }
    indexed, plain = (bayesid.loglik(lorenz(5, data, keys | more), LORENZ_TRUTH) for more in ({}, by_hand))
    assert indexed["mean"] == plain["mean"] and indexed["filter"]["kind"] == "enkf"


def test_the_same_code_is_compiled_for_any_size():
    small, large = (lorenz(size, None).model for size in (40, 20_000))
    assert _kernel_source(small, small.rates[0]) == _kernel_source(large, large.rates[0])


@pytest.mark.parametrize("size", [8, 200], ids=["written out", "loops"])
@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"drift": {"x[i]": "x[i-1]"}}, r"drift.x\[i\].*i = 0, past an end.*a line of its own"),
        ({"drift": {"x[i]": "x[i/2]"}}, "whole number"),
        ({"drift": {"x[i]": "x[i,i]"}}, r"write x\[i\]"),
        ({"drift": {"x[k]": 0.0}}, "'k' is neither"),
        ({"drift": {"x[1]": 0.0}}, "some cells only"),
        ({"drift": {"x[i]": 0.0, "x[0]": 1.0}}, "from 1 to"),
        ({"drift": {"x[i]": "x"}}, "x"),
        ({"drift": {"x[i]": 0.0, "x1": 0.0}, "initial": {"x[i]": 0.0, "x1": 0.0}}, "the name x1"),
        ({"drift": {"x[i]": "w[i]"}, "define": {"w[i]": "w[i] + 1"}}, "depends on itself"),
        ({"define": {"w": "2 * i"}}, r'as "w\[i\]"'),
        ({"initial": {"x[1]": 0.0}}, "missing"),
        ({"initial": {"x[i]": "x[i]"}}, "only parameters"),
        ({"diffusion": {"z[i]": 1.0}}, "'z' is not a state"),
    ],
)
def test_a_fault_is_named(size, tables, message):
    with pytest.raises(bayesid.InputError, match=message):
        study(line(size, **tables))


@pytest.mark.parametrize(
    ("tables", "changes", "message"),
    [
        ({"indices": {"i": 10**12}}, {}, "limit is 250,000"),
        ({"observe": {"y[i]": "poisson(exp(x[i]))"}}, {}, "over 100 states cannot have an observation"),
        ({"drift": {"x[i]": "-delay(x[i], 1)"}}, {}, "cannot have delay"),
        ({"bounds": {"x[i]": [0.0, 1.0]}}, {}, "cannot have model.bounds"),
        ({"diffusion": {"x[i]": "x[i]"}}, {"filter.kind": "pf"}, 'cannot have filter.kind = "pf"'),
        ({}, {"filter.kind": "enkf", "filter.radius": 3}, "local-enkf"),
    ],
)
def test_what_many_states_cannot_have_is_refused(tables, changes, message):
    with pytest.raises(bayesid.InputError, match=message):
        study(line(**tables), changes)


def test_an_ensemble_that_would_not_fit_is_refused():
    with pytest.raises(bayesid.InputError, match=r"lower filter\.members"):
        bayesid.run(lorenz(100_000, {"t": [1.0], "y1": [0.0]}, {"filter.members": 10**6}))


def test_the_observed_cells_are_the_columns_that_the_data_have(caplog):
    data = {"t": [1.0], "y30": [0.0], "Y2 (m)": [1.0], "y41": [2.0], "left": [3.0]}
    found = lorenz(40, data, {"data.rename": {"left": "y7"}})
    assert {name: own[0] for name, own in found.records[0].columns.items()} == {"y2": 1, "y7": 3, "y30": 0}
    assert "'y41' that are no cells of y[i]" in caplog.text


@pytest.mark.parametrize(
    ("names", "message"),
    [(["y0", "y1"], "count from 1"), (["y01", "y10"], "no zero"), (["z1"], "none of its columns")],
)
def test_columns_that_are_numbered_otherwise_are_refused(names, message):
    with pytest.raises(bayesid.InputError, match=message):
        lorenz(40, {"t": [1.0], **{name: [0.0] for name in names}})


def test_a_matrix_gives_the_columns_and_may_hold_a_dead_sensor(tmp_path):
    data = lorenz_record(14, 20, 1)[1]
    time, *names = data
    np.savez(
        tmp_path / "all.npz",
        t=data[time],
        y=np.column_stack([np.nan * data[time], *(data[y] for y in names[1:])]),
    )
    del data["y1"]
    studies = lorenz(14, tmp_path / "all.npz", {"data.columns": names}), lorenz(14, data)
    assert len({bayesid.loglik(one, LORENZ_TRUTH)["mean"] for one in studies}) == 1


@pytest.mark.parametrize(
    "changes",
    [
        {"model.initial": "stationary"},
        {"model.bounds": {"x[i]": [-50, 50]}},
        {"model.drift": {}, "model.diffusion": {}, "model.next": {"x[i]": "normal(d * x[i-1] / 2, 1)"}},
    ],
)
def test_other_tables_take_indices(changes):
    study = lorenz(14, lorenz_record(14, 2, 1)[1], {"model.dt": 0.05, **changes})
    assert not study.model.is_large and study.model.state_names[-1] == "x14"


def test_a_plates_column_goes_to_its_own_cell():
    model = {
        "indices": {"i": 12, "j": 12},
        "drift": {"T[i,j]": 0.0},
        "initial": {"T[i,j]": 0.0},
        "observe": {"y[i,j]": "normal(T[i,j], 1)"},
    }
    assert list(bayesid.Study({"model": model}, data={"y1_11": [0.0]}).model.observations) == ["y1_11"]
    with pytest.raises(bayesid.InputError, match="could be y1_11 or y11_1"):
        bayesid.Study({"model": model}, data={"y111": [0.0]})
