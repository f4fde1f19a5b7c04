"""The pooled answer from a table in which imputations are stacked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from directdml.api.pooling import pool_results
from directdml.api.request import Request
from directdml.api.splitting import fold_labels
from directdml.errors import DataError, holding_back_cautions, issue
from directdml.storage.pooling import each_once
from directdml.storage.values import plain
from directdml.study.groupings import one_role_each
from directdml.study.roles import FIXED_EFFECTS, attach_given
from directdml.study.stacked import Stack
from directdml.tables.frames import TableLike
from directdml.tables.text import show


def _with_values_as_columns(request: Request, data: TableLike) -> tuple[Request, TableLike]:
    """An option that has a value for each row must be split with the rows."""
    roles = {**request.design, "fold": fold_labels(request.folds)}
    data, design = attach_given(data, one_role_each(data, roles))
    design["fixed effects"] = [design.pop(role) for role in FIXED_EFFECTS if role in design] or None
    fold_column = design.pop("fold")
    folds = request.folds if fold_column is None else fold_column
    return replace(request, design=design, folds=folds), data


def answer_stacked(
    answer: Callable[[Request, TableLike], Any],
    request: Request,
    data: TableLike,
    imputation: object,
) -> Any:
    """Give `answer` each table that the column `imputation` marks, and pool the results."""
    request, data = _with_values_as_columns(request, data)
    stack = Stack.of(data, imputation)
    # With a role, the column is no covariate, and the other columns keep their positions.
    request = replace(request, design={**request.design, "imputation": stack.column})
    marks, notices = stack.imputations()
    results, cautions = [], []
    for mark in marks:
        with holding_back_cautions() as of_this_table:
            try:
                results.append(answer(request, stack.table(mark)))
            except DataError as error:
                if not results:  # Whatever is wrong is likely to be so in every table.
                    raise
                raise type(error)(f"Where {stack.column!r} is {show(mark)}: {error}") from error
        cautions.append(of_this_table)
    issue(each_once(cautions))
    pooled = pool_results(results, notices)
    pooled.settings["imputation"] = plain(stack.column)
    return pooled
