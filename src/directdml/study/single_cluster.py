"""An arm that is one cluster cannot be held out, since nothing would be left to learn it from."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import Rows
from directdml.errors import EstimationWarning
from directdml.study.estimand import Query
from directdml.study.study import Study


def _two_clusters(arm: int, part: Problem) -> Array:
    assert part.cluster is not None
    clusters = part.cluster[part.observed & (part.arm == arm)]
    return np.unique(np.r_[clusters[:1], clusters[clusters != clusters[:1]][:1]])


def _arm_in_one_cluster(rows: Rows) -> str | None:
    layout = rows.layout
    if layout.cluster is None or len(layout.arms) < 2:
        return None
    for arm in layout.active:
        if len(pd.unique(np.concatenate(rows.parts.each(partial(_two_clusters, arm))))) == 1:
            return layout.arms[arm].label
    return None


def unsplit_if_an_arm_is_one_cluster(study: Study, query: Query) -> Query:
    """The same query with linear models and no splitting, if that is the only way to answer it."""
    if query.split_on is not None or all(stage.simple for stage in query.stages):
        return query
    if (arm := _arm_in_one_cluster(query.stages[0].rows)) is None:
        return query
    study.notices.append(
        EstimationWarning(
            f"The arm {arm!r} is a single cluster, which cannot be held out. So the rows were not "
            "split, and linear models were used in place of the learners.",
            code="linear-models-used",
        )
    )
    return replace(query, stages=tuple(replace(stage, simple=True) for stage in query.stages))
