"""The values of compiled code, as the compiler sees them.

A `Value` is a number, a vector of lanes or a pointer that will be known only when the code runs. Its operators do
no arithmetic: each writes an instruction, and gives the value that holds the result. A `View` is an array. Anything
else, such as a Python number or a tuple of values, is known at compile time, and so costs nothing.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesid.compiler.assembly import routine


class Type(NamedTuple):
    """The type of a value: a number, `width` lanes of numbers, or a pointer to either."""

    kind: str  # as in NumPy: "f" for floats, "i" and "u" for integers with and without a sign, "b" for conditions
    bits: int
    width: int = 0
    is_pointer: bool = False

    def lanes(self, width: int) -> Type:
        return self._replace(width=width)

    @property
    def pointer(self) -> Type:
        return self._replace(is_pointer=True)

    @property
    def target(self) -> Type:
        return self._replace(is_pointer=False)

    @property
    def suffix(self) -> str:
        """Its name within that of an LLVM intrinsic."""
        return f"v{self.width}f{self.bits}" if self.width else f"f{self.bits}"

    def __str__(self) -> str:
        if self.is_pointer:
            return "ptr"
        element = f"i{self.bits}" if self.kind != "f" else "double" if self.bits == 64 else "float"
        return f"<{self.width} x {element}>" if self.width else element


FLOAT, FLOAT32, INT, INT32 = Type("f", 64), Type("f", 32), Type("i", 64), Type("i", 32)
UINT, UINT32, BYTE, BOOL = Type("u", 64), Type("u", 32), Type("u", 8), Type("b", 1)
NUMBERS = (bool, int, float, np.number, np.bool_)


class Mismatch(TypeError):
    """Two values have no type in common."""


def element_type(dtype: Any) -> Type:
    """The type of an element of a NumPy array. A boolean is stored as a byte."""
    dtype = np.dtype(dtype)
    return BYTE if dtype.kind == "b" else Type(dtype.kind, 8 * dtype.itemsize)


def type_of(x: Any) -> Type:
    if isinstance(x, Value):
        return x.type
    if not isinstance(x, NUMBERS):
        raise Mismatch(f"{x!r} is not a number")
    return BOOL if isinstance(x, bool | np.bool_) else FLOAT if isinstance(x, float | np.floating) else INT


def common_type(left: Type, right: Type) -> Type:
    """The type in which two values meet. A number that meets lanes takes their type, and others widen to 64 bits."""
    if left == right:
        return left
    if left.is_pointer or right.is_pointer or (left.width and right.width):
        raise Mismatch(f"{left!r} and {right!r} have no type in common")
    if left.width or right.width:
        return left if left.width else right
    kinds = left.kind, right.kind
    return FLOAT if "f" in kinds else UINT if UINT in (left, right) else INT


def instruction(result: Type, text: str) -> Value:
    """Write an instruction, and give the value that it makes."""
    current = routine()
    current.block.lines.append(f"{(name := current.new_name())} = {text}")
    return Value(result, name)


def literal(number: Any, element: Type) -> str:
    """A number as LLVM spells it. Floats are in hexadecimal, which loses nothing."""
    if element.kind != "f":
        whole = int(number) % 2**element.bits
        return str(whole - 2**element.bits * (element.bits > 1 and whole >= 2 ** (element.bits - 1)))
    return "0x" + struct.pack(">d", float(number if element.bits == 64 else np.float32(number))).hex()


def vector(entries: Any, element: Type) -> Value:
    """Constant lanes."""
    listed = ", ".join(f"{element} {literal(entry, element)}" for entry in entries)
    return Value(element.lanes(len(entries)), f"<{listed}>")


def cast(x: Any, wanted: Type) -> Value:
    """A number or a value as one of another type. A single number is broadcast into each of any lanes."""
    if not isinstance(x, Value):
        text = literal(x, wanted)
        return Value(wanted, f"splat ({wanted.lanes(0)} {text})" if wanted.width else text)
    have = x.type
    if have == wanted:
        return x
    if have.is_pointer or wanted.is_pointer or have.width not in (0, wanted.width):
        raise Mismatch(f"{have!r} cannot become {wanted!r}")
    if have.width != wanted.width:
        first = instruction(wanted, f"insertelement {wanted} poison, {cast(x, wanted.lanes(0))}, i32 0")
        return instruction(
            wanted, f"shufflevector {first}, {wanted} poison, {cast(0, INT32.lanes(wanted.width))}"
        )
    if wanted.kind == "b":
        return x != 0
    sign = "s" if have.kind == "i" else "u"
    if have.kind == "f":
        name = "fptosi" if wanted.kind != "f" else "fpext" if wanted.bits > have.bits else "fptrunc"
    elif wanted.kind == "f":
        name = f"{sign}itofp"
    elif wanted.bits == have.bits:
        return Value(wanted, x.name)
    else:
        name = "trunc" if wanted.bits < have.bits else "sext" if sign == "s" else "zext"
    return instruction(wanted, f"{name} {x} to {wanted}")


def together(*xs: Any, least: Type = BOOL) -> list[Value]:
    """Numbers or values in their common type, which is at least as wide as `least`."""
    common = type_of(xs[0])
    for x in xs[1:]:
        common = common_type(common, type_of(x))
    if common.kind != "f" and least != BOOL and not common.width:
        common = common_type(common, least)
    return [cast(x, common) for x in xs]


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """One of two values, without a branch."""
    if not isinstance(condition, Value):
        return together(if_true, if_false)[0 if condition else 1]
    one, other = together(if_true, if_false)
    return instruction(one.type, f"select {condition}, {one}, {other}")


def external(name: str, result: Type, *arguments: Value, flags: str = "") -> Value:
    """Call a function that is defined elsewhere: one of LLVM's intrinsics, or one that is found when code is loaded."""
    routine().module.parts[name] = f"declare {result} @{name}({', '.join(str(x.type) for x in arguments)})"
    return instruction(result, f"call {flags} {result} @{name}({', '.join(map(str, arguments))})")


