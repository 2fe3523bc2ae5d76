"""Calls from Python into compiled code.

A function is compiled for each *form* of its arguments: how their tuples nest, each array's element type and number
of axes, and which numbers are floats. The machine code takes Python's own tuple of arguments, and unpacks it through
the stable C API, which is many times quicker than ctypes would be. If the arguments have another form it hands them
back, and the next form is tried.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesid.compiler import machine
from bayesid.compiler.assembly import Module, routine, writing
from bayesid.compiler.cache import address_of
from bayesid.compiler.frontend import Function
from bayesid.compiler.joins import Join, over_leaves
from bayesid.compiler.values import (
    BYTE,
    FLOAT,
    INT,
    INT32,
    Type,
    Value,
    View,
    cast,
    element_type,
    external,
    instruction,
    on_the_stack,
    type_of,
)

OBJECT = BYTE.pointer
CONTIGUOUS_WITH_FORMAT = 0x3C  # the buffer protocol's request
# The places of a Py_buffer's fields in words of 64 bits, and that of `ndim` in words of 32.
ITEM_SIZE, FORMAT, SHAPE, BUFFER_WORDS, AXES = 3, 5, 6, 10, 9
API = """PyTuple_Size PyTuple_GetItem PyTuple_New PyTuple_SetItem PyObject_GetBuffer PyBuffer_Release PyFloat_AsDouble
PyLong_AsUnsignedLongLongMask PyFloat_FromDouble PyLong_FromLongLong PyErr_Occurred PyErr_Clear Py_IncRef"""


class Compiled:
    """A compiled function that Python calls. Other compiled code calls `function`."""

    def __init__(self, function: Function) -> None:
        self.function = function
        self._entries: dict[str, Callable[..., Any]] = {}

    def __repr__(self) -> str:
        return repr(self.function)

    def __call__(self, *arguments: Any) -> Any:
        if routine() is not None:
            return self.function(*arguments)
        for entry in self._entries.values():
            if (result := entry(arguments)) is not arguments:
                return None if result == () else result
        form = over_leaves(_form_of, arguments)
        key = f"{self.function} from Python with {form}"
        assert key not in self._entries, "arguments of a known form were refused"
        _name_the_api()
        address = address_of(key, functools.partial(_write_entry, self.function, form))
        self._entries[key] = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(address)
        return self(*arguments)


class _ArrayForm:
    """An array's element, as the buffer protocol spells it and as a type, and its number of axes."""

    def __init__(self, array: np.ndarray) -> None:
        self.code, self.element, self.axes = array.data.format, element_type(array.dtype), array.ndim
        if not array.flags.c_contiguous or len(self.code) > 1:
            raise TypeError("compiled code takes only C-contiguous arrays of plain numbers")

    def __repr__(self) -> str:
        return f"{self.code}{self.element.bits}[{self.axes}]"


def _form_of(x: Any) -> _ArrayForm | Type:
    return _ArrayForm(x) if isinstance(x, np.ndarray) else FLOAT if type_of(x) == FLOAT else INT


@functools.cache
def _name_the_api() -> None:
    for name in API.split():
        machine.name_address(name, ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value or 0)


class _Unpacking(NamedTuple):
    """The code that reads Python's objects. It leads to `refused` as soon as one has not the expected form."""

    refused: Join
    buffer: Value

    def require(self, condition: Value) -> None:
        current = routine()
        otherwise = current.fork(condition.name)
        inside, current.block = current.block, otherwise
        self.refused.arrive({})
        current.block = inside

    def read(self, item: Value, form: Any) -> Any:
        if isinstance(form, _ArrayForm):
            return self._array(item, form)
        if isinstance(form, Type):
            number = external(
                "PyFloat_AsDouble" if form == FLOAT else "PyLong_AsUnsignedLongLongMask", form, item
            )
            self.require(external("PyErr_Occurred", INT) == 0)
            return number
        self.require(external("PyTuple_Size", INT, item) == len(form))
        items = (external("PyTuple_GetItem", OBJECT, item, cast(index, INT)) for index in range(len(form)))
        parts = [*map(self.read, items, form)]
        return form._make(parts) if hasattr(form, "_make") else tuple(parts)

    def _array(self, item: Value, form: _ArrayForm) -> View:
        words, request = self.buffer, cast(CONTIGUOUS_WITH_FORMAT, INT32)
        self.require(external("PyObject_GetBuffer", INT32, item, words, request) == 0)

        def pointer(place: int, kind: Type) -> Value:
            return instruction(kind.pointer, f"load ptr, {words.at(place)}")

        is_right = (pointer(FORMAT, BYTE)[0] == ord(form.code)) & (
            words.pointing_to(INT32)[AXES] == form.axes
        )
        data, shape = pointer(0, form.element), pointer(SHAPE, INT)
        _call_for_effect("PyBuffer_Release", words)  # the caller's tuple keeps the array and its shape alive
        self.require(is_right)
        return View(data, tuple(shape[axis] for axis in range(form.axes)))


def _call_for_effect(name: str, *arguments: Value) -> None:
    current = routine()
    current.module.parts[name] = f"declare void @{name}({', '.join(str(x.type) for x in arguments)})"
    current.block.lines.append(f"call void @{name}({', '.join(map(str, arguments))})")


def _as_object(result: Any) -> Value:
    """A result as a new Python object. None becomes an empty tuple."""
    if result is not None and not isinstance(result, tuple):
        if type_of(result).kind == "f":
            return external("PyFloat_FromDouble", OBJECT, cast(result, FLOAT))
        return external("PyLong_FromLongLong", OBJECT, cast(result, INT))
    parts: Sequence[Any] = result or ()
    packed = external("PyTuple_New", OBJECT, cast(len(parts), INT))
    for index, part in enumerate(parts):
        external("PyTuple_SetItem", INT32, packed, cast(index, INT), _as_object(part))
    return packed


def _write_entry(function: Function, form: tuple[Any, ...], module: Module, name: str) -> None:
    """Write the C function that takes a tuple of arguments, and gives the result or else that same tuple."""
    with writing(module) as own:
        arguments, unpacking = (
            Value(OBJECT, own.new_name()),
            _Unpacking(Join(), on_the_stack(INT, BUFFER_WORDS)),
        )
        result = _as_object(function.inline(unpacking.read(arguments, form)))
        own.block.end = f"ret {result}"
        unpacking.refused.leave()
        _call_for_effect("PyErr_Clear")
        _call_for_effect("Py_IncRef", arguments)
        own.block.end = f"ret {arguments}"
        own.define(name, f"ptr @{name}({arguments})")
