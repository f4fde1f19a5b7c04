"""From a file's bytes to text."""

from __future__ import annotations

import codecs
import gzip
import zlib
from pathlib import Path

from directdml.errors import Caution, DataError, DataWarning
from directdml.spelling import option

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    raw = path.read_bytes()
    try:
        return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path.name!r} is a damaged gzip file: {error}.") from error


def _marked(raw: bytes) -> str | None:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    start = raw[:4000]
    if start.count(0) > len(start) / 5:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _mostly_utf8(raw: bytes) -> bool:
    """Whether this is UTF-8 with a damaged byte, and no legacy code page."""
    text = raw.decode("utf-8", "replace")
    damaged = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - damaged > 2 * damaged


def _legacy(raw: bytes) -> str:
    """Windows-1252, unless the text is mostly not in Latin letters."""
    from charset_normalizer import from_bytes

    lines = b"\n".join([line for line in raw.splitlines() if not line.isascii()][:500])
    western = lines.decode("cp1252", "replace")
    runs = any(not any(map(str.isascii, western[i : i + 3])) for i in range(len(western) - 2))
    if "\ufffd" not in western and not runs:
        return "cp1252"
    guess = from_bytes(lines).best()
    return guess.encoding if guess else "latin-1"


def decode(raw: bytes, name: str, encoding: str | None) -> tuple[str, list[Caution]]:
    chosen, notices = encoding or _marked(raw), list[Caution]()
    try:
        try:
            text = raw.decode(chosen or "utf-8")
        except UnicodeDecodeError:
            if chosen or _mostly_utf8(raw):
                raise
            text = raw.decode(chosen := _legacy(raw))
            notices.append(
                DataWarning(
                    f"{name!r} is not UTF-8, and was read as {chosen}. If names or labels look "
                    f"wrong, give its code page with {option('encoding')}.",
                    code="encoding-guessed",
                )
            )
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"Line {line} of {name!r} is not valid {chosen or 'UTF-8'}. Correct it, or name the "
            f"file's code page with {option('encoding')}."
        ) from error
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"{name!r} cannot be read as {chosen}: {error}. Check {option('encoding')}."
        ) from error
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise DataError(
            f"{name!r} is not a text file, nor any other kind of table that is read: line {line} "
            "holds a NUL character."
        )
    return text, notices
