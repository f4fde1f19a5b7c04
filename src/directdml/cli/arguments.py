"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

from __future__ import annotations

import argparse
import csv
from typing import Any, NoReturn

from directdml import __version__
from directdml.cli.estimands import ESTIMANDS

LEARNERS = ("auto", "linear", "kernel", "boosting", "forest", "neural", "matching")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"directdml: error: {message} (see '{self.prog} --help')\n")


def _number_or_word(value: str) -> float | str:
    for kind in (int, float):
        try:
            return kind(value)
        except ValueError:
            continue
    return value


def names(listed: str) -> list[str]:
    """Comma-separated names. One that holds a comma goes in double quotes."""
    cells = next(csv.reader([listed], skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()]


def _numbers(listed: str) -> list[float]:
    try:
        return [float(cell) for cell in names(listed)]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{listed!r} is not a list of numbers such as 1,2.5"
        ) from None


def _names_by_period(listed: str) -> list[list[str]]:
    return [names(period) for period in listed.split(";")]


def _name_for_each_period(listed: str) -> list[str | None]:
    return [cell.strip() or None for cell in next(csv.reader([listed], skipinitialspace=True), [])]


def _further_questions(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the question, for further estimands").add_argument
    add("--instrument", metavar="COLUMN", help="for late")
    add("--unit", metavar="COLUMN", help="for staggered-did, whose --control is never or not-yet")
    add("--time", metavar="COLUMN", help="for staggered-did")
    add("--first-treated", metavar="COLUMN", help="for staggered-did")
    add("--group", metavar="COLUMN", help="for cross-section-did")
    add("--period", metavar="COLUMN", help="for cross-section-did")
    add("--q", type=_numbers, metavar="Q,Q", help="for quantile")
    add("--at", type=_numbers, metavar="X,Y", help="for dose-response or survival: doses or times")
    add("--mediators", type=names, metavar="A,B", help="for mediation")
    add("--event-column", metavar="COLUMN", help="for survival: 1 for an event, 0 if censored")
    add("--treatments", type=names, metavar="A1,A2", help="for regime, in order of time")
    add("--regime", dest="policy", type=names, metavar="LEVELS", help="one level, or one a period")
    add("--time-varying", type=_names_by_period, metavar="'K1,L1;K2,L2'", help="for regime")
    add("--observed", type=_name_for_each_period, metavar="C1,C2", help="for regime: 1 if followed")


def _table_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", help="CSV, TSV, Parquet (or a folder of it), Excel, Stata, SPSS or SAS"
    )
    add = parser.add_argument_group("the question").add_argument
    add("--estimand", required=True, choices=list(ESTIMANDS), type=str.lower)
    add("--treatment", metavar="COLUMN")
    add(
        "--covariates", type=names, metavar="A,B,C", help="default: every column with no other role"
    )
    add("--treated", metavar="LABEL", help="the treated level")
    add("--control", metavar="LABEL", help="the control level")
    add("--target", metavar="FILE", help="for covariate-shift: the target sample")
    add("--level", metavar="LABEL", help="for mean: the treatment that everyone gets")
    add("--by", type=float, metavar="AMOUNT", help="for shift: what is added to the treatment")
    add("--before", metavar="COLUMN", help="for did: the outcome in the earlier period")
    add("--step", type=float, help="for ame: the half-width of the derivative")
    add("--sample-weight", metavar="COLUMN")
    add("--missing", choices=("handle", "drop", "raise"), default="handle")

    add = parser.add_argument_group("the Riesz representer").add_argument
    add("--riesz", choices=LEARNERS, help="any option below implies linear")
    add("--divergence", help="squared, kl, tailored, power:B, hyperbolic:C or bounded:LO,HI")
    add("--penalty", type=_number_or_word, help="a number, or cv")
    add("--basis", help="linear, polynomial, cubic, splines, forest, or a formula")
    add("--l1-ratio", type=float, help="0 for ridge, 1 for the lasso")
    add("--link", choices=("logistic", "inverse-propensity"))
    add("--shared", action="store_true", help="one set of slopes for all arms")
    add("--n-neighbors", type=int, metavar="M", help="for matching")
    add(
        "--propensity",
        type=_number_or_word,
        metavar="P",
        help="of an experiment: a number or column",
    )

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
    add("--projection", metavar="A,B", help="the effect as a line in columns, or a '~ formula'")
    add("--cate", nargs="?", const=[], type=names, metavar="A,B", help="who is affected")
    add(
        "--policy",
        dest="rules",
        nargs="?",
        const=[],
        type=names,
        metavar="A,B",
        help="whom to treat",
    )
    add("--depth", type=int, default=2, help="for --policy")
    add("--cost", type=float, default=0.0, help="for --policy: of treating one row")
    add("--ratio", choices=("risk", "odds"), help="the ratio of the two arms' means")
    add("--sensitivity", nargs="*", type=float, metavar="SHARE", help="cf_y and cf_d; default 0.03")
    add(
        "--benchmark",
        type=names,
        metavar="A,B",
        help="covariates to compare an omitted confounder with",
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="directdml", description="Debiased estimates and balancing weights.")
    parser.add_argument("--version", action="version", version=f"directdml {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    estimate = commands.add_parser(
        "estimate", help="estimate an effect or a mean, with an interval"
    )
    _table_options(estimate)
    _further_questions(estimate)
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
