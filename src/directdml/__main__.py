"""Run the command line with `python -m directdml`."""

import sys

from directdml.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
