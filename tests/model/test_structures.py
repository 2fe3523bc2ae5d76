"""Structures as matrices, against the same equations by hand and SciPy's linear algebra."""

import numpy as np
import pytest
from scipy import io, linalg, signal, sparse, stats

import bayesid

TIMES = np.arange(200) / 50
GROUND = np.random.default_rng(0).standard_normal(200)
MASS = np.array([[2.0, 0.3, 0.0], [0.3, 2.0, 0.2], [0.0, 0.2, 1.0]])
AT = {"k": 900.0, "c": 0.4}


def chain(springs):
    stretches = np.eye(len(springs)) - np.eye(len(springs), k=-1)
    return stretches.T @ np.diag(springs) @ stretches


def frame(structure, observe=None, values=None, changes=None):
    observe = observe or {"y": "normal(a3, 0.1)"}
    model = {
        "structure": {"stiffness": {"chain": ["k", "k", "k/2"]}, "damping": "c", "ground": "g", **structure},
        "inputs": {"g": {"column": "g", "between": "hold"}},
        "observe": observe,
    }
    parameters = {"k": "lognormal(log(1000), 0.1)", "c": "lognormal(-1, 0.3)"}
    data = {"t": TIMES, "g": GROUND, **(values or dict.fromkeys(observe, np.sin(9 * TIMES)))}
    study = {"model": model, "parameters": parameters, "data": {"time": "t"}}
    return bayesid.Study(study, data=data, set=changes)


def response(mass, damping, stiffness):
    """Rows × displacements, velocities and absolute accelerations."""
    n, felt = len(mass), -np.linalg.solve(mass, np.hstack([stiffness, damping]))
    slopes, loads = np.vstack([np.eye(n, 2 * n, n), felt]), np.repeat([0.0, -1.0], n)[:, None]
    system = slopes, loads, np.vstack([np.eye(2 * n), felt]), np.zeros((3 * n, 1))
    return signal.lsim(system, GROUND, TIMES, interp=False)[1]


@pytest.mark.parametrize(
    ("mass", "numbers"),
    [
        ([2.0, "5*c", 1.0], np.diag([2.0, 2.0, 1.0])),
        ([{"matrix": MASS.tolist()}, {"diagonal": [0, 0, "c"]}], MASS + np.diag([0, 0, 0.4])),
    ],
    ids=["lumped", "coupled, with an unknown"],
)
def test_displacement_velocity_and_acceleration(mass, numbers):
    damping = [{"of": "mass", "times": "c"}, {"of": "stiffness", "times": 0.001}]
    observe = {name: f"normal({name}, 1e-9)" for name in ("q1", "v2", "a3")}
    found = bayesid.simulate(frame({"mass": mass, "damping": damping}, observe), AT)[[*observe]].to_numpy()
    stiffness = chain([900, 900, 450])
    assert found == pytest.approx(
        response(numbers, 0.4 * numbers + 0.001 * stiffness, stiffness)[:, ::4], abs=1e-7
    )


def test_forces_and_noise_are_those_written_by_hand():
    structure = {"mass": [2.0, 1.0], "stiffness": {"chain": ["k", "k"]}, "noise": {"1": 0.2}}
    observe, ekf = {"y": "normal(q2, 0.5)"}, {"filter.kind": "ekf"}
    matrices = frame({**structure, "forces": {"1": "5*sin(t) - 1e5*q1^3"}}, observe, changes=ekf)
    drift = {
        "q1": "v1",
        "q2": "v2",
        "v1": "(5*sin(t) - 1e5*q1^3 - c*v1 - k*q1 + k*(q2 - q1)) / 2 - g",
        "v2": "-c*v2 - k*(q2 - q1) - g",
    }
    changes = {"model.structure": None, "model.drift": drift, "model.initial": dict.fromkeys(drift, 0.0)}
    by_hand = frame({}, observe, changes={**changes, "model.diffusion.v1": 0.1, **ekf})
    assert bayesid.loglik(matrices, AT)["mean"] == pytest.approx(
        bayesid.loglik(by_hand, AT)["mean"], abs=1e-6
    )


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("m.csv", lambda path: np.savetxt(path, MASS, delimiter=",", header="kg")),
        ("m.txt", lambda path: path.write_text('"2";"0,3";"0"\n;;\n0,3;2;0,2\n0;0,2;1\n')),
        ("m.npy", lambda path: np.save(path, MASS)),
        ("m.mtx", lambda path: io.mmwrite(path, sparse.coo_matrix(MASS))),
        ("m.mat", lambda path: io.savemat(path, {"M": sparse.csc_matrix(MASS)})),
    ],
)
def test_a_matrix_from_a_file_becomes_part_of_the_study(tmp_path, name, save):
    save(tmp_path / name)
    assert (
        frame({"mass": {"file": str(tmp_path / name)}}).settings.model.structure.mass.matrix == MASS.tolist()
    )


