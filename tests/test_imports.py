"""Imports point down the list of layers, and no module takes part in a cycle."""

import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    "system",
    "kalman",
    "models",
    "coloured",
    "analysis",
    "estimation",
    "multiscale",
    "datasets",
]


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {name_of(path): ast.parse(path.read_text()) for path in ROOT.glob("jssm/*/*.py")}


def imported(nodes):
    """The modules of jssm that the statements import."""
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("jssm"))
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("jssm"):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in SOURCES else node.module


def layer(module):
    return LAYERS.index(module.split(".")[1])


def test_imports_point_down():
    pairs = [(name, to) for name, tree in SOURCES.items() for to in imported(ast.walk(tree))]
    assert len(pairs) > len(SOURCES)
    assert [(name, to) for name, to in pairs if layer(to) > layer(name)] == []


def test_no_modules_import_each_other():
    graph = {name: set(imported(tree.body)) for name, tree in SOURCES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(SOURCES)
