"""`directdml table`: a paper's tables, from stored results."""

from __future__ import annotations

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import directdml as dd
from directdml.cli.estimands import flag
from directdml.errors import DataError, inert
from directdml.files.writing import check_output, protect
from directdml.storage.reading import read_json

_WRITERS = {".tex": "to_latex", ".md": "to_markdown", ".html": "to_html", ".htm": "to_html"}


def _writer(output: str) -> str:
    check_output(output)
    suffix = Path(output).suffix.lower()
    if suffix not in _WRITERS:
        raise DataError(f"A table is written as .tex, .md or .html, so it cannot be {output!r}.")
    return _WRITERS[suffix]


def _stored(path: Path) -> dd.Result | dd.ResultSet:
    record = read_json(path, "result")
    is_set = isinstance(record, dict) and record.get("kind") == "ResultSet"
    return dd.ResultSet.from_json(path) if is_set else dd.Result.from_json(path)


def _baseline_table(results: list[Any], arguments: Namespace) -> Any:
    if len(results) > 1:
        raise DataError("--baseline describes the rows of one result. Give one file.")
    for name in ("headings", "stars", "digits"):
        if getattr(arguments, name) is not None:
            raise DataError(f"{flag(name)} is for a table of estimates, and not for --baseline.")
    return results[0].baseline_table(labels=arguments.labels)


def _results_table(results: list[Any], arguments: Namespace) -> dd.ResultsTable:
    headings = arguments.headings
    columns: Any = results[0] if len(results) == 1 else results
    if headings is not None:
        if len(set(headings)) != len(headings) or len(headings) != len(results):
            raise DataError(f"--headings needs {len(results)} different names, one for each file.")
        columns = dict(zip(headings, results, strict=True))
    stars = bool(arguments.stars)
    return dd.results_table(columns, stars=stars, labels=arguments.labels, digits=arguments.digits)


def table(arguments: Namespace) -> None:
    paths = [Path(file).expanduser() for file in arguments.files]
    for path in paths:
        protect(path)
    writer = None if arguments.output is None else _writer(arguments.output)
    results = [_stored(path) for path in paths]
    made = (_baseline_table if arguments.baseline else _results_table)(results, arguments)
    print(made, flush=True)
    if writer is not None:
        getattr(made, writer)(arguments.output)
        print(f"Wrote {inert(arguments.output)}", file=sys.stderr)
