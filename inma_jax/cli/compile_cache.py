"""Keeping JAX's cache of compiled programs private, sound and bounded.

JAX's own size limit needs file locks, which some home folders lack, and scans the folder at
every write. So the command trims the folder itself, once, as it ends.
"""

import atexit
import contextlib
import glob
import os
import re
import stat
import warnings
from pathlib import Path

MOST_BYTES = 256 * 2**20
ENTRY_FAULT = r"Error (?:reading|writing) persistent compilation cache entry for '(.+?)'"
"""How JAX's warning starts. It then compiles the program, but never replaces an entry."""

_FOLDER_VARIABLE = "JAX_COMPILATION_CACHE_DIR"


def enable() -> None:
    """Compiling is most of a short run, so keep the programs. Call this before JAX loads."""
    chosen = os.environ.get(_FOLDER_VARIABLE)
    switch = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "true")
    if chosen == "" or switch.lower() in ("0", "f", "false", "n", "no", "off"):
        return
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if chosen and "://" in chosen:
        return
    os.environ.pop(_FOLDER_VARIABLE, None)
    try:
        folder = (Path(chosen).expanduser() if chosen else _default_folder()).resolve()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        exposed = _open_to_others(folder)
    except (OSError, RuntimeError):
        return
    if exposed:
        # An entry is machine code, so whoever can write one can run anything as this user.
        warnings.warn(
            f"compiled programs are not kept, because other users can write to {exposed}. Set "
            f"{_FOLDER_VARIABLE} to a new folder of your own",
            stacklevel=2,
        )
    elif chosen or os.access(folder, os.W_OK):
        os.environ[_FOLDER_VARIABLE] = os.fspath(folder)
        if not chosen:  # A folder that the user chose may hold other programs' entries.
            atexit.register(trim, folder)


def heal(warning: str) -> bool:
    """If `warning` is about a damaged entry, delete that program's entries and return True."""
    fault, folder = re.match(ENTRY_FAULT, warning), os.environ.get(_FOLDER_VARIABLE)
    if not fault or not folder:
        return False
    try:
        entries = list(Path(folder).glob(f"{glob.escape(fault[1])}-*-cache"))
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)


def trim(folder: Path) -> None:
    """Delete the entries that were used longest ago, until the rest fit in `MOST_BYTES`."""
    entries = []
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another command may be trimming too.
            facts = entry.stat()
            entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, entry))
    total = 0
    for _, size, entry in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                entry.unlink()


def _default_folder() -> Path:
    homes = (os.environ.get(name, "") for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"))
    return Path(next(filter(os.path.isabs, homes), None) or Path.home() / ".cache") / "inma-jax"


def _open_to_others(folder: Path) -> Path | None:
    """`folder` if others can write to it, or a folder above in which anyone could swap it."""
    if not hasattr(os, "geteuid"):
        return None
    facts = folder.stat()
    if facts.st_uid != os.geteuid() or facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return folder
    for parent in folder.parents:
        if parent.stat().st_mode & (stat.S_IWOTH | stat.S_ISVTX) == stat.S_IWOTH:
            return parent
    return None
