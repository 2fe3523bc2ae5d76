"""Imports point one way, as the map of the code says."""

import ast
import re
from graphlib import TopologicalSorter

from support import ROOT

PACKAGE = ROOT / "bayesid"


def imports():
    """For each module, those of the package that it imports anywhere, in functions and for annotations too."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        nodes = (
            node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)
        )
        names = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
        found[".".join(path.relative_to(ROOT).with_suffix("").parts)] = names
    modules = found.keys() - {"bayesid.__init__", "bayesid.__main__"}
    return {
        module: {name if name in modules else name.rpartition(".")[0] for name in found[module]} & modules
        for module in modules
    }


def layers():
    """Each folder's or file's row in the manual's table."""
    table = (ROOT / "docs" / "code.md").read_text("utf-8").partition("\n## ")[0]
    rows = re.findall(r"^\| (`[^|]*) \|", table.partition("|---|")[2], re.MULTILINE)
    return {name: number for number, row in enumerate(rows) for name in re.findall(r"`(\w+)[/.]", row)}


def part(module):
    return module.split(".")[1]


def test_no_module_imports_from_a_later_row_of_the_map():
    row = layers()
    assert not [
        (module, other)
        for module, others in imports().items()
        for other in others
        if row[part(other)] > row[part(module)]
    ]


def test_no_two_folders_import_each_other():
    folders = {}
    for module, others in imports().items():
        for depth in (2, 3):
            own, *theirs = (".".join(name.split(".")[:depth]) for name in (module, *others))
            folders.setdefault((depth, own), set()).update((depth, other) for other in theirs if other != own)
    assert len(list(TopologicalSorter(folders).static_order())) > 100  # a circle raises
