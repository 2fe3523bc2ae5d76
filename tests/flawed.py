"""Studies whose records were simulated, without bayesid, from systems that have something which the study lacks.

Each function takes a random generator and the strength of the flaw. At zero the study is exactly right.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.integrate import solve_ivp

import bayesid


class System(NamedTuple):
    study: bayesid.Study
    truth: dict
    lacks: list  # patterns that the right suggestion matches


def system(model, parameters, columns, lacks):
    """`parameters` has the true value and the prior of each."""
    priors = {name: prior for name, (_, prior) in parameters.items()}
    study = bayesid.Study({"model": model, "parameters": priors, "data": {"time": "t"}}, data=columns)
    return System(study, {name: value for name, (value, _) in parameters.items()}, lacks)


def solved(rates, start, time):
    return solve_ivp(rates, time[[0, -1]], start, t_eval=time, rtol=1e-9, atol=1e-11).y


def under_held_input(rates, start, time, inputs, steps=20):
    """The states at each time, by the midpoint rule, with each input held until the next."""
    path, dt = [np.array(start, float)], (time[1] - time[0]) / steps
    for value in inputs[:-1]:
        x = path[-1]
        for _ in range(steps):
            x = x + dt * rates(x + dt / 2 * rates(x, value), value)
        path.append(x)
    return np.transpose(path)


def oven(random, flaw=1.0):
    """A heater, whose losses grow faster than its temperature."""
    time, power = np.arange(600) * 5.0, np.repeat(random.uniform(0, 100, 12), 50)
    (rise,) = under_held_input(lambda x, p: 0.02 * p - 0.01 * x - flaw * 1e-5 * x**2, [0], time, power)
    model = {
        "drift": {"rise": "gain*power - loss*rise"},
        "inputs": {"power": {"column": "watts", "between": "hold"}},
        "initial": {"rise": 0},
        "observe": {"reading": "normal(rise, noise)"},
    }
    parameters = {
        "gain": (0.02, "lognormal(-4, 1)"),
        "loss": (0.01, "lognormal(-4, 1)"),
        "noise": (0.5, "lognormal(0, 1)"),
    }
    columns = {"t": time, "watts": power, "reading": random.normal(rise, 0.5)}
    return system(model, parameters, columns, [r"rise\^2"])


def herds(random, flaw=1.0):
    """Prey and predators, where the prey crowd each other."""
    time = np.arange(120) / 4

    def rates(t, x):
        return [(0.6 - 0.03 * x[1] - flaw * 0.001 * x[0]) * x[0], (0.025 * x[0] - 0.8) * x[1]]

    prey, hunters = solved(rates, [30, 5], time) * random.lognormal(0, 0.1, (2, 120))
    model = {
        "drift": {"x": "(birth - catch*y)*x", "y": "(feed*x - death)*y"},
        "initial": {"x": 30, "y": 5},
        "observe": {"prey": "lognormal(log(x), noise)", "hunters": "lognormal(log(y), noise)"},
    }
    parameters = {
        "birth": (0.6, "lognormal(-0.5, 0.3)"),
        "catch": (0.03, "lognormal(-3.5, 0.3)"),
        "feed": (0.025, "lognormal(-3.5, 0.3)"),
        "death": (0.8, "lognormal(-0.3, 0.3)"),
        "noise": (0.1, "lognormal(-2, 1)"),
    }
    columns = {"t": time, "prey": prey, "hunters": hunters}
    return system(model, parameters, columns, [r"x\^2 in the equation of x"])


def storeys(random, flaw=1.0):
    """A shaken frame of two storeys, with a spring between them that hardens."""
    time = np.arange(600) / 20

    def rates(t, x):
        q1, q2, v1, v2 = x
        between = 60 * (q2 - q1) + flaw * 200 * (q2 - q1) ** 3
        ground = 2 * np.sin(4.1 * t) + 2 * np.sin(11.3 * t)
        return [v1, v2, between - 100 * q1 - 0.6 * v1 - ground, -between - 0.6 * v2 - ground]

    low, high = random.normal(solved(rates, np.zeros(4), time)[:2], 0.002)
    structure = {"mass": [1, 1], "stiffness": {"chain": ["k1", "k2"]}, "damping": "c"}
    model = {
        "structure": {**structure, "ground": "2*sin(4.1*t) + 2*sin(11.3*t)"},
        "observe": {"low": "normal(q1, noise)", "high": "normal(q2, noise)"},
    }
    parameters = {
        "k1": (100, "lognormal(4.5, 0.3)"),
        "k2": (60, "lognormal(4, 0.3)"),
        "c": (0.6, "lognormal(-0.5, 0.5)"),
        "noise": (0.002, "lognormal(-6, 1)"),
    }
    return system(model, parameters, {"t": time, "low": low, "high": high}, [r"\(q2 - q1\)\^3"])


def stock(random, flaw=1.0):
    """A yearly map with random recruitment, surveyed by a gauge whose zero wanders."""
    level = signal.lfilter([1], [1, -0.6], random.normal(0, 0.3, 500))
    survey = random.normal(level, 0.1) + flaw * np.cumsum(random.normal(0, 0.06, 500))
    model = {
        "dt": 1,
        "next": {"x": "normal(kept*x, scatter)"},
        "initial": {"x": "normal(0, 0.3)"},
        "observe": {"survey": "normal(x, 0.1)"},
    }
    parameters = {"kept": (0.6, "uniform(0, 1)"), "scatter": (0.3, "lognormal(-1, 1)")}
    return system(model, parameters, {"t": np.arange(500.0), "survey": survey}, ["drifting|coloured"])


def pipe(random, flaw=1.0):
    """A mixing tank, whose feed takes some time to come through a pipe."""
    time = np.arange(400) / 2
    phases, frequencies = random.uniform(0, 7, 6), np.array([0.05, 0.11, 0.19, 0.31, 0.47, 0.83])

    def feed(t):
        return 1 + np.sin(np.multiply.outer(np.maximum(t, 0), frequencies) + phases).sum(axis=-1) / 4

    (tank,) = solved(lambda t, x: 0.2 * (0.9 * feed(t - flaw * 1.7) - x), [1], time)
    model = {
        "drift": {"x": "flow*(share*feed - x)"},
        "inputs": {"feed": {"column": "inlet"}},
        "initial": {"x": 1},
        "observe": {"outlet": "normal(x, 0.01)"},
    }
    parameters = {"flow": (0.2, "lognormal(-1.5, 1)"), "share": (0.9, "normal(1, 0.3)")}
    columns = {"t": time, "inlet": feed(time), "outlet": random.normal(tank, 0.01)}
    return system(model, parameters, columns, ["a delay"])


def motor(random, flaw=1.0):
    """A motor that lacks two things: a fan's drag, and a hum in its tachometer."""
    time, volts = np.arange(1000) / 200, np.repeat(random.uniform(-12, 12, 20), 50)
    (speed,) = under_held_input(lambda w, u: 60 * u - 5 * w - flaw * 0.01 * w * abs(w), [0], time, volts)
    reading = random.normal(speed, 0.8) + flaw * np.sin(2 * np.pi * 31 * time + 1)
    model = {
        "drift": {"w": "torque*u - drag*w"},
        "inputs": {"u": {"column": "volts", "between": "hold"}},
        "initial": {"w": 0},
        "observe": {"speed": "normal(w, noise)"},
    }
    parameters = {
        "torque": (60, "lognormal(4, 1)"),
        "drag": (5, "lognormal(1.5, 1)"),
        "noise": (0.8, "lognormal(0, 1)"),
    }
    columns = {"t": time, "volts": volts, "speed": reading}
    return system(model, parameters, columns, ["quadratic friction", "periodic error"])