def test_a_tall_frame_has_its_exact_likelihood():
    stiffness, observe = chain([9000.0] * 26), {"y": "normal(a26, 0.1)"}
    study = frame({"stiffness": {"chain": ["10 * k"], "repeat": 26}}, observe)
    known = stats.norm.logpdf(
        np.sin(9 * TIMES), response(np.eye(26), 0.4 * np.eye(26), stiffness)[:, -1], 0.1
    )
    assert bayesid.loglik(study, AT)["mean"] == pytest.approx(known.sum(), rel=1e-8)


def test_modes_and_derived_quantities_follow_each_draw(tmp_path):
    record = bayesid.simulate(frame({"mass": MASS.tolist()}), AT)
    changes = {"sampler.chains": 2, "sampler.draws": 200, "derived.period": "1 / frequency_1"}
    study = frame({"mass": MASS.tolist()}, values={"y": record["y"]}, changes=changes)
    first = bayesid.run(study, tmp_path).draws
    draws = bayesid.run(bayesid.Study(study, set={"derived.twice": "2 * period"}), tmp_path).draws
    assert (
        np.array_equal(draws["k"], first["k"]) and "twice" in bayesid.load(tmp_path).to_arviz()["posterior"]
    )
    one = {name: values[1, 77] for name, values in draws.items()}
    squares, shapes = linalg.eigh(chain(one["k"] * np.array([1, 1, 0.5])), MASS)
    assert [one[f"frequency_{n}"] for n in (1, 2, 3)] == pytest.approx(np.sqrt(squares) / (2 * np.pi))
    ratios = one["c"] * (shapes**2).sum(axis=0) / (2 * np.sqrt(squares))
    assert [one[f"damping_ratio_{n}"] for n in (1, 2, 3)] == pytest.approx(ratios)
    assert one["twice"] == pytest.approx(4 * np.pi / np.sqrt(squares[0]))


@pytest.mark.parametrize(
    ("structure", "changes", "message"),
    [
        ({"mass": [1.0, 1.0]}, {}, "2 in the mass and 3 in the stiffness"),
        ({"mass": [1.0, 0.0, 1.0]}, {}, "not positive definite"),
        ({"mass": np.triu(MASS).tolist()}, {}, "not symmetric"),
        ({"mass": {"file": "nowhere.csv"}}, {}, "no file"),
        ({"damping": "c * abs(v1)"}, {}, "move that to forces"),
        ({"forces": {"4": "1"}}, {}, "from 1 to 3"),
        ({"forces": {"1": "a2"}}, {}, "add it to the mass"),
        ({"stiffness": {"chain": ["k"], "repeat": 51}}, {}, "from 1 to 50"),
        ({}, {"derived.energy": "k * q1^2"}, "changes in time"),
        ({}, {"derived.k": "2 * c"}, "is taken"),
    ],
)
def test_what_cannot_work_is_refused(structure, changes, message):
    with pytest.raises(bayesid.InputError, match=message):
        frame(structure, changes=changes)
