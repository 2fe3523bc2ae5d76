"""The terms that a model may lack: in its equations, in its sensors, and in its start.

Each prior lets its term be as large as the largest one that is there.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import sympy

from bayesid.criticism.candidates import LOCATIONS, Candidate, call_of, on_argument, plus
from bayesid.criticism.motion import Equation, Motion
from bayesid.criticism.policy import SELECTION
from bayesid.criticism.remedies import input_lags, sensor_lags, starts
from bayesid.model.notation.formula import names_in
from bayesid.model.notation.functions import Process

OFF_CENTRE = (
    0.5  # in its sds, how far from zero a variable's mean must be for its powers to be taken about that too
)
KINDS = {"sign(": "dry friction", "abs(": "quadratic friction"}

Shape = tuple[str, str]  # a term's formula without its coefficient, and the end of that coefficient's name


def terms(motion: Motion) -> list[Candidate]:
    """The candidate terms. Where there are too many, each equation and sensor keeps its likeliest."""
    places = [
        *(_in_equation(motion, equation) for equation in motion.equations),
        *(_in_sensor(motion, column) for column in motion.sensors),
        _at_the_start(motion),
    ]
    in_turn = (term for one_each in itertools.zip_longest(*places) for term in one_each if term)
    scaled = (term for term in in_turn if 0 < term.size < np.inf)  # a state that stands still gives no scale
    return list(itertools.islice(scaled, SELECTION.most_terms))


def _in_equation(motion: Motion, equation: Equation) -> Iterator[Candidate]:
    """Powers, products and friction in one equation, an offset, and its inputs' gains and lags."""
    state, inputs = equation.state, motion.inputs_in(equation.rate)
    own = [name for name, velocity in motion.velocities.items() if velocity == state] + [state]
    is_small = len(motion.states) <= SELECTION.most_variables
    variables = list(dict.fromkeys([*own, *(motion.states if is_small else motion.states_in(equation.rate))]))
    for (shape, tag), partner in _shapes(motion, own, variables, inputs):
        if size := motion.size(shape):
            name = motion.name(state, tag)
            text, sign = name if shape == "1" else f"{name}*{shape}", "+" if shape in ("1", *inputs) else "-"
            edits = [(equation.key, plus(f"{sign} {text}"))]
            if partner and equation.key[0] == "structure":  # a force between two masses acts on both
                if int(partner[1:]) > int(state[1:]):  # so the other's equation has it
                    continue
                edits.append(((*equation.key[:-1], partner[1:]), plus(f"+ {text}")))
            kind = next((words for start, words in KINDS.items() if start in shape), "a term")
            kind = "an offset" if shape == "1" else kind
            words = f"{kind}{f' {shape}' * (shape != '1')} in the equation of {state}"
            odds, is_positive = _odds(motion, shape), "friction" in kind
            yield Candidate.term(words, edits, name, equation.size / size, odds=odds, is_positive=is_positive)
    for source in inputs:
        column = motion.model.measured.get(sympy.Symbol(source))
        if column and not column.noise and not motion.model.next:
            changes = np.concatenate([np.diff(one.columns[column.column]) for one in motion.study.records])
            if not (change := float(np.sqrt(np.nanmean(np.append(changes, 0.0) ** 2)))):
                continue
            name, size = motion.name(state, source, "rate"), equation.size / change
            edit = plus(f"- {name}*({source} - delay({source}, {motion.gap:.12g}))")
            words = f"the change of {source} in the equation of {state}"
            yield Candidate.term(words, [(equation.key, edit)], name, size, kin=input_lags(motion, source))


def _odds(motion: Motion, shape: str) -> float:
    """Those against a shape above the second degree, since a record often cannot tell it from a plainer one.

    The cube of a displacement about its centre is a spring's first departure from Hooke's law, and has none.
    """
    base = shape.removesuffix("^3")
    is_spring = base != shape and base not in motion.velocities.values() and len(_centres(motion, base)) == 1
    degree = sum(int(factor.partition("^")[2] or 1) for factor in shape.split("*"))
    return SELECTION.degree_odds if degree > 2 and not is_spring else 1.0


