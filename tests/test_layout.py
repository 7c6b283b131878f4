"""Imports point one way, and the library leaves JAX's settings alone."""

import ast
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "inma_jax"
CORE = ["model", "_numerics", "theory", "sampling", "inference", "fitting", "checking"]
LAYERS = [*CORE, "atomic", "figures", "experiments", "datasets", "io", "plot", "cli"]


def modules(layer):
    return [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]


def imports(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_up_the_layers(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "__version__"}
    assert modules(layer)
    for path in modules(layer):
        source = path.read_text("utf-8")
        tree = ast.parse(source)
        own = {n.split(".")[1] for n in imports(ast.walk(tree)) if n.startswith("inma_jax.")}
        assert own <= allowed, path
        at_top = {name.split(".")[0] for name in imports(tree.body)} - sys.stdlib_module_names
        assert at_top <= {"inma_jax", "jax", "numpy", "optax"}, path
        assert "jax._src" not in source, path
        assert "config.update" not in source, path
