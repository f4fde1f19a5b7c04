"""The entry point: a user's mistake is one message and exit status 2."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence

from directdml.cli.arguments import build_parser
from directdml.errors import Caution, ConvergenceError, DataError, inert


def _show(message: object, *_: object, **__: object) -> None:
    print(f"directdml: warning: {inert(message)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from directdml.cli import commands

        with warnings.catch_warnings():
            warnings.simplefilter("always", Caution)
            warnings.showwarning = _show
            getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (DataError, ConvergenceError, ImportError, OSError) as error:
        print(f"directdml: error: {inert(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("directdml: interrupted", file=sys.stderr)
        return 130
    return 0
