"""Which trade-offs get a walk along them."""

import numpy as np
import pytest

import bayesid
from bayesid.inference.search.ridges import ridge_coordinates_of, ridge_findings


@pytest.mark.parametrize(("mean", "is_bent"), [(0.009, True), (0.2, False)])
def test_a_trade_off_is_walked_along_only_where_a_log_scale_bends_it(mean, is_bent):
    model = {"drift": {"x": "-c * x - b"}, "initial": {"x": 1.0}, "observe": {"y": "normal(x, 1)"}}
    tree = {"model": model, "parameters": {"c": "loguniform(0.001, 1)", "b": "normal(0, 2)"}}
    parameters = bayesid.Study(tree | {"data": {"time": "t"}}, data={"t": [1, 2], "y": [0.1, 0.2]}).parameters
    along, across = np.random.default_rng(1).standard_normal((2, 2000))
    positions = parameters.positions(np.column_stack([mean + 0.0017 * along, 0.005 * along + 0.001 * across]))
    found = ridge_coordinates_of(parameters, positions)
    assert (found and found["logged"]) == ([False, False] if is_bent else None)
    assert not ridge_findings(parameters, positions)
