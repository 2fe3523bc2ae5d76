"""Compiled code means what the same function means in Python, which is the independent answer here."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bayesid.compiler.functions import compiled, inlined, subroutine
from bayesid.compiler.lanes import WIDTH, load, store, where

NUMBERS = st.floats(-100, 100, allow_subnormal=False)
TABLE = np.arange(12.0).reshape(3, 4) ** 2


class Pair(NamedTuple):
    values: np.ndarray
    scale: float


def integers(a, b):
    return a // 4, a // 3, a % 8, a % (abs(b) + 1), (a << 2) ^ b, -a >> 1, min(a, b), 0 <= a < b, a in (1, b)


def floats(x, y):
    tiny = abs(y) + 1e-3
    return x / tiny, x**3, tiny**0.3, math.floor(x), int(x), max(x, y) or 7.0, x and y, math.erfc(x / 50)


def loops(values):
    total, found = 0, -1  # the first widens to a float within the loop
    for index in range(len(values) - 1, -1, -2):
        if values[index] < -50:
            continue
        for other in range(index):
            total += values[index] * values[other]
            if values[other] > 90:
                break
        else:
            found = index
        if total > 5000:
            return total, -2
    while found > 0 and values[found] > 0:
        found -= 1
    return total, found


def views(matrix, row):
    first, later = Pair(matrix[row % len(matrix), 1:], 2.0), matrix[1:100]
    total = TABLE[row % 3, 2] + TABLE[1, 1] + len(later)
    for pair in (first, Pair(later[0], -1.0)):
        total += pair.scale * pair.values[-1] + pair.values[0]
    chosen = first.values if total > 0 else matrix[0]
    chosen[0] += total
    return total, len(chosen)


@given(st.integers(-1000, 1000), st.integers(-1000, 1000))
def test_integers_behave_as_in_python(a, b):
    assert compiled(integers)(a, b) == integers(a, b)


@given(NUMBERS, NUMBERS)
def test_floats_behave_as_in_python(x, y):
    assert compiled(floats)(x, y) == pytest.approx(floats(x, y), rel=1e-14)


@given(arrays(float, st.integers(0, 12), elements=NUMBERS))
def test_loops_behave_as_in_python(values):
    assert compiled(loops)(values) == pytest.approx(loops(values), abs=1e-9)


@given(arrays(float, st.tuples(st.integers(2, 5), st.integers(2, 5)), elements=NUMBERS), st.integers(0, 9))
def test_arrays_and_tuples_behave_as_in_numpy(matrix, row):
    ours = matrix.copy()
    assert compiled(views)(ours, row) == pytest.approx(views(matrix, row), abs=1e-9)
    np.testing.assert_allclose(ours, matrix, atol=1e-9)


@subroutine
def _clipped(x, limit):
    return where(x > limit, limit, x), limit


@compiled
def _sum_of_clipped(values, out):
    total = 0.0
    for first in range(0, len(values), WIDTH):
        total += _clipped(load(values, first), 1.0)[0] * _clipped(values[0], 2.0)[1]
    store(out, 0, total)


def test_a_number_that_meets_lanes_becomes_lanes():
    values, out = np.random.default_rng(0).normal(size=(3, WIDTH)), np.empty(WIDTH)
    assert _sum_of_clipped(values.ravel(), out) is None
    np.testing.assert_allclose(out, 2 * np.minimum(values, 1).sum(axis=0))


def test_each_form_of_the_arguments_gets_code_of_its_own():
    first = compiled(first_entry)
    for values in (
        np.array([3.5]),
        np.array([3.5], np.float32),
        np.array([-3]),
        np.array([True]),
        (4, 5),
        (4.5, 1),
    ):
        assert first(values) == values[0]
    for refused in (np.arange(4.0)[::2], np.array([3.5], ">f8"), "text"):
        with pytest.raises(TypeError):
            first(refused)


def first_entry(values):
    return values[0]


def test_constants_that_python_would_refuse_give_infinities_and_nans():
    def undefined(x):
        return 1.0 / 0.0, math.log(0.0), math.sqrt(-1.0) + x

    np.testing.assert_equal(compiled(undefined)(1.0), (math.inf, -math.inf, math.nan))


def test_closures_with_other_constants_do_not_share_code():
    def adder(amount):
        @inlined
        def add(x):
            return x + amount

        def outer(x):
            return add(x)

        return compiled(outer)

    assert (adder(1.0)(1.0), adder(2.0)(1.0)) == (2.0, 3.0)


def test_what_cannot_be_compiled_is_refused_with_its_place():
    def allocates(x):
        return [x]

    with pytest.raises(TypeError, match=r"cannot have '\[x\]'") as refusal:
        compiled(allocates)(1.0)
    assert "in allocates" in refusal.value.__notes__[0]


@pytest.fixture(autouse=True, scope="module")
def _own_cache(tmp_path_factory):
    """An edit of this file does not renew the shared cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BAYESID_CACHE", str(tmp_path_factory.mktemp("kernels")))
        yield
