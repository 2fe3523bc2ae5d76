"""Steps that are taken tile by tile, against those over all states at once."""

import numpy as np
import pytest
from fields import followed, lorenz

import bayesid
from bayesid.integrate.stencils import tiles
from bayesid.integrate.time_grids import stepped
from bayesid.model.stepping import Stepping

ROWS = {"t": [0.05, 0.1], "y1": [0.0, 0.0]}
VALUES = {"F": 8.0, "d": 1.0}
# A line with two fields, a held end, a forced end, a coefficient for each cell, and a state that all cells read.
STRING = {
    "model.indices.i": 300,
    "model.drift": {},
    "model.drift.x[i]": "v[i]",
    "model.drift.x[300]": 0.0,
    "model.drift.v[i]": "F * (1 + i / 300) * (x[i-1] - 2*x[i] + x[i+1]) - d * v[i]^3 + z",
    "model.drift.v[1]": "sin(t) - x[1]",
    "model.drift.v[300]": 0.0,
    "model.drift.z": "x[150] - z",
    "model.initial.v[i]": "cos(i)",
    "model.initial.z": 1.0,
    "model.diffusion": {},
}
NOISES = {
    "model.diffusion.x[i]": "0.1 * x[301 - i]",
    "model.diffusion.x[300]": 0.0,
    "model.diffusion.v[i]": {"wind": 1},
}


def in_tiles(monkeypatch, states, changes, stepping, members=20):
    monkeypatch.setattr(
        tiles, "TILES", tiles.TilePolicy(least_states=0, states=states, most_halo=100, group=8)
    )
    return followed(lorenz(300, ROWS, changes), VALUES, stepping, members)


@pytest.mark.parametrize("scheme", ["euler", "rk4"])
@pytest.mark.parametrize("changes", [{"model.diffusion": {}}, STRING], ids=["ring", "string"])
def test_tiles_give_the_step_over_all_states(monkeypatch, changes, scheme):
    stepping = Stepping(scheme, 0.02)
    whole = followed(lorenz(300, ROWS, changes), VALUES, stepping, 20)
    assert np.isfinite(whole).all() and np.array_equal(in_tiles(monkeypatch, 35, changes, stepping), whole)


@pytest.mark.parametrize("changes", [{}, STRING | NOISES], ids=["ring", "string"])
def test_tiles_agree_on_the_noise_of_the_states_that_they_share(monkeypatch, changes):
    few, many = (
        in_tiles(monkeypatch, size, changes, Stepping("rk4", 0.02, halvings=1)) for size in (140, 35)
    )
    assert np.isfinite(few).all() and np.array_equal(few, many)


def test_each_group_of_sources_has_its_own_noise(monkeypatch):
    walk = {"model.drift.x[i]": "0 * F * d", "model.initial.x[i]": 0.0, "filter.kind": "local-enkf"}
    states = in_tiles(monkeypatch, 35, walk, Stepping("euler", 0.05), 4000)[:, -1]
    assert np.cov(states) / (0.5**2 * 0.1) == pytest.approx(np.eye(300), abs=0.1)


def test_only_a_long_model_with_explicit_steps_and_a_near_reach_is_tiled():
    def count(size, scheme="rk4", changes=None):
        study = lorenz(size, ROWS, changes)
        return len(tiles.Tiling(stepped(study.model, Stepping(scheme), study.records, np.ones((1, 2)))).tiles)

    far = {"model.drift.x[i]": "F * x[i - 100] * x[i + 100] - d * x[i]"}
    assert [count(4000), count(1000), count(4000, "midpoint"), count(4000, changes=far)] == [10, 1, 1, 1]


def test_a_tiled_model_follows_its_unknowns(monkeypatch):
    changes = {"model.diffusion": {}, "filter.members": 20, "filter.radius": 3, "filter.inflation": 1.0}
    whole = bayesid.track(lorenz(300, ROWS, changes))
    monkeypatch.setattr(tiles, "TILES", tiles.TilePolicy(least_states=0, states=100))
    assert np.array_equal(bayesid.track(lorenz(300, ROWS, changes)).mean["x"], whole.mean["x"])
