"""Write output files whole or not at all, and never over an input."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path

from directdml.errors import DataError

_inputs: set[Path] = set()


def protect(path: Path) -> None:
    """Note a table that this process has read, so that no output can replace it."""
    _inputs.add(path.resolve())


def check_output(path: str | Path) -> Path:
    """The real location of an output, if it is safe to write there."""
    target = Path(path).expanduser().resolve()
    for source in _inputs:
        same = target.exists() and source.exists() and target.samefile(source)
        if same or source in target.parents:
            raise DataError(
                f"Writing {str(path)!r} would overwrite the input. Choose another name."
            )
    if target.is_dir():
        raise DataError(f"{str(path)!r} is a folder. Give the name of a file.")
    if target.exists() and not target.is_file():
        raise DataError(f"{str(path)!r} is not an ordinary file, so it cannot be replaced.")
    if not target.parent.is_dir():
        raise DataError(f"The folder {str(target.parent)!r} does not exist.")
    return target


def write_atomically(path: str | Path, content: bytes | Iterable[bytes]) -> Path:
    target = check_output(path)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    return Path(path)


def as_cell(text: str) -> str:
    """A label that a spreadsheet will show, and not run as a formula."""
    try:
        float(text)
    except ValueError:
        return "'" * text.lstrip().startswith(("=", "+", "-", "@")) + text
    return text
