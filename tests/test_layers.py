"""Imports inside the package point one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "streamslds"
LAYERS = [
    "support",
    "formats",
    "model",
    "kernel plants",
    "posterior",
    "methods",
    "estimators",
    "alarms",
    "identification feed",
    "files stream",
    "report river spark",
    "evaluation service",
    "cli",
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer.split()}


def imported_names(path):
    """All that a file imports, inside functions and for type checking too, each by its dotted name."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return names


def test_no_modules_import_each_other_in_a_circle():
    files = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    imports = {
        module: {name if name in files else name.rpartition(".")[0] for name in imported_names(path)}
        for module, path in files.items()
    }
    order = list(TopologicalSorter(imports).static_order())  # a CycleError names the circle
    assert order.index("streamslds.feed.stream") < order.index("streamslds.service.server")


@pytest.mark.parametrize("part", sorted({path.stem for path in PACKAGE.glob("[a-z]*")} - {"py"}))
def test_a_part_imports_only_from_below(part):
    used = set()
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        used |= imported_names(path)
    parts = {name.split(".")[1] for name in used if name.startswith("streamslds.")} - {part, "__version__"}
    # Only the command line is above all of the top-level names, such as Monitor.
    assert {name for name in parts if HEIGHT.get(name, HEIGHT["cli"] - 1) >= HEIGHT[part]} == set()
