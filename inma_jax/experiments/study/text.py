"""The entries of a TOML file, however an editor saved it."""

import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from inma_jax._core.entries import character_name

_MOST_BYTES = 50_000_000
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    with Path(path).expanduser().open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise ValueError(f"it is larger than the limit of {_MOST_BYTES:,} bytes")
    text = _decode(data)
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_explain(str(error), text)) from None
    except RecursionError:
        raise ValueError("its lists or tables are nested too deeply") from None
    # Nothing tells one code page from another. Comments can do without, but a label cannot.
    if _UNDECODED.search(json.dumps(content, ensure_ascii=False, default=str)):
        raise ValueError(_not_unicode("it"))
    return content


def _decode(data: bytes) -> str:
    # Like JSON, TOML starts in ASCII, so a mark or the first zero bytes give the encoding away.
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape" if "8" in encoding else "strict")
    except UnicodeError:
        raise ValueError(f"it starts as {encoding.upper()} text, but is damaged") from None
    if "\0" in text:
        raise ValueError("it is not text, and a study is a text file in TOML")
    return re.sub("\r\n?", "\n", text)


def _explain(complaint: str, text: str) -> str:
    """The parser's complaint, with its cause where that is hard to see in an editor."""
    if place := re.search(r"at line (\d+), column (\d+)", complaint):
        line = text.split("\n")[int(place[1]) - 1]
        found = line[int(place[2]) - 1 :][:1]
        if _UNDECODED.search(line.partition("#")[0]):
            return _not_unicode(f"line {place[1]}")
        if not found.isascii():
            return (
                f"line {place[1]} has {character_name(found)} outside plain quotes, at column "
                f"{place[2]}; retype it as a plain space, quote or sign"
            )
    return complaint


def _not_unicode(subject: str) -> str:
    return f"{subject} has text in a code page such as Windows-1252; save the file as UTF-8"