def dose(random, flaw=1.0):
    """A drug that also spreads into a second compartment, which nobody measures."""
    time = np.arange(100) / 4

    def rates(t, x):
        return [-0.3 * x[0] - flaw * 0.5 * (x[0] - x[1]), 0.25 * (x[0] - x[1])]

    blood = solved(rates, [10, 10], time)[0]
    model = {
        "drift": {"x": "-clearance*x"},
        "initial": {"x": 10},
        "observe": {"blood": "normal(x, noise)"},
    }
    parameters = {"clearance": (0.3, "lognormal(-1, 1)"), "noise": (0.02, "lognormal(-3, 1)")}
    return system(model, parameters, {"t": time, "blood": random.normal(blood, 0.02)}, ["hidden state"])


def outbreak(random, flaw=1.0):
    """Counts of the sick, which scatter more than Poisson's law allows."""
    time = np.arange(80.0)

    def rates(t, x):
        return [-0.3 * x[0] * x[1] / 5000, 0.3 * x[0] * x[1] / 5000 - 0.12 * x[1]]

    sick = solved(rates, [4990, 10], time)[1]
    counted = random.poisson(0.2 * sick * (random.gamma(20 / flaw, flaw / 20, 80) if flaw else 1))
    model = {
        "drift": {"S": "-spread*S*I/5000", "I": "spread*S*I/5000 - healing*I"},
        "initial": {"S": 4990, "I": 10},
        "observe": {"cases": "poisson(0.2*I)"},
    }
    parameters = {"spread": (0.3, "lognormal(-1, 0.5)"), "healing": (0.12, "lognormal(-2, 0.5)")}
    return system(model, parameters, {"t": time, "cases": counted}, ["more scatter"])


