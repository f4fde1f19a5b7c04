"""The questions, under the name by which the tests import them."""

from benchmarks.designs.questions import *  # noqa: F403
