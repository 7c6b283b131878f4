"""The built-in laws as their source declares them, since to import them would load JAX."""

import ast
import re
from pathlib import Path

_CLASSES = {
    re.sub("(?<=.)(?=[A-Z])", "-", node.name).lower(): node.body
    for path in sorted((Path(__file__).parents[1] / "model" / "innovations").glob("*.py"))
    for node in ast.parse(path.read_bytes()).body
    if isinstance(node, ast.ClassDef) and "Innovations" in map(ast.unparse, node.bases)
}

LAW_NAMES = tuple(_CLASSES)
FITTED_LAW_NAMES = tuple(
    name
    for name, body in _CLASSES.items()
    if any(isinstance(part, ast.FunctionDef) and part.name == "matching" for part in body)
)
LAW_PARAMETERS = tuple(
    dict.fromkeys(
        ast.unparse(part.target)
        for body in _CLASSES.values()
        for part in body
        if isinstance(part, ast.AnnAssign) and "ClassVar" not in ast.unparse(part.annotation)
    )
)
