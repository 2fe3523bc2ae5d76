"""Turns expressions into short lines of arithmetic, each in the outermost loop that can hold it.

A kernel has three loops, and so a value has one of three levels: it is constant over a call, the
same for all members in a step, or a member's own. Only the last kind is costly, so a sum is
regrouped to have the fewest such operations. Euler's step for a Duffing oscillator,

    v + h (f − c v − k1 u − k3 u³) / m      becomes      s0 + c1 v + u (c2 + c3 u²),

which is four multiply-adds. A sub-expression that recurs is computed once.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from enum import IntEnum

import sympy

from bayesid.model.notation.printing import to_source

Terms = dict[sympy.Expr, sympy.Expr]  # a member's part of each term: its coefficient, shared by all members


class Level(IntEnum):
    """The loop in which a value changes, from the outermost inwards."""

    CALL = 0
    STEP = 1
    MEMBER = 2
    DIRECTION = 3  # a directional derivative, in forward-mode differentiation


class Program:
    """Straight-line code in single-assignment form, built up from SymPy expressions.

    `declare` the inputs with their levels, `compute` each result, and then take the `source` of each level. A
    line's name begins with c, s, m or g, for its level.
    """

    def __init__(self) -> None:
        self.lines: dict[sympy.Symbol, sympy.Expr] = {}
        self._levels: dict[sympy.Expr, Level] = {}
        self._depths: dict[sympy.Expr, int] = {}
        self._names: dict[sympy.Expr, sympy.Symbol] = {}

    def declare(self, prefix: str, count: int, level: Level) -> list[sympy.Symbol]:
        """New input symbols, numbered from zero after the prefix, that change at the given level."""
        symbols = [sympy.Symbol(f"{prefix}{index}") for index in range(count)]
        self._levels.update(dict.fromkeys(symbols, level))
        return symbols

    def level(self, expression: sympy.Expr) -> Level:
        """The innermost level of any symbol in an expression. A symbol that is not declared is constant."""
        if expression not in self._levels:
            self._levels[expression] = max(map(self.level, expression.args), default=Level.CALL)
        return self._levels[expression]

    def compute(self, expression: sympy.Expr) -> sympy.Expr:
        """Add the lines that an expression needs, and return the symbol or number that holds it."""
        if expression.is_Atom:
            return expression
        if self.level(expression) < Level.MEMBER:
            return self._line(expression)
        if expression.is_Add or expression.is_Mul:
            return self._sum(self._terms(expression))
        if expression.is_Pow and expression.exp.is_Integer:
            return self._whole_power(self.compute(expression.base), int(expression.exp))
        return self._line(expression.func(*map(self.compute, expression.args)))

    def source(self, level: Level, results: Iterable[sympy.Expr] | None = None) -> list[str]:
        """The assignments of one level, as lines of Python. Given `results`, only the lines that they need."""
        needed = self.lines.keys() if results is None else self._needed_by(results)
        return [
            f"{name} = {to_source(self._ordered(line))}"
            for name, line in self.lines.items()
            if self.level(name) == level and name in needed
        ]

    def _needed_by(self, results: Iterable[sympy.Expr]) -> set[sympy.Symbol]:
        """The symbols on which the results depend, by a backward pass as in dead-code elimination."""
        needed = {symbol for result in results for symbol in result.free_symbols}
        for name, line in reversed(self.lines.items()):
            needed |= line.free_symbols if name in needed else set()
        return needed

    def shared_with_members(
        self, results: Iterable[sympy.Expr], outermost: Level = Level.STEP
    ) -> list[sympy.Symbol]:
        """The values that the members' loop reads from outer loops, from the level `outermost` inwards."""
        readers = [line for name, line in self.lines.items() if self.level(name) == Level.MEMBER]
        read = {symbol for line in (*readers, *results) for symbol in line.free_symbols}
        return sorted((symbol for symbol in read if outermost <= self.level(symbol) <= Level.STEP), key=str)

    def absorb_factor(self, symbol: sympy.Symbol, results: Iterable[sympy.Expr]) -> sympy.Expr:
        """Let an input stand for its product with a constant, if it is used in no other way. Returns that constant."""
        terms = (term for line in (*self.lines.values(), *results) for term in sympy.Add.make_args(line))
        uses = {term for term in terms if term.has(symbol)}
        if len(uses) != 1 or self.level(factor := next(iter(uses)) / symbol) > Level.CALL:
            return sympy.S.One
        for name, line in self.lines.items():
            if line.has(symbol):
                self.lines[name] = sympy.Add(
                    *(symbol if term in uses else term for term in sympy.Add.make_args(line))
                )
        return factor

    def differentiate(
        self, seeds: Mapping[sympy.Symbol, sympy.Expr], at_zero: Iterable[sympy.Symbol], lines: int
    ) -> dict[sympy.Expr, sympy.Expr]:
        """Forward differentiation of the first `lines`: each value's gradient, given those of the inputs."""
        gradients, zeros = dict(seeds), dict.fromkeys(at_zero, sympy.S.Zero)
        for name, line in list(self.lines.items())[:lines]:
            inputs = sorted(line.free_symbols & gradients.keys(), key=str)
            partials = [(self.compute(line.diff(symbol).xreplace(zeros)), symbol) for symbol in inputs]
            gradient = sympy.Add(*(partial * gradients[symbol] for partial, symbol in partials))
            if gradient != 0:
                gradients[name] = self._line(gradient)
        return gradients

    def _line(self, expression: sympy.Expr) -> sympy.Expr:
        """The symbol that holds an expression, in a new line unless an earlier one has the same."""
        if expression.is_Atom:
            return expression
        if expression not in self._names:
            level = self.level(expression)
            name = sympy.Symbol(f"{'csmg'[level]}{len(self.lines)}")
            self.lines[name], self._names[expression], self._levels[name] = expression, name, level
            self._depths[name] = self._depth(expression) + 1 if level == Level.MEMBER else 0
        return self._names[expression]

    def _depth(self, expression: sympy.Expr) -> int:
        """The longest chain of members' operations that an expression must wait for."""
        return max((self._depths.get(symbol, 0) for symbol in expression.free_symbols), default=0)

    def _ordered(self, line: sympy.Expr) -> sympy.Expr:
        """A line with its terms in the order in which to add them.

        A sum starts with a plain value and ends with its latest, for a short chain of multiply-adds.
        """
        if not line.is_Add:
            return line
        terms = sorted(line.args, key=lambda term: (term.is_Mul, self._depth(term)))
        return sympy.Add(*terms, evaluate=False)

    def _terms(self, expression: sympy.Expr) -> Terms:
        """Multiply shared factors into sums, and gather like terms. Members' own products stay whole."""
        terms: Terms = {}
        for term in sympy.Add.make_args(expression):
            factors = sympy.Mul.make_args(term)
            own = sympy.Mul(*(factor for factor in factors if self.level(factor) == Level.MEMBER))
            shared = sympy.Mul(*(factor for factor in factors if self.level(factor) < Level.MEMBER))
            for part, coefficient in self._terms(own).items() if own.is_Add else [(own, sympy.S.One)]:
                terms[part] = terms.get(part, sympy.S.Zero) + shared * coefficient
        return terms

    def _sum(self, terms: Terms) -> sympy.Expr:
        """Add the lines for a sum of terms, with few operations for each member, and return its symbol."""
        terms, summands = dict(terms), []
        while (factor := _commonest_factor(terms)) is not None:  # Horner's rule, in several variables
            inner = {part / factor: terms.pop(part) for part in list(terms) if factor in _factors(part)}
            summands.append(self.compute(factor) * self._sum(inner))
        alike: dict[
            sympy.Expr, list[sympy.Expr]
        ] = {}  # a x + a y is a (x + y), and sums have pipes of their own
        for part, coefficient in terms.items():
            is_shared = part.is_Symbol and coefficient not in (1, -1)
            alike.setdefault(coefficient if is_shared else part, []).append(part)
        for parts in alike.values():
            coefficient, part = terms[parts[0]], self._line(sympy.Add(*parts)) if parts[1:] else parts[0]
            values = [self._line(coefficient), *map(self.compute, sympy.Mul.make_args(part))]
            *early, latest = sorted(values, key=self._depth)
            summands.append(self._line(sympy.Mul(*early)) * latest)
        return self._line(sympy.Add(*summands))

    def _whole_power(self, base: sympy.Expr, exponent: int) -> sympy.Expr:
        """Add the lines for an integer power, by repeated squaring."""
        if exponent < 0:
            return self._line(1 / self._whole_power(base, -exponent))
        if exponent == 1:
            return base
        if exponent % 2:
            return self._line(self._whole_power(base, exponent - 1) * base)
        return self._line(self._whole_power(base, exponent // 2) ** 2)


def _factors(part: sympy.Expr) -> list[sympy.Expr]:
    """The bases of a product's positive integer powers."""
    powers = (factor.as_base_exp() for factor in sympy.Mul.make_args(part) if factor != 1)
    return [base for base, exponent in powers if exponent.is_Integer and exponent > 0]


def _commonest_factor(terms: Terms) -> sympy.Expr | None:
    """The factor that most terms have, or None if no two have one in common."""
    counts = Counter(factor for part in terms for factor in _factors(part)).most_common(1)
    return counts[0][0] if counts and counts[0][1] > 1 else None