def buoy(random, flaw=1.0):
    """A hardening oscillator under a random force, whose sensor has an offset."""
    time, dt, (u, v), path = np.arange(500) / 5, 0.002, (1.0, 0.0), []
    for kicks in random.normal(0, 0.3 * dt**0.5, (500, 100)):
        path.append(u)
        for kick in kicks:
            u += dt / 2 * v
            v += dt * (-0.2 * v - 2 * u - u**3) + kick
            u += dt / 2 * v
    model = {
        "drift": {"u": "v", "v": "-c*v - k*u - k3*u^3"},
        "diffusion": {"v": "s"},
        "initial": {"u": 1, "v": 0},
        "observe": {"height": "normal(u, 0.03)"},
    }
    parameters = {
        "c": (0.2, "lognormal(-1.5, 1)"),
        "k": (2, "lognormal(0.5, 0.5)"),
        "k3": (1, "lognormal(0, 1)"),
        "s": (0.3, "lognormal(-1, 1)"),
    }
    columns = {"t": time, "height": random.normal(path, 0.03) + flaw * 0.2}
    return system(model, parameters, columns, ["offset"])


def slider(random, flaw=1.0):
    """A driven mass on a spring that lacks two things: dry friction, and a wandering zero in its gauge."""
    time, force = np.arange(1500) / 20, np.repeat(random.normal(0, 4, 150), 10)

    def rates(x, f):
        return np.array([x[1], f - 9 * x[0] - 0.6 * x[1] - flaw * 0.4 * np.tanh(x[1] / 0.01)])

    place = under_held_input(rates, [0, 0], time, force)[0] + flaw * np.cumsum(random.normal(0, 0.006, 1500))
    model = {
        "drift": {"u": "v", "v": "f - k*u - c*v"},
        "inputs": {"f": {"column": "force", "between": "hold"}},
        "initial": {"u": 0, "v": 0},
        "observe": {"gauge": "normal(u, noise)"},
    }
    parameters = {
        "k": (9, "lognormal(2, 0.5)"),
        "c": (0.6, "lognormal(-0.5, 0.7)"),
        "noise": (0.05, "lognormal(-3, 1)"),
    }
    columns = {"t": time, "force": force, "gauge": random.normal(place, 0.05)}
    return system(model, parameters, columns, ["dry friction", "drifting|coloured errors"])


SYSTEMS = [oven, herds, storeys, stock, pipe, motor, dose, outbreak, buoy]
