"""The compiler's front end: from the syntax tree of a Python function to LLVM's IR.

It is a partial evaluator. It runs the function as Python would, but on the values of `values.py`, whose operators
write instructions. What is known at compile time is simply computed: sizes, tuples, the branch of an `if` on a
constant, a loop over a tuple, and any call of an ordinary Python function. Only a test of a value that is not yet
known becomes a branch, and only a `range` or a `while` becomes a loop.

So compiled code is a subset of Python: numbers, lanes, pointers, contiguous arrays and tuples, with `if`, `for`,
`while` and calls by position. It cannot allocate, raise or recurse.
"""

import ast
import builtins
import functools
import linecache
import operator
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesid.compiler.assembly import Module, routine, writing
from bayesid.compiler.joins import Join, State, leaves, loop, over_leaves
from bayesid.compiler.standard import call_builtin, get_item, set_item, truth
from bayesid.compiler.values import NUMBERS, Type, Value, cast, instruction, type_of

RESULT = "the result"  # its name in a state, which no variable can have
OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow, ast.USub: operator.neg},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor},
    **{ast.LShift: operator.lshift, ast.RShift: operator.rshift, ast.Eq: operator.eq, ast.NotEq: operator.ne},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    ast.In: lambda x, options: functools.reduce(operator.or_, (x == option for option in options)),
    ast.Invert: lambda x: not x if isinstance(x, bool) else ~x,
    ast.Not: lambda x: ~test if isinstance(test := truth(x), Value) else not test,
}


@dataclass(eq=False)
class Function:
    """A function of compiled code. Calling it from other compiled code writes its body there, unless it is shared."""

    identity: str  # which changes with anything that shapes its code, but for edits of our own source
    read: Callable[[], tuple[ast.FunctionDef, Mapping[str, Any]]]  # its syntax tree, and the names around it
    is_shared: bool = False  # written once in a module for each form of its arguments, and called
    fast_math: str = "contract nsz"

    def __repr__(self) -> str:
        return self.identity

    @classmethod
    def of(cls, python: Any, **options: Any) -> "Function":
        """The compiled form of a Python function. Any variables of its closure are constants."""
        code = python.__code__
        cells = (cell.cell_contents for cell in python.__closure__ or ())
        closure = dict(zip(code.co_freevars, cells, strict=True))

        def read() -> tuple[ast.FunctionDef, Mapping[str, Any]]:
            source = "".join(linecache.getlines(code.co_filename, python.__globals__))
            return _definitions(source)[code.co_firstlineno], ChainMap(closure, python.__globals__)

        return cls(f"{python.__module__}.{python.__qualname__}{closure or ''}", read, **options)

    @functools.cached_property
    def syntax(self) -> tuple[ast.FunctionDef, Mapping[str, Any]]:
        return self.read()

    def __call__(self, *arguments: Any) -> Any:
        return self._call_shared(arguments) if self.is_shared else self.inline(arguments)

    def inline(self, arguments: Sequence[Any]) -> Any:
        """Write the body into the current routine, and give its result."""
        (tree, names), current = self.syntax, routine()
        named = [argument.arg for argument in tree.args.args]
        if tree.args.vararg:
            arguments = [*arguments[: len(named)], tuple(arguments[len(named) :])]
            named.append(tree.args.vararg.arg)
        state = dict(zip(named, arguments, strict=True))
        outer, current.fast_math = current.fast_math, self.fast_math
        result = _Evaluation(self, names, state).body(tree.body)
        current.fast_math = outer
        return result

    def _call_shared(self, arguments: Sequence[Any]) -> Any:
        """Call the module's copy for these types and constants, which is written if there is none yet."""
        module, passed = routine().module, [x for x in leaves(tuple(arguments)) if isinstance(x, Value)]
        form = repr((self, over_leaves(lambda x: x.type if isinstance(x, Value) else x, tuple(arguments))))
        if form not in module.subroutines:
            module.subroutines[form] = self._write_shared(module, arguments)
        name, result = module.subroutines[form]
        returned = instruction(_structure(result), f"call {_structure(result)} {name}({_listed(passed)})")
        places = iter(range(len(leaves(result))))
        return over_leaves(
            lambda x: (
                instruction(x.type, f"extractvalue {returned}, {next(places)}") if isinstance(x, Value) else x
            ),
            result,
        )

    def _write_shared(self, module: Module, arguments: Sequence[Any]) -> tuple[str, Any]:
        with writing(module) as own:
            given = over_leaves(
                lambda x: Value(x.type, own.new_name()) if isinstance(x, Value) else x, tuple(arguments)
            )
            result = self.inline(given)
            returned = Value(kind := _structure(result), "poison")
            for place, x in enumerate(x for x in leaves(result) if isinstance(x, Value)):
                returned = instruction(kind, f"insertvalue {returned}, {x}, {place}")
            own.block.end, name = f"ret {returned}", f"@{self.syntax[0].name}.{len(module.subroutines)}"
            parameters = _listed([x for x in leaves(given) if isinstance(x, Value)])
            own.define(name, f"internal {kind} {name}({parameters})")
        return name, result

    def export(self, module: Module, name: str, parameters: Sequence[Type], result: Type) -> None:
        """Write it as a C function with these types."""
        with writing(module) as own:
            given = [Value(kind, own.new_name()) for kind in parameters]
            returned = self.inline(given)
            own.block.end = f"ret {cast(0 if returned is None else returned, result)}"
            own.define(name, f"{result} @{name}({_listed(given)})")


