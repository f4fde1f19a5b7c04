"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

from __future__ import annotations

import argparse
import re
import sys
from collections import Counter
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, NoReturn

from directdml import __version__
from directdml.cli import flags, values
from directdml.cli.estimands import ESTIMANDS, WITH_WEIGHTS, Spelling

_FORMATS = "CSV, TSV, Parquet (or a folder of it), Excel, Stata, SPSS, SAS or R"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )
        # By default argparse takes -10,0,10 and -1e3 for flags. No flag starts with a digit.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"directdml: error: {message} (see '{self.prog} --help')\n")


def _examples(command: str, estimands: dict[str, Spelling], ending: str = "") -> str:
    lines = ["estimands, each with an example:"]
    for name, each in estimands.items():
        lines.append(f"  {name}: {each.summary}")
        lines.append(f"    directdml {command} study.csv --estimand {name} \\")
        lines.append(f"        {each.example}{ending}")
    return "\n".join(lines)


def _estimate(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE --estimand NAME --outcome COLUMN [options]"
    parser.epilog = _examples("estimate", ESTIMANDS)
    parser.add_argument("files", nargs="+", metavar="FILE", help=f"{_FORMATS}; several with --pool")
    flags.question(parser, ESTIMANDS)
    flags.estimation(parser)
    flags.sample(parser, with_inference=True)
    flags.output(parser)
    flags.who_was_studied(parser)
    flags.analyses(parser)
    flags.representer(parser)
    flags.reading(parser)
    flags.running(parser)


def _weights(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE --estimand NAME -o FILE [options]"
    parser.epilog = _examples("weights", WITH_WEIGHTS, " -o weights.csv")
    add = parser.add_argument
    add("file", metavar="FILE", help=_FORMATS)
    add("-o", "--output", required=True, metavar="FILE", help="the CSV file to write")
    add("--outcome", metavar="COLUMN", help="a column to keep out of the covariates")
    flags.question(parser, WITH_WEIGHTS)
    flags.sample(parser, with_inference=False)
    flags.who_was_studied(parser)
    flags.representer(parser)
    flags.reading(parser)
    flags.running(parser)


def _apply(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  directdml apply policy.json customers.csv -o choices.csv"
    add = parser.add_argument
    add("rules", metavar="POLICY", help="a JSON file from 'directdml estimate --save-policy'")
    add("file", metavar="FILE", help="a table with the columns that the rules read")
    add("-o", "--output", required=True, metavar="FILE", help="the CSV file to write")
    flags.reading(parser)


# fmt: off
def _table(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  directdml table linear.json default.json --stars -o table.tex"
    add = parser.add_argument
    add("files", nargs="+", metavar="RESULT", help="JSON files from 'directdml estimate --json'")
    add("-o", "--output", metavar="FILE", help="also write the table, as .tex, .md or .html")
    add("--headings", type=values.names, metavar="A,B", help="a heading for each result's column")
    add("--stars", action="store_const", const=True, help="mark p-values under 0.1, 0.05 and 0.01")
    add("--digits", type=int, metavar="N", help="decimal places (default: as the errors deserve)")
    add("--labels", type=values.labels, metavar="COLUMN=WORDS",
        help="the words to print for the data's columns, as in 'qsmk=Quit smoking,wt=Weight'")
    add("--baseline", action="store_true", help="Table 1 of one result, and not the estimates")
# fmt: on


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="directdml", description="Debiased estimates and balancing weights.")
    parser.add_argument("--version", action="version", version=f"directdml {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_flags, summary in (
        ("estimate", _estimate, "estimate an effect or a mean, with a confidence interval"),
        ("weights", _weights, "write balancing weights, which need no outcome"),
        ("apply", _apply, "write whom a saved policy treats"),
        ("table", _table, "put stored results side by side, as a journal wants them"),
        ("demo", flags.output, "does quitting smoking change weight? (NHEFS)"),
    ):
        add_flags(commands.add_parser(name, help=summary, description=summary))
    return parser


def repeated_flags(argv: Sequence[str] | None) -> list[str]:
    """Those given more than once, of which argparse keeps only the last."""
    typed = [word.partition("=")[0] for word in (sys.argv[1:] if argv is None else argv)]
    times = Counter(word for word in typed if word.startswith("--"))
    return [name for name, n in times.items() if n > 1 and name not in flags.ADDED_UP]


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = build_parser()
    arguments, unknown = parser.parse_known_args(argv)
    parser.prog = f"directdml {arguments.command}"
    name = getattr(arguments, "estimand", None)
    if name is not None and name not in ESTIMANDS:
        offered = WITH_WEIGHTS if arguments.command == "weights" else ESTIMANDS
        parser.error(f"there is no estimand {name!r}. Choose from {', '.join(offered)}")
    # This comes first, since the unknown flags are likely to be that estimand's own.
    if arguments.command == "weights" and name not in WITH_WEIGHTS:
        parser.error(
            f"--estimand {name} has no one set of weights that is free of the outcome. "
            "'directdml estimate' fits it, and shows its balance"
        )
    if unknown:
        known = [f"--{option.replace('_', '-')}" for option in vars(arguments)]
        close = get_close_matches(unknown[0].partition("=")[0], known, n=1, cutoff=0.8)
        hint = f". Did you mean {close[0]}?" if close else ""
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    return arguments
