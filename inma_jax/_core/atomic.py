"""Writing a file so that it is either whole or untouched."""

import contextlib
import glob
import hashlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path

_LONGEST_STEM_BYTES = 100


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces it if the block ends without error.

    A link is written through, and a file that is replaced keeps its permissions.
    """
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {target.parent}")
    earlier = target.stat() if target.exists() else None
    if earlier and not stat.S_ISREG(earlier.st_mode):
        raise ValueError(f"cannot write {path}: it exists and is not a regular file")
    scratch = target.with_name(f".{short_stem(target.name)}.{secrets.token_hex(4)}.part")
    try:
        # What replaces a private file must not be open to others while it is written.
        scratch.touch(0o600 if earlier else 0o666, exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if earlier:
            _copy_permissions(earlier, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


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
