"""Imports point one way, as the map of the code says, and only the lower packages know how a likelihood is made."""

import ast
import re
from graphlib import TopologicalSorter

import pytest
from support import ROOT

from bayesid.core.registry import CHOSEN_FILTERS, FILTERS

PACKAGE = ROOT / "bayesid"
# A filter's kind, a scheme, and whether a model is code: as attributes, as values, and as the modules that have them.
ATTRIBUTES = {"filter_kind", "filter_class", "scheme", "code", "python"}
VALUES = {*FILTERS, *CHOSEN_FILTERS, "euler", "rk4", "splitting", "adaptive"}
MODULES = "likelihood.filters.", "likelihood.batches", "likelihood.in_lanes", "core.registry", "model.python"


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
    table = (
        (ROOT / "docs" / "code.md").read_text("utf-8").partition("\n## The packages")[2].partition("\n## ")[0]
    )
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


def questions(source):
    """Each place where the source asks for a filter's kind, a scheme, or whether a model is code."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            asks = node.attr in ATTRIBUTES or ast.unparse(node).endswith("filter.kind")
        elif isinstance(node, ast.Compare | ast.MatchValue):
            asks = any(isinstance(one, ast.Constant) and one.value in VALUES for one in ast.walk(node))
        elif isinstance(node, ast.Call):
            names_one = any(isinstance(one, ast.Constant) and one.value in VALUES for one in node.args)
            is_made = ast.unparse(node.func) in ("Spec", "Stepping")
            asks = (is_made and names_one) or any(keyword.arg in ATTRIBUTES for keyword in node.keywords)
        elif isinstance(node, ast.ImportFrom):
            asks = any(name in node.module and "filters.base" not in node.module for name in MODULES)
        else:
            asks = False
        if asks:
            yield ast.unparse(node)


def test_nothing_above_the_builder_asks_how_a_likelihood_is_made():
    row = layers()
    above = [name for name in row if row[name] > row["likelihood"]]
    paths = [PACKAGE / "study.py", *(path for name in above for path in (PACKAGE / name).rglob("*.py"))]
    assert {"inference", "results", "tasks", "cli"} <= {*above}
    assert not [(path.name, asked) for path in paths for asked in questions(path.read_text("utf-8"))]


@pytest.mark.parametrize(
    "source",
    [
        "if spec.filter_kind: pass",
        "x = study.settings.filter.kind",
        "x = facts['kind'] in ('pf', 'enkf')",
        "x = model.stepping.scheme",
        "x = Stepping('rk4')",
        "x = spec.but(filter_kind='pf')",
        "x = 8 if study.model.code else 4",
        "from bayesid.likelihood.filters.ekf import ExtendedKalmanFilter",
    ],
)
def test_such_a_question_would_be_seen(source):
    assert list(questions(source))
