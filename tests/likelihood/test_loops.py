"""A small ring that is compiled to loops, against the same ring with a line for each cell."""

import numpy as np
import pytest

import bayesid
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.interface import build
from bayesid.model import forms

HEAT = "k * (x[i-1] - 2*x[i] + x[i+1]) - a * x[i]"
VALUES = {"k": 1.0, "a": 0.4}
ONE_PATH = {"model.diffusion": {}, "model.initial.x[i]": "sin(i)"}


def ring(changes, rows=20):
    model = {
        "start": 0.0,
        "indices": {"i": {"size": 5, "ring": True}},
        "drift": {"x[i]": HEAT},
        "diffusion": {"x[i]": 0.5},
        "initial": {"x[i]": "normal(0, 1)"},
        "observe": {"y[i]": "normal(x[i], 0.3)"},
    }
    priors, values = {"k": "lognormal(0, 0.3)", "a": "lognormal(-1, 0.3)"}, np.random.default_rng(1)
    data = {f"y{cell}": values.lognormal(-1, 0.5, rows) for cell in (1, 2, 4)}
    return bayesid.Study(
        {"model": model, "parameters": priors, "data": {"time": "t"}},
        data={"t": 0.5 * np.arange(1, rows + 1), **data},
        set={"run.workers": 1, **changes},
    )


def written_out(changes, rows=20):
    study = ring(changes, rows)
    assert not study.model.is_large
    return bayesid.loglik(study, VALUES)["mean"]


def in_loops(changes, rows=20, **spec):
    """The log-likelihood as a run has it, whose steps serve all parameter sets."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(forms, "FORMS", forms.FormPolicy(few=0, few_if_exact=0))
        study = ring(changes, rows)
        assert study.model.is_large
    passes = build(study, first_spec(study).but(**spec)).passes()
    return passes(study.parameters.vector_at(VALUES), np.array([5], np.uint64)).value


@pytest.mark.parametrize("rows", [20, 200], ids=["short", "steady"])
@pytest.mark.parametrize("noise", [{}, ONE_PATH], ids=["noisy", "one path"])
def test_a_lognormal_sensor(noise, rows):
    changes = {"model.observe.y[i]": "lognormal(x[i], 0.3)", **noise}
    assert in_loops(changes, rows) == pytest.approx(written_out(changes, rows), abs=1e-6)


def test_the_root_of_a_negative_state_counts_as_zero():
    sink = {"model.drift.x[i]": f"{HEAT} - sqrt(x[i])", **ONE_PATH}
    assert in_loops(sink, halvings=4) == pytest.approx(written_out(sink), abs=0.01)
    below_zero = {"model.diffusion.x[i]": "x[i]^a", "model.initial.x[i]": "-1 - i"}
    assert in_loops(below_zero, halvings=4) == pytest.approx(
        written_out(below_zero | {"model.diffusion": {}}), rel=1e-3
    )


@pytest.mark.parametrize("form", [{}, {"filter.kind": "local-enkf"}], ids=["exponential", "stages"])
@pytest.mark.parametrize(
    "load",
    [
        "100 * step(t - 1.1 - i) * step(1.11 + i - t)",
        "100 * step(t - 2.1 - k) * step(2.11 + k - t)",
        "100 * step(0.005 - abs(t - 1.1 - i))",
        "50 - 50 * sign((t - 2.1 - k)^2 - 0.01^2)",
        "30 * step(0.04 - mod(t - 0.13 * i, 2))",
        "10 * step(mod(t, 2.1 * k) - 0.1) * step(0.2 - mod(t, 2.1 * k))",
        "100 * exp(-((t - 1.1 - i) / 0.005)^2)",
        "100 / cosh((t - 2.1 - k) / 0.003)",
    ],
)
def test_a_short_pulse_whose_time_depends_on_an_index_or_an_unknown(load, form):
    changes = {"model.drift.x[i]": f"{HEAT} + {load}", **ONE_PATH}
    exact = written_out(changes)
    assert abs(exact - written_out(ONE_PATH)) > 10
    assert in_loops(changes | form, halvings=4) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("load", ["2 * cos(16 * pi * t + i)", "2 * cos(256 * pi * t * k)"])
def test_a_wave_whose_period_divides_the_gaps_is_not_taken_for_a_steady_load(load):
    changes = {"model.drift.x[i]": f"{HEAT} + {load}"}
    assert in_loops(changes, halvings=2) == pytest.approx(written_out(changes), abs=0.05)


def test_a_given_step_leaves_the_likelihood_smooth_in_the_time_of_a_jump():
    for delay in (2.11, 2.12):
        changes = {"model.drift.x[i]": f"{HEAT} + step(t - {delay} - k)", **ONE_PATH}
        assert in_loops(changes | {"model.dt": 0.1}) == pytest.approx(written_out(changes), abs=0.2)


def test_a_pulse_is_found_however_few_cells_it_strikes():
    blow = "exp(-((t - 2.1 - k) / 0.005)^2 - (i - 100)^2) * step(3 - abs(i - 100))"
    study = ring({"model.indices.i.size": 1000, "model.drift.x[i]": f"{HEAT} + {blow}"})
    assert 0.002 < build(study, first_spec(study)).stepping.dt < 0.01


def test_a_pulse_that_the_steps_cannot_resolve_is_refused():
    with pytest.raises(bayesid.InputError, match=r"a load lasts only about .*e-0[67].*make it longer"):
        in_loops({"model.drift.x[i]": f"{HEAT} + 1e6 * step(t - 1.1 - i) * step(1.100001 + i - t)"})
    with pytest.raises(bayesid.InputError, match=r"model.dt = 0.1 could pass by a load .* remove or lower"):
        in_loops({"model.drift.x[i]": f"{HEAT} + exp(-((t - 1.1 - i) / 0.005)^2)", "model.dt": 0.1})
