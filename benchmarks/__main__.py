"""Run the benchmarks. A full run rewrites the tables in the docs."""

from __future__ import annotations

import argparse
import time
import warnings
from importlib import import_module
from inspect import signature
from pathlib import Path

import directdml as dd
from benchmarks.harness.stored import BUDGET, Unfinished, forget_ours

SUITES = tuple(
    sorted(
        f"{path.parent.name}/{path.stem}"
        for path in Path(__file__).parent.glob("*/*.py")
        if "\ndef run(" in path.read_text(encoding="utf-8")
    )
)
"""Every module in a folder here that has a `run` function, as "folder/module"."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"a folder, or any of: {', '.join(SUITES)}"
    )
    parser.add_argument("--quick", action="store_true", help="tiny sizes; the docs are left alone")
    parser.add_argument("--fresh", action="store_true", help="forget the uncommitted draws")
    parser.add_argument("--draws", type=int, help="of each design, for the suites that take it")
    parser.add_argument("--jobs", type=int, default=1, help="processes that share the draws")
    parser.add_argument("--minutes", type=float, help="stop then; the next run resumes")
    parser.add_argument(
        "--data", type=Path, metavar="FOLDER", help="of the public tables that no package ships"
    )
    return parser


def _matching(name: str) -> list[str]:
    """The suites that a whole name, a folder's name or a module's name stands for."""
    return [suite for suite in SUITES if name == suite or name in suite.split("/")]


def main() -> None:
    parser = _parser()
    options = parser.parse_args()
    if unknown := [name for name in options.suites if not _matching(name)]:
        parser.error(f"unknown suite: {', '.join(unknown)}")
    warnings.simplefilter("ignore", dd.Caution)
    BUDGET.processes = options.jobs
    if options.minutes is not None:
        BUDGET.deadline = time.monotonic() + 60 * options.minutes
    if options.fresh:
        forget_ours(options.quick)
    given = {"data": options.data, "draws": options.draws}
    for suite in [each for name in options.suites for each in _matching(name)] or SUITES:
        run = import_module(f"benchmarks.{suite.replace('/', '.')}").run
        taken = signature(run).parameters
        arguments = {name: value for name, value in given.items() if value and name in taken}
        try:
            run(options.quick, **arguments)
        except Unfinished as unfinished:
            parser.exit(3, f"{unfinished}\n")


if __name__ == "__main__":
    main()
