"""A study's equations as MathML, which browsers typeset with no script, font or network."""

import math
import re
from html import escape

import sympy
from sympy.printing.mathml import MathMLPresentationPrinter

from bayesid.core.settings import (
    EventColumn,
    EventSettings,
    Formula,
    MeasuredInput,
    ModelSettings,
    StructureSettings,
    UnknownSettings,
)
from bayesid.model.indices import split_key
from bayesid.model.matrices import FORMS, terms_of
from bayesid.model.notation import functions as own
from bayesid.model.notation.formula import NAME, element, names_in
from bayesid.model.notation.laws import Law, parse_law_or_formula
from bayesid.model.structure import freedoms


class _Printer(MathMLPresentationPrinter):
    """SymPy's MathML printer, with numbers to six digits and powers of ten written out."""

    def _print_Float(self, number: sympy.Expr) -> object:
        mantissa, _, exponent = f"{float(number):.6g}".partition("e")
        row = self.dom.createElement("mrow")
        row.appendChild(self._element("mn", mantissa))
        if exponent:
            power = self.dom.createElement("msup")
            for text in ("10", str(int(exponent))):
                power.appendChild(self._element("mn", text))
            row.appendChild(self._element("mo", "×"))
            row.appendChild(power)
        return row

    def _element(self, tag: str, text: str) -> object:
        element = self.dom.createElement(tag)
        element.appendChild(self.dom.createTextNode(text))
        return element


def _expression(expression: sympy.Expr) -> str:
    """A SymPy expression as MathML, with the usual symbols for the notation's own functions."""
    while calls := expression.atoms(own.Process):
        expression = expression.xreplace({one: sympy.Function(one.name)(*one.arguments) for one in calls})
    usual = {
        element: lambda base, *subscripts: base[subscripts],
        own.fabs: sympy.Abs,
        own.power: sympy.Pow,
        own.maximum: sympy.Function("max"),
        own.minimum: sympy.Function("min"),
    }
    for ours, theirs in usual.items():
        expression = expression.replace(ours, theirs)
    markup = _Printer().doprint(expression).replace("<mo>&InvisibleTimes;</mo>", '<mspace width="0.17em"/>')
    return f"<mrow>{markup.replace('<mo>-</mo>', '<mo>−</mo>')}</mrow>"


def _formula(text: Formula) -> str:
    """A formula or a distribution as MathML, as the user wrote it, with named parts left as names."""
    if {"lookup", "mod"} & names_in(text):  # these would be shown as what they expand into
        return f"<mrow><mtext>{escape(str(text))}</mtext></mrow>"
    fields = {name: sympy.IndexedBase(name) for name in re.findall(rf"({NAME.pattern})\s*\[", str(text))}
    meaning = parse_law_or_formula(text, {name: sympy.Symbol(name) for name in names_in(text)} | fields)
    if not isinstance(meaning, Law):
        return _expression(meaning)
    parts = [_expression(argument) for argument in meaning.arguments]
    bounds = {"lower": meaning.lower, "upper": meaning.upper}
    parts += [f"<mtext>{key} = {bound:g}</mtext>" for key, bound in bounds.items() if math.isfinite(bound)]
    law = _call(meaning.name, parts)
    return _call("censored", [law, *map(_expression, meaning.censored)]) if meaning.censored else law


def _call(name: str, parts: list[str]) -> str:
    return f"<mtext>{name}</mtext><mrow><mo>(</mo>{'<mo>,</mo>'.join(parts)}<mo>)</mo></mrow>"


def _name(name: str) -> str:
    return _formula(name) if split_key(name)[1] else _expression(sympy.Symbol(name))


def _statement(left: str, text: Formula) -> str:
    """`left = formula`, or `left ∼ distribution`."""
    right = _formula(text)
    return f"{left}<mo>{'∼' if right.startswith('<mtext>') else '='}</mo>{right}"


def _dynamics(model: ModelSettings) -> list[str]:
    """A line for each state: its SDE in Itô's differentials, or its map. Any Python code is described in words."""

    def bracketed(text: Formula) -> str:
        plain = NAME.fullmatch(str(text)) or not isinstance(text, str)
        return _formula(text) if plain else f"<mrow><mo>(</mo>{_formula(text)}<mo>)</mo></mrow>"

    d, space, lines = '<mi mathvariant="normal">d</mi>', '<mspace width="0.25em"/>', []
    for state, drift in model.drift.items():
        noise = model.diffusion.get(state, {})
        terms = [f"{bracketed(drift)}{space}{d}<mi>t</mi>"]
        for source, strength in (noise if isinstance(noise, dict) else {state: noise}).items():
            terms.append(
                f"{bracketed(strength)}{space}{d}<msub><mi>W</mi><mtext>{escape(source)}</mtext></msub>"
            )
        lines.append(f"{d}{_name(state)}<mo>=</mo>{'<mo>+</mo>'.join(terms)}")
    lines += [_statement(f"<msup>{_name(x)}<mo>′</mo></msup>", text) for x, text in model.next.items()]
    return [*lines, *(f"<mtext>{escape(sentence)}</mtext>" for sentence in model.describe_code())]


