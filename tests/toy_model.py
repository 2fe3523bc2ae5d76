"""A kind of model that bayesid does not have: [model.oscillator], whose keys name its three coefficients."""

from bayesid.model.code import Code, ModelFunction


class Oscillator(ModelFunction):
    fingerprint = "an oscillator"

    def __init__(self, table):
        self.names = table["force"], table["damping"], table["stiffness"]

    def __call__(self, t, x, p):
        force, damping, stiffness = (getattr(p, name) for name in self.names)
        return [x[1], force - damping * x[1] - stiffness * x[0]]


def load(table, folder):
    return Code(Oscillator(table))
