"""Write output files whole or not at all, and never over an input."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

from directdml.errors import DataError

Format = Literal["HTML", "CSV", "JSON"]
_OWN_EXTENSIONS = {"HTML": (".html", ".htm"), "CSV": (".csv", ".txt"), "JSON": (".json",)}
_inputs: set[Path] = set()


def protect(path: Path) -> None:
    """Note a table that this process has read, so that no output can replace it."""
    _inputs.add(path.resolve())


def _check_extension(path: Path, kind: Format) -> None:
    """A name may lack an extension, or end in a version such as ".v2", but no other format."""
    suffix, allowed = path.suffix.lower(), _OWN_EXTENSIONS[kind]
    if suffix not in allowed and re.fullmatch(r"\.(?!v\d)[a-z][a-z0-9]*", suffix):
        raise DataError(
            f"This output is {kind}, so it cannot be named {path.name!r}. "
            f"Name it {path.with_suffix(allowed[0]).name!r}."
        )


def is_same_file(one: Path, other: Path) -> bool:
    """Whether two resolved paths are one file, even by a hard link."""
    return one == other or (one.exists() and other.exists() and one.samefile(other))


def check_output(path: str | Path, kind: Format | None = None) -> Path:
    """The real location of an output of this `kind`, if it is safe to write there."""
    target = Path(path).expanduser().resolve()
    for source in _inputs:
        if is_same_file(target, source) or source in target.parents:
            raise DataError(
                f"Writing {str(path)!r} would overwrite the input. Choose another name."
            )
    if target.is_dir():
        raise DataError(f"{str(path)!r} is a folder. Give the name of a file.")
    if target.exists() and not target.is_file():
        raise DataError(f"{str(path)!r} is not an ordinary file, so it cannot be replaced.")
    if not target.parent.is_dir():
        raise DataError(f"The folder {str(target.parent)!r} does not exist.")
    if kind is not None:
        _check_extension(Path(path), kind)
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
