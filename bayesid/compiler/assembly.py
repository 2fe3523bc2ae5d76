"""LLVM's intermediate representation (IR) as text: a module of routines, each a list of basic blocks.

Nothing here knows of types. `values.py` writes the instructions, into the routine that `writing` has made current.
"""

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

LONGEST_UNROLLED = 1500  # instructions


@dataclass(eq=False)
class Block:
    """A basic block: instructions that run in order, and the branch or return that ends them."""

    label: str
    lines: list[str] = field(default_factory=list)
    end: str = "unreachable"
    is_dropped: bool = False
    copies: int = 1  # once the loops around it are unrolled


class Module:
    """What is compiled together: the routines, and the declarations and constants that they use."""

    def __init__(self) -> None:
        self.parts: dict[str, str] = {}  # by the global name that each defines
        self.subroutines: dict[Any, Any] = {}  # those written so far, by what they were specialised for

    def __str__(self) -> str:
        return "\n".join(self.parts.values())


class Routine:
    """A function of the module while it is being written. `block` is where the next instruction goes."""

    def __init__(self, module: Module) -> None:
        self.module, self._names = module, 0
        self.blocks: list[Block] = []
        self.entry, self.block = self.new_block(), self.new_block()
        self.entry.end = f"br label %{self.block.label}"
        # No flag assumes finite values, so divergence stays visible.
        self.fast_math = "contract nsz"

    def new_name(self) -> str:
        self._names += 1
        return f"%v{self._names}"

    def new_block(self) -> Block:
        self.blocks.append(block := Block(f"b{self.new_name()[2:]}"))
        return block

    def fork(self, condition: str) -> Block:
        """Branch on a condition. Writing goes on where it holds, and the block where it does not is returned."""
        origin, self.block, otherwise = self.block, self.new_block(), self.new_block()
        origin.end = f"br i1 {condition}, label %{self.block.label}, label %{otherwise.label}"
        return otherwise

    def loop_hints(self, header: Block, turns: int) -> str:
        """What follows the branch back to a loop's start, and tells LLVM how far to optimise the loop.

        Vectorising or unrolling every loop would double the time to compile, and what matters is in lanes already.
        So only a loop whose sums may be reordered is vectorised. One with a known number of `turns` is unrolled if
        that leaves it short, since its indices then become constants, and small matrices become registers.
        """
        body = self.blocks[self.blocks.index(header) :]
        hints = ['"llvm.loop.unroll.runtime.disable"']
        if 0 < turns * sum(block.copies * len(block.lines) for block in body) <= LONGEST_UNROLLED:
            hints.append('"llvm.loop.unroll.full"')
            for block in body:
                block.copies *= turns
        if "reassoc" in self.fast_math:
            hints += ['"llvm.loop.vectorize.enable", i1 true', '"llvm.loop.interleave.count", i32 4']
        name, listed = f"!{len(self.module.parts)}", ", ".join(f"!{{!{hint}}}" for hint in hints)
        self.module.parts[name] = f"{name} = distinct !{{{name}, {listed}}}"
        return f", !llvm.loop {name}"

    def drop_from(self, first: Block) -> None:
        """Forget a block and all that were made after it, so that they can be written again."""
        place = self.blocks.index(first)
        for block in self.blocks[place:]:
            block.is_dropped = True
        del self.blocks[place:]

    def define(self, name: str, header: str) -> None:
        """Add the finished routine to its module."""
        body = ("\n".join([f"{block.label}:", *block.lines, block.end]) for block in self.blocks)
        self.module.parts[name] = "\n".join([f"define {header} nounwind {{", *body, "}"])


class _Writer(threading.local):
    routine: Any = None


_state = _Writer()


def routine() -> Routine:
    """The routine that is being written. It is None outside the compiler."""
    return _state.routine


@contextlib.contextmanager
def writing(module: Module) -> Iterator[Routine]:
    """Make a new routine of the module current, for the length of a block."""
    outer, _state.routine = _state.routine, Routine(module)
    try:
        yield _state.routine
    finally:
        _state.routine = outer
