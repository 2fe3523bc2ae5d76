"""What is too large is refused before it takes the time or the memory."""

import pytest
from support import duffing

import bayesid
from bayesid import memory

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
    assert 1e8 < memory.allowance() < 1e15
    monkeypatch.setattr(memory, "allowance", lambda: 1e9)
    study = duffing("sparse", {"filter.kind": "enkf", "filter.members": 10_000_000})
    with pytest.raises(bayesid.InputError, match=r"10,000,000 members .* 1.0 GB; lower filter.members"):
        task(study, {"c": 0.3, "k1": -1, "k3": 1}) if task is bayesid.loglik else task(study)
