"""Small tables as text, HTML and Markdown, and the base class of results that print as one."""

import math
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple


class Table(NamedTuple):
    """Rows of formatted cells under a header. Text is aligned to the left, and numbers to the right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: int = 1  # how many columns, from the left, are text

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        justify = [str.ljust if index < self.words else str.rjust for index in range(len(widths))]
        return "\n".join(
            "  ".join(
                how(cell, width) for how, cell, width in zip(justify, row, widths, strict=True)
            ).rstrip()
            for row in (self.header, *self.rows)
        )

    def html(self) -> str:
        def line(tag: str, row: Sequence[str]) -> str:
            sides = ("left" if index < self.words else "right" for index in range(len(row)))
            cells = (
                f'<{tag} style="text-align:{s}">{escape(c)}</{tag}>' for s, c in zip(sides, row, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        return f"<table>{line('th', self.header)}{''.join(line('td', row) for row in self.rows)}</table>"

    def markdown(self) -> str:
        rows = (self.header, ["---"] * len(self.header), *self.rows)
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def rounded(value: float, sd: float) -> str:
    """`value` to the place of its sd's second digit, and to three digits at least."""
    if not (math.isfinite(value) and value and math.isfinite(sd) and sd > 0):
        return f"{value:.4g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(sd)) + 2
    return f"{value:#.{min(max(digits, 3), 15)}g}".removesuffix(".")


class Shown:
    """A result that prints as a table and some remarks, in a terminal and in Jupyter."""

    def summary(self) -> dict[str, Any]:
        """What the command prints with `--json`."""
        raise NotImplementedError

    def table(self) -> Table:
        """The result's main figures."""
        raise NotImplementedError

    def remarks(self) -> list[str]:
        """The lines that follow the table."""
        return []

    def __repr__(self) -> str:
        return "\n".join([str(self.table()), *self.remarks()])

    def _repr_html_(self) -> str:
        return self.table().html() + "".join(f"<p>{escape(remark)}</p>" for remark in self.remarks())
