"""A recursive-descent parser for formulas. It builds SymPy trees and evaluates no text.

    sum      = product { ("+" | "-") product }
    product  = signed { ("*" | "/") signed }
    signed   = ("+" | "-") signed | atom [ ("**" | "^") signed ]
    atom     = number | name | name "[" list "]" | name "(" list ")" | "(" sum ")"
             | "lookup(" sum ", [" list "], [" list "])"
    list     = sum { "," sum }

A name is a function only before a bracket, so `gamma` and `sign` are free for use as symbols.
"""

import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce

import sympy

from bayesid.core.errors import InputError, nearest
from bayesid.model.notation.functions import CALLABLE, Process, lookup, power
from bayesid.model.notation.printing import value_of


@dataclass(frozen=True)
class FormulaLimits:
    """The largest formula that is accepted, so that no study can make SymPy or the compiler hang."""

    # Of its text, which bounds the work of parsing.
    characters: int = 4000
    # Of brackets, signs and powers, which keeps the parser within Python's limit on recursion.
    nesting: int = 40
    # Once named sub-expressions are written out, since each line of definitions can double the size.
    operations: int = 5000
    # Of the written-out tree, which SymPy walks by recursion.
    depth: int = 80
    # Of powers of powers, which a chain of squares doubles at every line.
    compound_exponent: int = 65_536


LIMITS = FormulaLimits()

MAX_WHOLE_EXPONENT = 16  # larger ones go through exp and log

NAME = re.compile(r"[^\W\d]\w*")
COMPARISON = re.compile(r"(<=?|>=?|≤|≥)")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\S")
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "²": "^2", "³": "^3"})

Scope = Mapping[str, sympy.Expr]


class element(sympy.Function):
    """A cell of a field, as x[i+1] is. Its arguments are the field's name, as an `IndexedBase`, and the subscripts."""

    @classmethod
    def _should_evalf(cls, argument: sympy.Expr) -> int:
        return -1


def constant(value: float) -> sympy.Expr:
    """A finite number as a SymPy constant.

    Small whole numbers stay exact, so that powers are products and zeros vanish.
    """
    if not math.isfinite(value):
        raise InputError("it has a part with no finite value; look for a zero divisor, a log or a root")
    whole = value == int(value) and abs(value) <= MAX_WHOLE_EXPONENT
    return sympy.Integer(int(value)) if whole else sympy.Float(value)


def parse_formula(text: str | float, scope: Scope) -> sympy.Expr:
    """A formula's text, or a number, as a SymPy expression.

    `scope` gives the meaning of each name that the formula may use.
    """
    if not isinstance(text, str):
        return constant(text)
    parser = Parser(text, scope)
    formula = parser.formula()
    parser.expect("")
    return formula


def parse_condition(text: str, scope: Scope) -> sympy.Expr:
    """Parse a comparison into a formula that is above zero where it holds."""
    sides = COMPARISON.split(text)
    if len(sides) != 3:
        raise InputError('it must be one comparison with < or >, such as "h < 0"')
    left, right = parse_formula(sides[0], scope), parse_formula(sides[2], scope)
    return right - left if sides[1][0] in "<≤" else left - right


def names_in(text: str | float) -> set[str]:
    """Every name in a formula's text, those of functions included."""
    return {token for token in _tokens(str(text)) if NAME.fullmatch(token)}


def free_names(text: str | float) -> set[str]:
    """The names in a formula or a distribution that stand for values, and so not its functions, keywords or π."""
    tokens = [*_tokens(str(text)), ""]
    names = {
        one for one, after in itertools.pairwise(tokens) if NAME.fullmatch(one) and after not in ("(", "=")
    }
    return names - {"pi", "inf"}


def _tokens(text: str) -> list[str]:
    """Split a text into numbers, names and operators. Typeset signs such as − and × become plain ones."""
    if len(text) > LIMITS.characters:
        raise InputError(
            f"the formula has {len(text):,} characters and the limit is {LIMITS.characters:,}; "
            "name parts of it in [model.define], or use [model.python]"
        )
    return _TOKEN.findall(text.translate(_TYPESET))


