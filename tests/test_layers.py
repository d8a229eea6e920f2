"""Imports inside the package point one way."""

import ast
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


@pytest.mark.parametrize("part", sorted({path.stem for path in PACKAGE.glob("[a-z]*")} - {"py"}))
def test_a_part_imports_only_from_below(part):
    used = set()
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                used |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                used |= {alias.name for alias in node.names}
    parts = {name.split(".")[1] for name in used if name.startswith("streamslds.")} - {part, "__version__"}
    # Only the command line is above all of the top-level names, such as Monitor.
    assert {name for name in parts if HEIGHT.get(name, HEIGHT["cli"] - 1) >= HEIGHT[part]} == set()
