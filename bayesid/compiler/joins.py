"""Where paths through the code meet, in static single assignment form.

A *state* maps each variable to its value, or to a tuple of values. Where several paths lead to one block, a variable
on which they differ becomes a φ node, which takes its value from whichever path was followed. A variable that some
path lacks, or has in a form that the others cannot share, is undefined from there on.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

from bayesid.compiler.assembly import Block, routine
from bayesid.compiler.values import Mismatch, Type, Value, cast, common_type, type_of

State = dict[str, Any]


def over_leaves(function: Callable[..., Any], *trees: Any) -> Any:
    """Apply a function to the corresponding leaves of nested tuples, and give the results in the same form."""
    first = trees[0]
    if not isinstance(first, tuple) or isinstance(first, Type):
        return function(*trees)
    if any(type(tree) is not type(first) or len(tree) != len(first) for tree in trees):
        raise Mismatch("tuples differ in form")
    parts = [over_leaves(function, *own) for own in zip(*trees, strict=True)]
    return first._make(parts) if hasattr(first, "_make") else tuple(parts)


def leaves(tree: Any) -> list[Any]:
    found: list[Any] = []
    over_leaves(found.append, tree)
    return found


def _is_same(one: Any, other: Any) -> bool:
    if isinstance(one, Value) and isinstance(other, Value):
        return one.name == other.name and one.type == other.type
    return one is other or (type(one) is type(other) and isinstance(one, int | float) and one == other)


def _phi(name: str, kind: Type, options: Sequence[Any], origins: Sequence[Block]) -> str:
    """A φ node's line. Each option is converted to its type at the end of the block that it comes from."""
    current, incoming = routine(), []
    here = current.block
    for option, current.block in zip(options, origins, strict=True):
        incoming.append(f"[{cast(option, kind).name}, %{current.block.label}]")
    current.block = here
    return f"{name} = phi {kind} {', '.join(incoming)}"


class Join:
    """A place that several paths may lead to, such as the end of an `if`."""

    def __init__(self) -> None:
        self._paths: list[tuple[Block, State]] = []

    def arrive(self, state: State | None) -> None:
        """Lead the present path here. There is none if `state` is None, as after a `return`."""
        if state is not None:
            self._paths.append((routine().block, state))

    def leave(self) -> State | None:
        """Go on writing where the paths meet, and give their merged state. It is None if no path has arrived."""
        current, paths = routine(), [path for path in self._paths if not path[0].is_dropped]
        if len(paths) < 2:
            current.block, state = paths[0] if paths else (current.block, None)
            return state
        origins, states = zip(*paths, strict=True)
        current.block = current.new_block()
        for origin in origins:
            origin.end = f"br label %{current.block.label}"

        def merge(*options: Any) -> Any:
            if all(_is_same(options[0], option) for option in options):
                return options[0]
            merged = Value(reduce(common_type, map(type_of, options)), current.new_name())
            current.block.lines.append(_phi(merged.name, merged.type, options, origins))
            return merged

        state = {}
        for name, first in states[0].items():
            try:
                options = [one[name] for one in states]
                state[name] = first if all(one is first for one in options) else over_leaves(merge, *options)
            except (KeyError, Mismatch):
                continue
        return state


def loop(
    before: State, carried: Sequence[str], body: Callable[[State], State | None], turns: int = 0
) -> None:
    """Write a loop. `body` writes one turn from a state, and gives the state for the next, or None if there is none.

    The variables in `carried` may change from turn to turn. Their types are known only once a turn is written, since
    a sum may start from a plain zero and go on in lanes. So the turn is written again until none has to widen.
    `turns` is their number, if that is known.
    """
    current, origin = routine(), routine().block
    types = _where_possible(type_of, carried, before)
    while True:
        header = current.block = current.new_block()
        nodes = {
            name: over_leaves(lambda kind: Value(kind, current.new_name()), types[name]) for name in types
        }
        after = body({name: x for name, x in before.items() if name not in carried} | nodes)
        widened = _where_possible(
            lambda node, x: common_type(node.type, type_of(x)), types, nodes, after or nodes
        )
        if widened == types:
            break
        types = widened
        current.drop_from(header)
    paths = [(origin, before)] if after is None else [(origin, before), (current.block, after)]
    origins, states = zip(*paths, strict=True)
    lines = [
        _phi(node.name, node.type, options, origins)
        for name in nodes
        for node, *options in zip(
            leaves(nodes[name]), *(leaves(state[name]) for state in states), strict=True
        )
    ]
    header.lines[:0] = lines
    for block in origins:
        block.end = f"br label %{header.label}" + (
            "" if block is origin else current.loop_hints(header, turns)
        )


def _where_possible(function: Callable[..., Any], names: Any, *states: State) -> State:
    """`over_leaves` for each variable of these states, leaving out those for which it fails."""
    found = {}
    for name in names:
        try:
            found[name] = over_leaves(function, *(state[name] for state in states))
        except (KeyError, Mismatch):
            continue
    return found
