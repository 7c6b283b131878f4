"""Writing a file so that it is either whole or untouched."""

import contextlib
import ctypes
import glob
import hashlib
import os
import secrets
import signal
import stat
import threading
from collections.abc import Iterator
from pathlib import Path

_LONGEST_STEM_BYTES = 100
_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

_unfinished: dict[Path, int] = {}
"""Each scratch file, with the process that writes it: a forked one must leave it alone."""


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path, whose file replaces `path` if the block ends without error.

    A link is written through, and a file that is replaced keeps its permissions.
    """
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    earlier = target.stat() if target.exists() else None
    if earlier and not stat.S_ISREG(earlier.st_mode):
        raise ValueError(f"cannot write {path}: it exists and is not a regular file")
    scratch = target.with_name(f".{short_stem(target.name)}.{secrets.token_hex(4)}.part")
    # What replaces a private file must not be open to others while it is written.
    mode = 0o600 if earlier else 0o666
    with contextlib.ExitStack() as stack:
        stack.enter_context(_removed_at_termination(scratch))
        try:
            nameless = stack.enter_context(_nameless_file(target.parent, mode))
            if nameless is None:
                scratch.touch(mode, exist_ok=False)
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        stack.callback(scratch.unlink, missing_ok=True)
        draft = scratch if nameless is None else Path(f"/proc/self/fd/{nameless}")
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if nameless is not None:  # Without a descriptor, Python would link to the link itself.
            os.link(draft, scratch, src_dir_fd=nameless)
        if earlier:
            _copy_permissions(earlier, scratch)
        os.replace(scratch, target)


@contextlib.contextmanager
def _removed_at_termination(scratch: Path) -> Iterator[None]:
    """Those signals end Python without running any `finally`, unless they have a handler."""
    with contextlib.ExitStack() as stack:
        _unfinished[scratch] = os.getpid()
        stack.callback(_unfinished.pop, scratch)
        if threading.current_thread() is threading.main_thread():
            for number in filter(_has_default_action, _ENDING_SIGNALS):
                signal.signal(number, _clean_up_and_end)
                stack.callback(_restore_default, number)
        yield


def _has_default_action(number: int) -> bool:
    # `signal.getsignal` misses a handler that compiled code has set, as JAX does in a cluster.
    handler_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    return handler_of(number) is None


def _restore_default(number: int) -> None:
    if signal.getsignal(number) is _clean_up_and_end:
        signal.signal(number, signal.SIG_DFL)


def _clean_up_and_end(number: int, _: object) -> None:
    for scratch, process in _unfinished.copy().items():
        if process == os.getpid():
            with contextlib.suppress(OSError):
                scratch.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    raise SystemExit(128 + number)  # The first process of a container survives the signal.


@contextlib.contextmanager
def _nameless_file(folder: Path, mode: int) -> Iterator[int | None]:
    """For a thread, which may set no handler: a file that dies with the process, if Linux can."""
    descriptor = None
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main and hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            descriptor = os.open(folder, os.O_TMPFILE | os.O_RDWR, mode)
    try:
        yield descriptor
    finally:
        if descriptor is not None:
            os.close(descriptor)


def remove_scratch_files(path: Path) -> None:
    """Delete what killed writers of `path` left. No other writer of it may be at work."""
    pattern = f".{glob.escape(short_stem(path.name))}.{'[0-9a-f]' * 8}.part"
    for leftover in path.parent.glob(pattern):
        leftover.unlink(missing_ok=True)


def short_stem(name: str) -> str:
    """`name`, or a stand-in that leaves room for an ending. File systems count bytes."""
    encoded = os.fsencode(name)
    if len(encoded) <= _LONGEST_STEM_BYTES:
        return name
    return f"{name[:20]}-{hashlib.sha256(encoded).hexdigest()[:16]}"


def _copy_permissions(earlier: os.stat_result, scratch: Path) -> None:
    # Only root may give a file away, and some mounts have neither owners nor modes.
    if hasattr(os, "chown"):
        for owner, group in ((-1, earlier.st_gid), (earlier.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(scratch, owner, group)
    with contextlib.suppress(OSError):
        scratch.chmod(earlier.st_mode & 0o777)
