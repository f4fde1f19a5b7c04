"""Run the benchmarks. A full run rewrites the tables in the docs."""

from __future__ import annotations

import argparse
import warnings
from importlib import import_module
from pathlib import Path

import directdml as dd
from benchmarks import accuracy, accuracy_report, public
from benchmarks.designs import DESIGNS

SUITES = ("accuracy", "stability", "targeting", "coverage", "ratios", "speed", "scaling")


def _accuracy(options: argparse.Namespace) -> None:
    folder = Path(__file__).parent / "results" / ("quick" if options.quick else "")
    folder.mkdir(exist_ok=True)
    if options.fresh:
        (folder / "accuracy-ours.csv").unlink(missing_ok=True)
    quick_designs = ["small", "kang-schafer", "marginal-effect", "covariate-shift"]
    designs = quick_designs if options.quick else [*DESIGNS, *public.DRAWS]
    for who, draws in (("peers", 50), ("ours", 200)):
        accuracy.run(folder, who, 2 if options.quick else draws, designs, options.ihdp, -1)
    accuracy_report.report(folder, options.quick)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"default: {', '.join(SUITES)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; the docs are left alone")
    parser.add_argument("--fresh", action="store_true", help="forget directdml's stored draws")
    parser.add_argument("--ihdp", type=Path, metavar="FOLDER", help="of ihdp_npci_<k>.csv files")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"unknown suite: {', '.join(unknown)}")
    warnings.simplefilter("ignore", dd.Caution)
    for suite in options.suites or SUITES:
        if suite == "accuracy":
            _accuracy(options)
        else:
            import_module(f"benchmarks.{suite}").run(options.quick)


if __name__ == "__main__":
    main()
