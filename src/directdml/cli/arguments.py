"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from directdml import __version__

ESTIMANDS = ("ate", "att", "atc", "ame", "covariate-shift", "mean", "shift", "did")
LEARNERS = ("auto", "linear", "kernel", "boosting", "forest", "neural", "matching")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"directdml: error: {message} (see '{self.prog} --help')\n")


def _number_or_word(value: str) -> Any:
    for kind in (int, float):
        try:
            return kind(value)
        except ValueError:
            continue
    return value


def _table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", help="CSV, TSV, Parquet (or a folder of it), Excel, Stata, SPSS or SAS"
    )
    add = parser.add_argument_group("the question").add_argument
    add("--estimand", required=True, choices=ESTIMANDS, type=str.lower)
    add("--treatment", metavar="COLUMN")
    add("--covariates", metavar="A,B,C", help="default: every column with no other role")
    add("--treated", metavar="LABEL", help="the treated level")
    add("--control", metavar="LABEL", help="the control level")
    add("--target", metavar="FILE", help="for covariate-shift: the target sample")
    add("--level", metavar="LABEL", help="for mean: the treatment that everyone gets")
    add("--by", type=float, metavar="AMOUNT", help="for shift: what is added to the treatment")
    add("--before", metavar="COLUMN", help="for did: the outcome in the earlier period")
    add("--step", type=float, help="for ame: the half-width of the derivative")
    add("--sample-weight", metavar="COLUMN")
    add("--missing", choices=("handle", "raise"), default="handle")

    add = parser.add_argument_group("the Riesz representer").add_argument
    add("--riesz", choices=LEARNERS, help="any option below implies linear")
    add("--divergence", help="squared, kl, tailored, power:B, hyperbolic:C or bounded:LO,HI")
    add("--penalty", type=_number_or_word, help="a number, or cv")
    add("--basis", help="linear, polynomial, cubic, splines, forest, or a formula")
    add("--l1-ratio", type=float, help="0 for ridge, 1 for the lasso")
    add("--link", choices=("logistic", "inverse-propensity"))
    add("--shared", action="store_true", help="one set of slopes for all arms")
    add("--n-neighbors", type=int, metavar="M", help="for matching")

    add = parser.add_argument_group("reading the file, where it is ambiguous").add_argument
    add("--encoding")
    add("--delimiter")
    add("--decimal", choices=(".", ","), metavar="{. or ,}")
    add("--date-order", choices=("dmy", "mdy"))
    add("--sheet")

    add = parser.add_argument_group("running").add_argument
    add("--n-jobs", type=int, help="default: every core")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run on")


def _output_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as JSON, and nothing else")
    add("--report", metavar="FILE", help="write a self-contained HTML report")


def _estimate_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("estimation").add_argument
    add("--outcome", required=True, metavar="COLUMN")
    add("--event", metavar="LABEL", help="the level of a binary outcome that counts as 1")
    add("--outcome-bounds", nargs=2, type=float, metavar=("LOW", "HIGH"))
    add("--regressor", choices=("auto", "linear"), default="auto")
    add("--method", choices=("one-step", "tmle", "weighting", "plug-in"), default="one-step")
    add("--weighting", choices=("residual", "variance"))
    add("--iterations", type=int, default=0)
    add("--folds", type=_number_or_word, default=5, help="a count, or a column of fold labels")
    add("--repeats", type=_number_or_word, default="auto")
    add("--cluster", metavar="COLUMN")
    add("--random-state", "--seed", type=int, default=0)

    add = parser.add_argument_group("further analyses").add_argument
    add("--compare", action="store_true", help="show all four methods")
    add("--subgroups", metavar="COLUMN", help="the estimate within each group of a column")
    add("--ratio", choices=("risk", "odds"), help="the ratio of the two arms' means")
    add("--sensitivity", nargs="*", type=float, metavar="SHARE", help="cf_y and cf_d; default 0.03")
    add("--benchmark", metavar="A,B", help="covariates to compare an omitted confounder with")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="directdml", description="Debiased estimates and balancing weights.")
    parser.add_argument("--version", action="version", version=f"directdml {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    estimate = commands.add_parser(
        "estimate", help="estimate an effect or a mean, with an interval"
    )
    _table_options(estimate)
    _estimate_options(estimate)
    _output_options(estimate)

    weights = commands.add_parser("weights", help="write balancing weights, with no outcome")
    _table_options(weights)
    weights.add_argument(
        "--outcome", metavar="COLUMN", help="a column to keep out of the covariates"
    )
    weights.add_argument("-o", "--output", required=True, metavar="FILE", help="a CSV file")

    _output_options(
        commands.add_parser("demo", help="does quitting smoking change weight? (NHEFS)")
    )
    return parser
