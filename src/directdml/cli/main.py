"""The entry point: a user's mistake is one message and exit status 2."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence

from directdml.cli.arguments import parse, repeated_flags
from directdml.cli.spelling import Flags
from directdml.errors import Caution, ConvergenceError, DataError, inert
from directdml.spelling import spelled_by


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)

    def say(kind: str, message: object) -> None:
        print(f"directdml: {kind}: {inert(message)}", file=sys.stderr)

    for name in repeated_flags(argv):
        say("warning", f"{name} was given more than once, and only the last counts.")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from directdml.cli import commands, tabulating

        with warnings.catch_warnings(), spelled_by(Flags(vars(arguments))):
            warnings.simplefilter("always", Caution)
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            module = tabulating if arguments.command == "table" else commands
            getattr(module, arguments.command)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (DataError, ConvergenceError, ImportError, OSError) as error:
        say("error", error)
        return 2
    except KeyboardInterrupt:
        print("directdml: interrupted", file=sys.stderr)
        return 130
    return 0
