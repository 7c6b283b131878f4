"""From bytes to text."""

import codecs
import contextlib

from inma_jax.io.grid.options import Options, option

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949)]
_CODE_PAGES += ["cp950", "cp850", "mac-roman"]


def decode(data: bytes, options: Options) -> tuple[str, str]:
    """The text, with ``\\n`` for every line ending, and the name of its encoding."""
    encoding = options.encoding or _detect(data, options)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"{option('encoding', encoding)} names no text encoding") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ValueError(
            f"line {line} is not {encoding} text. Name the encoding with {option('encoding')}"
        ) from None
    if "\0" in text:
        raise ValueError(
            "this is not text, a .npy file or an Excel workbook. If it is text, name its "
            f"encoding with {option('encoding')}"
        )
    for ending in ("\r\r\n", "\r\n", "\r", "\x85", "\u2028", "\u2029"):
        text = text.replace(ending, "\n")
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a"), encoding


def _detect(data: bytes, options: Options) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, digits and separators still leave their zero bytes in fixed places.
    head = data[:4096]
    zeros = tuple(head[start::4].count(0) > len(head) / 8 for start in range(4))
    wide: dict[tuple[int, ...], str] = {(0, 1, 0, 1): "UTF-16-LE", (1, 0, 1, 0): "UTF-16-BE"}
    wide |= {(0, 1, 1, 1): "UTF-32-LE", (1, 1, 1, 0): "UTF-32-BE"}
    if zeros in wide:
        return wide[zeros]
    with contextlib.suppress(UnicodeError):
        data.decode("UTF-8")
        return "UTF-8"
    # Digits are the same in all code pages, so only the names that the user typed can matter.
    typed = [*options.named_columns, *(options.where or {}).values(), *options.missing]
    wanted = [name.casefold() for name in map(str, typed) if not name.isascii()]
    for encoding in _CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            text = data.decode(encoding).casefold()
            if all(name in text for name in wanted):
                return encoding
    return "latin-1"
