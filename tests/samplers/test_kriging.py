"""Kriging against functions that are known."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesid.samplers.kriging import Kriging, Samples

TIME = np.linspace(0, 3, 50)


def decays(points):
    return points[:, :1] * np.exp(-points[:, 1:] * TIME) * np.cos(points[:, :1] * TIME)


def fitted(points, values, unit=1.0, scale=100.0):
    units = np.array([np.full(points.shape[1], unit), np.ones(points.shape[1])])
    return Kriging.fit(Samples(points, values, np.ones(len(points)), np.full(values.shape[1], scale), units))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_a_smooth_function_is_predicted_in_any_units(unit):
    points, new = np.split(np.random.default_rng(1).uniform(1, 2, (200, 2)), [80])
    predictor = fitted(unit * points, decays(points), unit)
    inside = predictor.reach(unit * new) < 0.9
    assert np.abs(predictor(unit * new) - decays(new))[inside].max() < 1e-3
    again = Kriging.from_tree(json.loads(json.dumps(predictor.to_tree())))
    assert np.array_equal(again(unit * new), predictor(unit * new))


def test_noise_is_smoothed_away():
    random = np.random.default_rng(1)
    points, new = random.uniform(1, 2, (300, 2)), random.uniform(1.1, 1.9, (100, 2))
    predictor = fitted(points, decays(points) + random.normal(0, 0.01, (300, 50)))
    assert (predictor(new) - decays(new)).std() < 0.004


@settings(max_examples=25)
@given(st.integers(1, 5), st.integers(0, 1000), st.floats(0, 0.9999))
def test_a_quadratic_is_exact_however_its_points_are_correlated(size, seed, correlation):
    random = np.random.default_rng(seed)
    points = (1 - correlation) ** 0.5 * random.normal(size=(60, size)) + correlation**0.5 * random.normal(
        size=(60, 1)
    )
    values = (1 + points @ random.normal(size=(size, 3))) ** 2
    predictor = fitted(points[:50], values[:50], scale=1e6)
    inside = predictor.reach(points) <= 1
    assert predictor(points)[inside] == pytest.approx(values[inside], abs=1e-5)