def _occasion(event: EventSettings) -> str:
    """When an event happens, in words."""
    if isinstance(event.at, EventColumn):
        return f"at each row with a number in {event.at.column}"
    times = ", ".join(map(str, event.at)) if isinstance(event.at, list) else event.at
    return f"when {event.when}" if event.when else "after each row" if times == "rows" else f"at t = {times}"


def _input(name: str, source: Formula | MeasuredInput) -> str:
    """A line for an input or a definition: its formula, or its column and how that is interpolated."""
    if not isinstance(source, MeasuredInput):
        return _statement(_name(name), source)
    between = "held since the row before" if source.between == "since" else f"{source.between} between rows"
    line = f"{_name(name)}<mo>=</mo><mtext>the column {escape(source.column)}, {between}</mtext>"
    return f"{line}<mtext>, less errors of sd&nbsp;</mtext>{_formula(source.noise)}" if source.noise else line


def _events_and_bounds(model: ModelSettings) -> list[str]:
    """A line for each event, with what it sets, and for each bounded state."""
    lines = []
    for event in model.events:
        changes = "<mo>,</mo>".join(
            f"{_name(name)}<mo>←</mo>{_formula(text)}" for name, text in event.set.items()
        )
        lines.append(f"<mtext>{escape(_occasion(event))}:&nbsp;</mtext>{changes}")
    for name, ends in model.bounds.items():
        low, high = ("" if str(end).strip(" +-") == "inf" else _formula(end) for end in ends)
        lines.append("<mo>≤</mo>".join(filter(None, (low, _name(name), high))))
    return lines


def _parameter(name: str, entry: Formula | UnknownSettings) -> str:
    """A line for a parameter: its value or its prior, and whether it is optional or each record's own."""
    if not isinstance(entry, UnknownSettings):
        return _statement(_name(name), entry)
    remark = "in each record" if entry.each else "or zero, at even odds"
    return f"{_statement(_name(name), entry.each or entry.optional or '')}<mtext>,&nbsp;{remark}</mtext>"


def _structure(structure: StructureSettings) -> list[str]:
    """The lines of a structure's equation of motion, M a + C v + K q = f.

    Each matrix is given by its form and the names in it, since its numbers stand in the study below.
    """
    size, times = freedoms(structure), '<mspace width="0.17em"/>'
    terms = (f"<mi>{matrix}</mi>{times}<mi>{vector}</mi>" for matrix, vector in ("Ma", "Cv", "Kq"))
    lines = [
        f"{'<mo>+</mo>'.join(terms)}<mo>=</mo><mi>f</mi><mtext>,&nbsp;with {size} degrees of freedom</mtext>"
    ]
    for letter, key in zip("MCK", ("mass", "damping", "stiffness"), strict=True):
        parts = []
        for term in terms_of(getattr(structure, key)):
            entries = term.chain or term.diagonal or [entry for row in term.matrix or () for entry in row]
            used = dict.fromkeys(
                name for entry in entries if isinstance(entry, str) for name in sorted(names_in(entry))
            )
            form = str(term.of or "") or next((form for form in FORMS if getattr(term, form)), "identity")
            factor = f"{_formula(term.times)}<mo>×</mo>" * (term.times != 1)
            parts.append(factor + (_call(form, [*map(_name, used)]) if used else f"<mtext>{form}</mtext>"))
        lines.append(f"<mi>{letter}</mi><mo>=</mo>{'<mo>+</mo>'.join(parts)}")
    lines += [_statement(_name(f"f{number}"), text) for number, text in structure.forces.items()]
    if structure.ground:
        lines.append(_statement("<mtext>the ground's acceleration</mtext>", structure.ground))
    return lines


def typeset(
    model: ModelSettings, parameters: dict[str, Formula | UnknownSettings], derived: dict[str, Formula]
) -> dict[str, list[str]]:
    """A study's equations, grouped under headings, with one <math> element for each statement."""
    inputs = [_input(name, source) for name, source in {**model.define, **model.inputs}.items()]
    groups = {
        "Dynamics": [*(_structure(model.structure) if model.structure else []), *_dynamics(model), *inputs],
        "Events and bounds": _events_and_bounds(model),
        "At the start": [f"<mtext>{model.initial}</mtext>"]
        if isinstance(model.initial, str)
        else [_statement(_name(name), text) for name, text in model.initial.items()],
        "Measured": [
            _statement(f"<mtext>{escape(column)}</mtext>", text) for column, text in model.observe.items()
        ],
        "Parameters": [_parameter(name, entry) for name, entry in parameters.items()],
        "Derived": [_statement(_name(name), text) for name, text in derived.items()],
    }
    return {
        title: [f'<math displaystyle="true">{line}</math>' for line in lines]
        for title, lines in groups.items()
        if lines
    }
