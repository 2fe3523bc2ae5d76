"""Paths between a record's rows, and their peaks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesid
from bayesid.integrate.between_rows import with_rows_between
from bayesid.integrate.extremes import first_passage, highest_between
from bayesid.integrate.fine_steps import fine_time_grid
from bayesid.integrate.paths import Paths


def smooth_tops(time, values):
    return highest_between(time, values, np.zeros(len(time)), np.zeros(len(time) - 1))


@given(st.lists(st.floats(0.1, 1), min_size=6, max_size=12), st.floats(0, 1), st.floats(0.1, 10))
def test_a_parabolas_top_is_exact_on_any_grid(gaps, place, bend):
    time = np.cumsum(gaps)
    peak = time[1] + place * (time[-2] - time[1])
    assert smooth_tops(time, 3 - bend * (time - peak) ** 2).max() == pytest.approx(3, abs=1e-9)


def test_a_jump_does_not_overshoot():
    time = np.arange(10.0)
    assert smooth_tops(time, 1.0 * ((time > 2) & (time < 7))).max() == 1


def test_a_brownian_motions_maximum_is_half_normal_on_a_coarse_grid():
    random, time = np.random.default_rng(1), np.linspace(0, 4, 3)
    paths = np.cumsum(random.standard_normal((2000, 3)) * [0, 1, 1], axis=1) * 0.5 * np.sqrt(2)
    tops = [highest_between(time, path, np.full(3, 0.5), random.exponential(size=2)).max() for path in paths]
    assert stats.kstest(tops, stats.halfnorm.cdf).pvalue > 0.01
    assert stats.kstest(paths.max(axis=1), stats.halfnorm.cdf).pvalue < 1e-9


def test_the_time_of_first_passage():
    time, values = np.arange(4.0), np.array([0.0, 1.0, 3.0, 0.0])
    tops = np.array([1.0, 3.0, 3.0])
    assert [first_passage(time, values, tops, level) for level in (-1, 2)] == [0, 1.5]
    assert np.isnan(first_passage(time, values, tops, 4))


@pytest.mark.parametrize("between", ["cubic", "linear", "hold", "since", "bandlimited"])
def test_further_rows_change_neither_the_inputs_nor_the_events(between):
    model = {
        "drift": {"x": "f - x", "count": "x"},
        "inputs": {"f": {"column": "f", "between": between}},
        "initial": {"x": 1.0, "count": 0.0},
        "events": [
            {"at": "rows", "set": {"count": 0.0}},
            {"at": {"column": "dose"}, "set": {"x": "x + dose"}},
        ],
        "observe": {"y": "normal(count, 1)"},
    }
    time, random = np.arange(12.0), np.random.default_rng(1)
    data = {"t": time, "f": random.random(12), "dose": np.where(time % 5 == 0, 2, np.nan), "y": time}
    study = bayesid.Study({"model": model, "data": {"time": "t"}}, data=data)

    def states(model, record):
        grid = fine_time_grid(model, record, np.empty((1, 0)))
        return Paths(grid.model).simulate(grid.discretise(np.empty(0)), random)[0]

    divided, record, rows = with_rows_between(study.model, study.records[0], np.append(1, np.full(11, 3)))
    assert np.array_equal(record.time[rows], time) and len(record.time) == 35
    np.testing.assert_allclose(
        states(divided, record)[:, rows], states(study.model, study.records[0]), atol=1e-5
    )