def _arithmetic(on_floats: str, signed: str, unsigned: str = "", least: Type = INT) -> Callable[..., Value]:
    """An operator that is one instruction, given its names for floats and for each kind of integer."""

    def operate(left: Any, right: Any) -> Value:
        left, right = together(left, right, least=least)
        kind = left.type
        if kind.kind == "f":
            return instruction(kind, f"{on_floats} {routine().fast_math} {left}, {right.name}")
        name = signed if kind.kind == "i" else unsigned or signed
        # An index never wraps around, and LLVM needs to know that to vectorise a loop.
        never_wraps = kind == INT and name in ("add", "sub", "mul")
        return instruction(kind, f"{name}{' nsw' * never_wraps} {left}, {right.name}")

    return operate


def _comparison(name: str) -> Callable[..., Value]:
    """A comparison, which is false for a NaN unless it is `!=`."""

    def compare(left: Any, right: Any) -> Value:
        left, right = together(left, right)
        if left.type.kind == "f":
            test = f"fcmp {'u' if name == 'ne' else 'o'}{name}"
        else:
            test = f"icmp {'' if name in ('eq', 'ne') else 's' if left.type.kind == 'i' else 'u'}{name}"
        return instruction(BOOL.lanes(left.type.width), f"{test} {left}, {right.name}")

    return compare


_truncated_division = _arithmetic("", "sdiv", "udiv")


def _floor_division(left: Any, right: Any) -> Value:
    """Python's `//`, which rounds down where a processor rounds towards zero. The divisor must be positive."""
    left, divisor = together(left, right, least=INT)
    if left.type.kind == "f":
        return external(f"llvm.floor.{left.type.suffix}", left.type, left / divisor)
    if isinstance(right, int) and right.bit_count() == 1:
        return left >> (right.bit_length() - 1)
    quotient = _truncated_division(left, divisor)
    return quotient - (quotient * divisor > left)


def _remainder(left: Any, right: Any) -> Value:
    return left - _floor_division(left, right) * right


def _power(base: Any, exponent: Any) -> Value:
    if isinstance(exponent, int) and exponent > 0:
        return math.prod([base] * (exponent - 1), start=base)
    base, exponent = together(base, exponent, least=FLOAT)
    return external(f"llvm.pow.{base.type.suffix}", base.type, base, exponent)


def _both_ways(operate: Callable[..., Value]) -> tuple[Callable[..., Value], Callable[..., Value]]:
    return operate, lambda right, left: operate(left, right)


