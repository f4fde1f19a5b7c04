"""The designs with events, under the name by which the tests import them."""

from benchmarks.coverage.events import *  # noqa: F403