class Parser:
    """A cursor over one text's tokens, with a method for each rule of the grammar. `laws.py` uses it too."""

    def __init__(self, text: str, scope: Scope) -> None:
        self.tokens = _tokens(text)
        self.scope = {"pi": sympy.Float(math.pi), **scope}
        self.position = 0
        self.nesting = 0

    def peek(self, ahead: int = 0) -> str:
        """The coming token; empty at the end."""
        index = self.position + ahead
        return self.tokens[index] if index < len(self.tokens) else ""

    def take(self) -> str:
        """Consume the coming token, and give it."""
        token = self.peek()
        self.position += 1
        return token

    def accept(self, *tokens: str) -> str:
        """Consume and give the coming token if it is one of these, or else give an empty string."""
        return self.take() if self.peek() in tokens else ""

    def expect(self, token: str) -> None:
        """Consume this token, or raise an `InputError`. An empty one stands for the end of the text."""
        if self.peek() != token:
            raise self._unexpected(f"'{token}'" if token else "an operator (+ - * / ^)")
        self.take()

    def formula(self) -> sympy.Expr:
        """Parse one formula from here on, and hold it to the `LIMITS`."""
        formula = self._sum()
        operations, depth = _size(formula, {})
        if operations > LIMITS.operations or depth > LIMITS.depth:
            raise InputError(
                f"written out, the formula passes the limit of {LIMITS.operations:,} operations nested "
                f"{LIMITS.depth} deep; simplify it, or use [model.python]"
            )
        if _compound_exponent(formula) > LIMITS.compound_exponent:
            raise InputError(
                f"written out, the formula has a power beyond {LIMITS.compound_exponent:,}; "
                "look for definitions that each square the one before"
            )
        if formula.has(sympy.zoo, sympy.nan, sympy.I):
            return constant(math.nan)
        return formula

    def _unexpected(self, wanted: str) -> InputError:
        found = f"{self.peek()!r}" if self.peek() else "the end"
        after = f" after {''.join(self.tokens[: self.position])[-20:]!r}" if self.position else ""
        return InputError(
            f"expected {wanted}{after} but found {found}; "
            "a formula holds only numbers, names, + - * / ^ and functions such as sin(x)"
        )

    def _sum(self) -> sympy.Expr:
        terms = [self._product()]
        while operator := self.accept("+", "-"):
            terms.append(self._product() if operator == "+" else -self._product())
        return _apply(sympy.Add, *terms)

    def _product(self) -> sympy.Expr:
        factors = [self._signed()]
        while operator := self.accept("*", "/"):
            factor = self._signed()
            factors.append(factor if operator == "*" else _raise(factor, sympy.S.NegativeOne))
        return _apply(sympy.Mul, *factors)

    def _signed(self) -> sympy.Expr:
        self.nesting += 1
        if self.nesting > LIMITS.nesting:
            raise InputError(f"the formula is nested more than {LIMITS.nesting} deep; simplify it")
        if operator := self.accept("+", "-"):
            result = self._signed() if operator == "+" else -self._signed()
        else:
            result = self._atom()
            if self.accept("**", "^"):
                result = _raise(result, self._signed())
        self.nesting -= 1
        return result

    def _atom(self) -> sympy.Expr:
        if self.accept("("):
            inner = self._sum()
            self.expect(")")
            return inner
        if _NUMBER.fullmatch(self.peek()):
            return constant(float(self.take()))
        if not NAME.fullmatch(self.peek()):
            raise self._unexpected("a number, a name or '('")
        name = self.take()
        if self.accept("("):
            return self._call(name)
        if name not in self.scope:
            raise InputError(f"unknown symbol '{name}'; {nearest(name, self.scope)}")
        if not isinstance(meaning := self.scope[name], sympy.IndexedBase):
            return meaning
        if not self.accept("["):
            raise InputError(f"{name} is a field; name one of its cells, as in {name}[i]")
        return element(meaning, *self._list("]"))

    def _call(self, name: str) -> sympy.Expr:
        """The rest of a function's call, after its opening bracket."""
        if name not in CALLABLE:
            hint = f"to multiply, write {name}*(…)" if name in self.scope else nearest(name, CALLABLE)
            raise InputError(f"unknown function '{name}'; {hint}")
        if name == "lookup":
            return self._lookup()
        arguments = self._list(")")
        count, function = CALLABLE[name]
        if count is None and len(arguments) >= 2:
            return reduce(lambda left, right: _apply(function, left, right), arguments)
        if count != len(arguments):
            wanted = {1: "one argument", 2: "two arguments", None: "two or more arguments"}[count]
            raise InputError(f"{name}() takes {wanted}")
        return function(*arguments) if name in Process.ARGUMENTS else _apply(function, *arguments)

    def _list(self, closing: str) -> list[sympy.Expr]:
        items = [self._sum()]
        while self.accept(","):
            items.append(self._sum())
        self.expect(closing)
        return items

    def _lookup(self) -> sympy.Expr:
        """The rest of a call of `lookup`, whose knots must be rising numbers."""
        x, lists = self._sum(), []
        while self.accept(",") and self.accept("["):
            lists.append(self._list("]"))
        if not self.accept(")") or len(lists) != 2 or not len(lists[0]) == len(lists[1]) > 1:
            raise InputError("write lookup(x, [x1, x2, …], [y1, y2, …]), with a y for each of two or more x")
        knots = [float(knot) if knot.is_number else math.nan for knot in lists[0]]
        if not all(low < high for low, high in itertools.pairwise(knots)):
            raise InputError("the first list of lookup() must hold numbers that rise; sort the table")
        return _apply(lambda at, *values: lookup(at, knots, values), x, *lists[1])


