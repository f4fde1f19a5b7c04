"""Run the benchmarks. A full run rewrites the tables in the docs."""

from __future__ import annotations

import argparse
import warnings
from importlib import import_module
from pathlib import Path

import directdml as dd
from benchmarks.stored import forget_ours

SUITES = (
    "accuracy", "studies", "coverage", "estimands", "effects", "stability", "targeting", "ratios",
    "speed", "latency", "scaling", "release",
)  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"default: {', '.join(SUITES)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; the docs are left alone")
    parser.add_argument("--fresh", action="store_true", help="forget directdml's stored draws")
    parser.add_argument(
        "--data", type=Path, metavar="FOLDER", help="of the IHDP and ACIC 2017 files"
    )
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"unknown suite: {', '.join(unknown)}")
    warnings.simplefilter("ignore", dd.Caution)
    for suite in options.suites or SUITES:
        if options.fresh:
            forget_ours(options.quick, suite)
        given = {"data": options.data} if suite in ("accuracy", "effects") else {}
        import_module(f"benchmarks.{suite}").run(options.quick, **given)


if __name__ == "__main__":
    main()