def _shapes(
    motion: Motion, own: list[str], variables: list[str], inputs: list[str]
) -> Iterator[tuple[Shape, str]]:
    """An equation's shapes, the likeliest first. Each comes with the other state, if it is of a difference."""
    velocities, state = set(motion.velocities.values()), own[-1]
    neighbours = [
        (mine, other)
        for mine in own
        for other in variables
        if other not in own
        and (other in velocities, other in motion.velocities)
        == (mine in velocities, mine in motion.velocities)
    ] * (state in velocities)
    for x, tag, partner in [
        *((x, x, "") for x in own),
        *((f"({x} - {other})", x + other, other) for x, other in neighbours),
    ]:
        values = motion.of(x)
        if state in x.strip("()").split() and values.min() < 0 < values.max() and not motion.model.next:
            suffix = "_" + partner if partner else ""
            yield (f"sign({x.strip('()')})", "dry" + suffix), partner
            yield (f"{x}*abs({x.strip('()')})", "drag" + suffix), partner
        yield from ((shape, partner) for shape in _powers(motion, x, tag, (3, 2)))
    plain = [("1", "offset"), *((x, x) for x in (*variables, *inputs))]
    plain += [shape for x in (*variables, *inputs) if x not in own for shape in _powers(motion, x, x, (2, 3))]
    plain += [(f"{_centres(motion, own[0])[-1]}^{power}", f"{own[0]}{power}") for power in (5, 4)]
    few = [*variables[: SELECTION.most_variables], *inputs[:1]]
    plain += [shape for pair in itertools.combinations(few, 2) for shape in _products(motion, *pair)]
    yield from ((shape, "") for shape in dict.fromkeys(plain))


def _powers(motion: Motion, x: str, tag: str, exponents: tuple[int, ...]) -> Iterator[Shape]:
    return (
        (f"{base}^{exponent}", f"{tag}{exponent}") for exponent in exponents for base in _centres(motion, x)
    )


def _products(motion: Motion, a: str, b: str) -> list[Shape]:
    """Those of two variables, up to the third degree."""
    x, y = _centres(motion, a)[-1], _centres(motion, b)[-1]
    shapes = [
        (f"{a}*{b}", a + b),
        (f"{x}*{y}", a + b),
        (f"{x}^2*{y}", f"{a}2{b}"),
        (f"{x}*{y}^2", f"{a}{b}2"),
    ]
    return list(dict.fromkeys(shapes))


def _centres(motion: Motion, x: str) -> list[str]:
    """A variable as it is, and then less the value that it rests about, if that is not zero."""
    values = motion.of(x)
    if not abs(mean := float(values.mean())) > OFF_CENTRE * values.std() > 0:
        return [x]
    rest = round(mean, 1 - int(np.floor(np.log10(values.std()))))
    return [x, f"({x} {'-' if rest > 0 else '+'} {abs(rest):.12g})"]


def _in_sensor(motion: Motion, column: str) -> Iterator[Candidate]:
    """A sensor's offset, gain, curvature and lag, and its leak from an input.

    Products with a velocity shift the phase of the harmonics, as a filter before the logger does.
    """
    centre, key = motion.sensors[column], ("observe", column)
    size = max(float(motion.of(centre).std()), motion.error(column))
    shapes: list[Shape] = [("1", "offset")]
    outputs = [output.name for output in motion.model.outputs if centre.has(output)]
    for x in [*motion.states_in(centre), *outputs][: SELECTION.most_places]:
        if x not in outputs and (rate := _rate_of(motion, x)) and motion.size(rate):
            name = motion.name(column, "lag")
            words, kin = f"a short lag of '{column}' behind {x}", sensor_lags(motion, column, x)
            yield Candidate.term(
                words, [(key, plus(f"- {name}*{rate}"))], name, size / motion.size(rate), kin=kin
            )
        shapes += [(x, x), *((f"{_centres(motion, x)[-1]}^{power}", f"{x}{power}") for power in (2, 3))]
        if v := motion.velocities.get(x):
            shapes += _products(motion, x, v)
    for shape, tag in [*shapes, *((name, name) for name in motion.settings.inputs)]:
        if own := motion.size(shape):
            name = motion.name(column, tag)
            text, kind = (name, "an offset") if shape == "1" else (f"{name}*{shape}", f"a term {shape}")
            yield Candidate.term(
                f"{kind} in the sensor of '{column}'", [(key, plus(f"+ {text}"))], name, size / own
            )


def _rate_of(motion: Motion, state: str) -> str:
    """A state's rate as text, unless it has none or repeating it would make a further process."""
    text = motion.velocities.get(state) or f"({motion.settings.drift.get(state, '')})"
    return "" if text == "()" or names_in(text) & Process.ARGUMENTS.keys() else text


def _at_the_start(motion: Motion) -> Iterator[Candidate]:
    """An offset to each initial value that is neither estimated nor stationary."""
    model, given = motion.model, motion.settings.initial
    unknown, kin = set(motion.study.parameters.alone.unknown), starts(motion)
    for state in motion.states if isinstance(given, dict) else ():
        text = given.get(state, 0.0)  # type: ignore[union-attr]
        has_centre = not call_of(text)[0] or on_argument(text, LOCATIONS, str)
        if has_centre and sympy.Symbol(state) not in model.stationary and not names_in(text) & unknown:
            name = motion.name(state, "start")
            size = 1.0 if call_of(text)[0] == "lognormal" else 2 * motion.size(state)
            if size:
                edits = [(("initial", state), plus(f"+ {name}"))]
                yield Candidate.term(f"another start of {state}", edits, name, size, kin=kin)
