"""The names of the parts of a variance. The manual's table of corrections explains each."""

from __future__ import annotations

from typing import NamedTuple

SAMPLING = "sampling"
SAMPLE_SPLITS = "sample splits"
SINGLE_CLUSTER = "single cluster"
SINGLE_ROW = "single row"
FEW_EVENTS = "few events"
LONG_TAIL = "long tail"
CAPPED_WEIGHTS = "capped weights"
SHARED_FOLDS = "shared folds"
REMAINING_BIAS = "remaining bias"
WEIGHTING_METHOD = "weighting method"
SMOOTHING_BIAS = "smoothing bias"
LEARNT_RULE = "learnt rule"
IMPUTATIONS = "imputations"
OTHER = "other additions"
"""All that a result from an earlier release added to its sampling variance."""


class Source(NamedTuple):
    """A source of error beside sampling. Those with different keys are independent."""

    name: str
    key: int = 0