def _structure(result: Any) -> Any:
    """LLVM's type for those leaves of a result that are not constants."""
    return f"{{{', '.join(str(x.type) for x in leaves(result) if isinstance(x, Value))}}}"


def _listed(values: Sequence[Value]) -> str:
    return ", ".join(map(str, values))


@functools.cache
def _definitions(source: str) -> dict[int, ast.FunctionDef]:
    """A file's functions, by their first line."""
    found, waiting = {}, list(ast.parse(source).body)
    while waiting:
        if isinstance(node := waiting.pop(), ast.FunctionDef):
            found[min([node.lineno, *(part.lineno for part in node.decorator_list)])] = node
        waiting += getattr(node, "body", ())
    return found


def _assigned(node: Any) -> list[str]:
    """The variables to which a loop assigns. They are noted on the node, which is evaluated many times."""
    if not hasattr(node, "assigned"):
        names = (part for part in ast.walk(node) if isinstance(part, ast.Name))
        node.assigned = [*dict.fromkeys(name.id for name in names if isinstance(name.ctx, ast.Store))]
    return node.assigned


class _Evaluation:
    """One evaluation of a function's body. `state` is None where no path leads, as after a `break`."""

    def __init__(self, function: Function, names: Mapping[str, Any], state: State) -> None:
        self.function, self.names = function, names
        self.state: Any = state
        self.returned = Join()
        self.loops: list[tuple[Join, Join]] = []  # where `continue` and `break` lead, innermost last

    def body(self, statements: Sequence[ast.stmt]) -> Any:
        self.run(statements)
        if self.state is not None:
            self.returned.arrive({RESULT: None})
        return self._result_of(self.returned)

    def _result_of(self, join: Join) -> Any:
        if RESULT not in (state := join.leave() or {}):
            raise TypeError(f"the paths through {self.function} give results of different types")
        return state[RESULT]

    # Statements

    def run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            if self.state is None:
                return
            try:
                self._execute(statement)
            except Exception as error:
                error.add_note(f"while compiling line {statement.lineno}, in {self.function.syntax[0].name}")
                raise

    def _execute(self, statement: ast.stmt) -> None:
        match statement:
            case ast.Assign(targets, value):
                result = self.evaluate(value)
                for target in targets:
                    self._assign(target, result)
            case ast.AugAssign(ast.Subscript(owner, index), operation, value):
                place = self.evaluate(owner), self.evaluate(index)
                set_item(*place, self._operate(operation, get_item(*place), self.evaluate(value)))
            case ast.AugAssign(target, operation, value):
                self._assign(target, self._operate(operation, self.evaluate(target), self.evaluate(value)))
            case ast.Expr(value):
                self.evaluate(value)
            case ast.If(test, body, otherwise):
                self._choose(self.evaluate(test), lambda: self.run(body), lambda: self.run(otherwise))
            case ast.For(iter=ast.Call(ast.Name("range"), limits)):
                self._count(statement, *map(self.evaluate, limits))
            case ast.For(iter=items):
                self._unroll(statement, self.evaluate(items))
            case ast.While(test):
                self._repeat(statement, lambda: self.evaluate(test), lambda: None)
            case ast.Return(value):
                self.returned.arrive({RESULT: self.evaluate(value) if value else None})
                self.state = None
            case ast.Continue() | ast.Break():
                self.loops[-1][isinstance(statement, ast.Break)].arrive(self.state)
                self.state = None
            case ast.Pass():
                pass
            case _:
                raise TypeError(f"compiled code cannot have {ast.unparse(statement)!r}")

    def _assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Name(name):
                self.state[name] = value
            case ast.Subscript(owner, index):
                set_item(self.evaluate(owner), self.evaluate(index), value)
            case ast.Tuple(parts):
                for part, own in zip(parts, value, strict=True):
                    self._assign(part, own)
            case _:
                raise TypeError(f"compiled code cannot assign to {ast.unparse(target)!r}")

    def _choose(self, test: Any, if_true: Callable[[], None], if_false: Callable[[], None]) -> None:
        """Write both branches and join them, or only one if the test is a constant."""
        if not isinstance(test := truth(test), Value):
            return if_true() if test else if_false()
        join, before = Join(), self.state
        otherwise, self.state = routine().fork(test.name), dict(before)
        if_true()
        join.arrive(self.state)
        routine().block, self.state = otherwise, before
        if_false()
        join.arrive(self.state)
        self.state = join.leave()
        return None

    def _turn(self, body: Sequence[ast.stmt], ended: Join) -> None:
        """Write one turn of a loop."""
        self.loops.append((turned := Join(), ended))
        self.run(body)
        self.loops.pop()
        turned.arrive(self.state)
        self.state = turned.leave()

    def _unroll(self, node: ast.For, items: Any) -> None:
        """Write a turn for each of some items that are known at compile time."""
        ended = Join()
        for item in items:
            if self.state is not None:
                self._assign(node.target, item)
                self._turn(node.body, ended)
        self.run(node.orelse)
        ended.arrive(self.state)
        self.state = ended.leave()

    def _count(self, node: ast.For, *limits: Any) -> None:
        """Write a loop over a `range`. A step that is not a constant must be positive."""
        is_known = not any(isinstance(limit, Value) for limit in limits)
        if is_known and len(range(*limits)) < 2:
            return self._unroll(node, range(*limits))
        start, stop, step = (0, *limits, 1) if len(limits) == 1 else (*limits, 1)[:3]
        counter, falls = f"counter {len(self.loops)}", isinstance(step, int) and step < 0

        def begin() -> None:
            self._assign(node.target, self.state[counter])
            self.state[counter] += step

        self.state[counter] = start
        compare = operator.gt if falls else operator.lt
        turns = len(range(*limits)) if is_known else 0
        return self._repeat(node, lambda: compare(self.state[counter], stop), begin, turns)

    def _repeat(self, node: Any, test: Callable[[], Any], begin: Callable[[], None], turns: int = 0) -> None:
        """Write a loop that makes a test, and then `begin`s a turn, until the test fails."""
        ended, exhausted = Join(), Join()

        def turn(state: State) -> State | None:
            self.state = state
            goes_on = cast(truth(test()), type_of(True))
            otherwise = routine().fork(goes_on.name)
            inside, routine().block = routine().block, otherwise
            exhausted.arrive(dict(self.state))
            routine().block = inside
            begin()
            self._turn(node.body, ended)
            return self.state

        loop(self.state, [*_assigned(node), f"counter {len(self.loops)}"], turn, turns)
        self.state = exhausted.leave()
        self.run(node.orelse)
        ended.arrive(self.state)
        self.state = ended.leave()

    # Expressions

    def evaluate(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(name):
                if name in self.state:
                    return self.state[name]
                return self.names[name] if name in self.names else getattr(builtins, name)
            case ast.Constant(value):
                return value
            case ast.BinOp(left, operation, right):
                return self._operate(operation, self.evaluate(left), self.evaluate(right))
            case ast.Subscript(owner, index):
                return get_item(self.evaluate(owner), self.evaluate(index))
            case ast.Attribute(owner, name):
                return getattr(self.evaluate(owner), name)
            case ast.Call(function, arguments, []):
                return call_builtin(self.evaluate(function), self._all(arguments))
            case ast.Tuple(parts):
                return self._all(parts)
            case ast.UnaryOp(unary, operand):
                return self._operate(unary, self.evaluate(operand))
            case ast.Compare(left, comparisons, others):
                operands = [*map(self.evaluate, (left, *others))]
                return functools.reduce(
                    operator.and_, map(self._operate, comparisons, operands, operands[1:])
                )
            case ast.IfExp(test, if_true, if_false):
                return self._either(self.evaluate(test), if_true, if_false)
            case ast.BoolOp(kind, [first, *rest]):
                found, later = self.evaluate(first), ast.BoolOp(kind, rest) if rest[1:] else rest[0]
                options = later, ast.Constant(found)
                return self._either(found, *(options if isinstance(kind, ast.And) else options[::-1]))
            case ast.Slice(lower, upper, None):
                return slice(*(limit and self.evaluate(limit) for limit in (lower, upper)))
        raise TypeError(f"compiled code cannot have {ast.unparse(node)!r}")

    def _all(self, nodes: Sequence[ast.expr]) -> tuple[Any, ...]:
        """The values of some expressions, with any starred one unpacked."""
        found: list[Any] = []
        for node in nodes:
            found += self.evaluate(node.value) if isinstance(node, ast.Starred) else [self.evaluate(node)]
        return tuple(found)

    def _either(self, test: Any, if_true: ast.expr, if_false: ast.expr) -> Any:
        """One of two expressions. The other is not evaluated, since it may read beyond an array."""
        if not isinstance(test := truth(test), Value):
            return self.evaluate(if_true if test else if_false)
        join, otherwise = Join(), routine().fork(test.name)
        join.arrive({RESULT: self.evaluate(if_true)})
        routine().block = otherwise
        join.arrive({RESULT: self.evaluate(if_false)})
        return self._result_of(join)

    def _operate(self, operation: ast.AST, *operands: Any) -> Any:
        try:
            return OPERATORS[type(operation)](*operands)
        except ArithmeticError:  # between constants, where compiled code gives an infinity or a NaN
            assert all(isinstance(x, NUMBERS) for x in operands)
            with np.errstate(all="ignore"):
                return float(OPERATORS[type(operation)](*map(np.float64, operands)))