class Value:
    """A typed register or constant of LLVM's. As a string it is an operand, with its type."""

    __slots__ = ("name", "type")
    __array_ufunc__ = None  # so that a NumPy number leaves an operator to this class

    def __init__(self, kind: Type, name: str) -> None:
        self.type, self.name = kind, name

    def __repr__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError(
            "this value is not known at compile time; mark the function that tests it as @inlined"
        )

    __add__, __radd__ = _both_ways(_arithmetic("fadd", "add"))
    __sub__, __rsub__ = _both_ways(_arithmetic("fsub", "sub"))
    __mul__, __rmul__ = _both_ways(_arithmetic("fmul", "mul"))
    __truediv__, __rtruediv__ = _both_ways(_arithmetic("fdiv", "", least=FLOAT))
    __floordiv__, __rfloordiv__ = _both_ways(_floor_division)
    __mod__, __rmod__ = _both_ways(_remainder)
    __pow__, __rpow__ = _both_ways(_power)
    __and__, __rand__ = _both_ways(_arithmetic("", "and", least=BOOL))
    __or__, __ror__ = _both_ways(_arithmetic("", "or", least=BOOL))
    __xor__, __rxor__ = _both_ways(_arithmetic("", "xor", least=BOOL))
    __lshift__, __rlshift__ = _both_ways(_arithmetic("", "shl"))
    __rshift__, __rrshift__ = _both_ways(_arithmetic("", "ashr", "lshr"))
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("lt", "le", "gt", "ge"))
    __eq__: Any = _comparison("eq")
    __ne__: Any = _comparison("ne")

    def __neg__(self) -> Value:
        return instruction(self.type, f"fneg {self}") if self.type.kind == "f" else 0 - self

    def __invert__(self) -> Value:
        return self ^ cast(-1, self.type)

    # A pointer reads and writes like a flat array. Bounds are not checked.

    def at(self, index: Any) -> Value:
        """The pointer that lies so many elements further on."""
        if isinstance(index, int) and not index:
            return self
        return instruction(
            self.type, f"getelementptr inbounds {self.type.target}, {self}, {cast(index, INT)}"
        )

    def __getitem__(self, index: Any) -> Value:
        kind = self.type.target
        return instruction(kind, f"load {kind}, {self.at(index)}, align {kind.bits // 8}")

    def __setitem__(self, index: Any, x: Any) -> None:
        kind = self.type.target
        line = f"store {cast(x, kind)}, {self.at(index)}, align {kind.bits // 8}"
        routine().block.lines.append(line)

    def pointing_to(self, kind: Type) -> Value:
        """The same address, as a pointer to another type."""
        return Value(kind.pointer, self.name)


def on_the_stack(kind: Type, size: int) -> Value:
    """A pointer to room for so many values, which LLVM turns into registers where it can."""
    current = routine()
    current.entry.lines.append(f"{(name := current.new_name())} = alloca [{max(size, 1)} x {kind}], align 64")
    return Value(kind.pointer, name)


class View(NamedTuple):
    """A C-contiguous array. Its last index may be a slice without a step, and only a constant may be negative."""

    data: Value
    shape: tuple[Any, ...]

    def part(self, index: Any) -> View:
        """The view that an index selects. It has no axes if that is a single element."""
        flat, shape = 0, list(self.shape)
        for one in index if isinstance(index, tuple) else (index,):
            if isinstance(one, slice):
                start = 0 if one.start is None else one.start
                stop = shape[0] if one.stop is None else select(one.stop < shape[0], one.stop, shape[0])
                first = math.prod(shape[1:], start=flat * shape[0] + start)
                return View(self.data.at(first), (stop - start, *shape[1:]))
            length = shape.pop(0)
            flat = flat * length + (one + length if isinstance(one, int) and one < 0 else one)
        return View(self.data.at(math.prod(shape, start=flat)), tuple(shape))


def data_of(x: Any) -> Any:
    """An array as the pointer to its first element. Anything else passes through."""
    return x.data if isinstance(x, View) else x


def constant_array(array: np.ndarray) -> View:
    """A NumPy array as a table in the module."""
    element, parts = element_type(array.dtype), routine().module.parts
    if (name := f"@table{id(array)}") not in parts:
        entries = ", ".join(f"{element} {literal(entry, element)}" for entry in array.flat)
        parts[name] = f"{name} = private constant [{array.size} x {element}] [{entries}]"
    return View(Value(element.pointer, name), array.shape)
