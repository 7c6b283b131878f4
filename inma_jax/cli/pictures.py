"""The files that ``--plot`` writes."""

from pathlib import Path
from typing import Any

from inma_jax._core.atomic import atomic_path
from inma_jax._core.figures import require_matplotlib
from inma_jax.cli.inputs import check_output


def check_picture(path: str | None, source: str) -> None:
    if path is None:
        return
    check_output(path, source)
    if _format(path) not in ("png", "pdf", "svg"):
        raise ValueError(f"--plot must end in .png, .pdf or .svg, but is {path!r}")
    require_matplotlib()


def save_picture(figure: Any, path: str) -> None:
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format=_format(path), dpi=100)


def _format(path: str) -> str:
    return Path(path).suffix.lower()[1:]
