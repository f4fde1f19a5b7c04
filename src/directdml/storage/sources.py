"""JSON from wherever a user keeps it: a path, the text itself, or a dict."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path

from directdml.errors import DataError
from directdml.files.writing import write_atomically

Source = str | Path | Mapping[str, object]


def read_json(source: Source, what: str) -> object:
    """`what` names the thing that is stored, such as "result"."""
    if isinstance(source, Mapping):
        return source
    is_text = isinstance(source, str) and source.lstrip("\ufeff \t\r\n").startswith("{")
    try:
        return json.loads(str(source).encode() if is_text else Path(source).read_bytes())
    except (OSError, TypeError, ValueError, RecursionError) as error:
        raise DataError(f"The {what} could not be read: {error}") from error


def export(text: str, path: str | Path | None) -> str:
    """Return the text, after writing it to the path if there is one."""
    if path is not None:
        write_atomically(path, text.encode())
    return text
