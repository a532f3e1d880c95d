"""Imports point one way, down this list."""

import ast

from tests.support.processes import REPOSITORY

LAYERS = ["__main__", "cli", "plots", "models", "analysis", "engine", "contract", "store", "diagnostics", "readers"]
LAYERS += ["spatial", "numerics", "settings", "errors"]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_down():
    package, checked = REPOSITORY / "raysampler", 0
    for path in package.rglob("*.py"):
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        for parts in imported_parts(path):
            if parts[0] == "raysampler" and len(parts) > 1 and parts[1] in LAYERS and layer in LAYERS:
                assert LAYERS.index(parts[1]) >= LAYERS.index(layer), f"{path} imports {'.'.join(parts)}"
                checked += 1
    assert checked > 100