def _apply(function: Callable[..., sympy.Expr], *arguments: sympy.Expr) -> sympy.Expr:
    """Apply a SymPy function to arguments.

    Numbers are folded in floating point, where 9^9^9 overflows at once and SymPy would not return.
    """
    if all(argument.is_number for argument in arguments):
        symbols = [sympy.Dummy() for _ in arguments]
        return constant(value_of(function(*symbols), dict(zip(symbols, map(float, arguments), strict=True))))
    result = function(*arguments)
    factor = result.as_coeff_Mul()[0]
    if factor.is_Rational and max(abs(factor.p), factor.q) > 2**53:  # exact ones could grow without end
        return constant(float(factor)) * result.as_coeff_Mul()[1]
    return result


def _raise(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """A power: SymPy's own for a small whole exponent, and otherwise `power`, which SymPy does not expand."""
    if exponent.is_Integer and not any(abs(inner.exp) > MAX_WHOLE_EXPONENT for inner in _whole_powers(base)):
        return _apply(lambda value: value**exponent, base)
    return _apply(power, base, exponent)


def _whole_powers(expression: sympy.Expr) -> list[sympy.Expr]:
    """The factors of a product that are powers with a number as their exponent."""
    return [factor for factor in sympy.Mul.make_args(expression) if factor.is_Pow and factor.exp.is_number]


def _compound_exponent(expression: sympy.Expr) -> int:
    """The largest product of exponents in any power of a power."""

    def exponent(part: sympy.Expr) -> int:
        is_whole_power = isinstance(part, sympy.Pow | power) and part.args[1].is_Rational
        return abs(part.args[1].p) * exponent(part.args[0]) if is_whole_power else 1

    return max(map(exponent, expression.atoms(sympy.Pow, power)), default=1)


def _size(expression: sympy.Expr, seen: dict[sympy.Expr, tuple[int, int]]) -> tuple[int, int]:
    """Operations and depth of the written-out tree, found without writing it out."""
    if expression not in seen:
        sizes = [_size(argument, seen) for argument in expression.args]
        seen[expression] = (
            max(len(sizes) - 1, bool(sizes)) + sum(operations for operations, _ in sizes),
            1 + max((depth for _, depth in sizes), default=0),
        )
    return seen[expression]
