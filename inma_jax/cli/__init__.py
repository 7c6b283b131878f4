"""The command ``inma``. Nothing here loads JAX before the arguments are parsed."""

import atexit
import gc
import importlib
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from inma_jax.cli.parser import parse


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    arguments = parse(sys.argv[1:] if argv is None else argv)
    if "jax" not in sys.modules:
        _keep_compiled_programs()
        # Importing and tracing make many objects and little garbage, so collect seldom.
        gc.set_threshold(1_000_000)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            command = importlib.import_module(f"inma_jax.cli.commands.{arguments.command}")
            output = command.run(arguments)
        print(json.dumps(output.plain(), indent=2) if arguments.json else _printable(output.text))
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ImportError, MemoryError) as error:
        named = isinstance(error, OSError) and error.filename and error.strerror
        _say(f"error: {error.filename}: {error.strerror}" if named else f"error: {error}")  # type: ignore[union-attr]
        return 1
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    if output.failure:
        _say(f"error: {output.failure}")
    return int(bool(output.failure))


def _say(message: str) -> None:
    print(f"inma: {message}", file=sys.stderr)


def _printable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "replace").decode(encoding)


def _keep_compiled_programs() -> None:
    """Compiling is most of a short run, so point JAX's own cache at the user's cache folder."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
            folder = Path(home or Path.home() / ".cache") / "inma-jax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        if not os.access(folder, os.W_OK):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
