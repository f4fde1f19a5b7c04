"""What `balancing_weights` returns."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array, Problem
from directdml.compute.runtime import workers
from directdml.diagnostics.weights import (
    StageWeights,
    balance_of,
    effective_sizes_of,
    main_weights,
    weight_cautions,
)
from directdml.errors import Caution, ConvergenceError, EstimationWarning, count, issue
from directdml.inference.predictions import Predictions, Scorer
from directdml.report import summary, words
from directdml.results.baseline import BaselineTable, describe_baseline
from directdml.results.weighted import HasWeights
from directdml.spelling import call
from directdml.study.estimand import Description


def _weights(scorer: Scorer, problem: Problem) -> Array:
    unit = next((abs(arm.known) for arm in problem.arms if arm.known), 1.0)
    return scorer(problem).magnitude / unit


class Weights(HasWeights):
    """Weights that make each arm resemble the estimand's population.

    `balancing_weights` returns this.

    Attributes
    ----------
    n : int
        The number of rows that took part.
    warnings : list of str
        The text of every caution.

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [1, 1, 1, 0, 0, 0], "x": [1, 1, 0, 1, 0, 0]})
    >>> fitted = dd.balancing_weights(table, dd.ATT("d"))
    >>> fitted.effective_sample_size.round(1).to_dict()
    {'treated': 3.0, 'control': 2.0}
    """

    n: int
    """The number of rows that took part."""
    warnings: list[str]
    """The text of every caution."""

    def __init__(
        self,
        stages: list[StageWeights],
        description: Description,
        warnings: list[str],
        n_jobs: int | None,
    ) -> None:
        self._stages, self._description, self._n_jobs = stages, description, n_jobs
        self.n, self.warnings = stages[0].study.n_rows, warnings

    @property
    def _stage_weights(self) -> list[StageWeights]:
        return self._stages

    def _workers(self) -> AbstractContextManager[None]:
        return workers(self._n_jobs)

    @property
    def _control(self) -> object:
        return self._description.details.get("control")

    @property
    def alpha(self) -> pd.Series:
        """The Riesz representer at each row.

        Returns
        -------
        pandas.Series
            On the input's index. A row that was left out has NaN.
        """
        with self._workers():
            return self._main_weights.alpha()

    @property
    def weights(self) -> pd.Series:
        """The size of α at each row, scaled so that the treated have 1 under the ATT.

        Multiply them by any sampling weights. Under "squared", α can fall on the wrong side of
        zero; that weight is then negative, because the balance depends on it.

        Returns
        -------
        pandas.Series
            On the input's index. A row that was left out has NaN.
        """
        main = self._main_weights
        with self._workers():
            return main.series("weight", partial(_weights, main.scorer))

    @property
    def effective_sample_size(self) -> pd.Series:
        """The number of equally weighted rows that the weighted rows are worth, (Σw)²/Σw².

        Returns
        -------
        pandas.Series
            One size for each arm.
        """
        with self._workers():
            return effective_sizes_of(self._stages)

    @property
    def exclusions(self) -> pd.Series:
        """The rows that were left out, for a flow diagram.

        Returns
        -------
        pandas.Series
            A count for each reason, in the order applied. With `n` they sum to the rows given.
        """
        study = self._main_weights.study
        return study.exclusions.applied_to(study.flow).series()

    def baseline_table(
        self,
        columns: Hashable | Iterable[Hashable] | None = None,
        *,
        labels: Mapping[Any, str] | None = None,
    ) -> BaselineTable:
        """Describe who is in each group, before and after weighting: a paper's Table 1.

        Parameters
        ----------
        columns : list of column names, optional
            By default, the covariates.
        labels : dict, optional
            From the names of columns to the words to print.

        Returns
        -------
        BaselineTable
            It prints as text, and has ``to_frame``, ``to_latex``, ``to_markdown`` and ``to_html``.
        """
        with self._workers():
            return describe_baseline(self._stages, columns)._labelled(labels)

    def summary(self) -> str:
        """Describe the weights, the balance that they reach, and any cautions.

        Returns
        -------
        str
            The text that printing the weights shows.
        """
        title = f"Balancing weights for the {self._description.title}"
        if details := self._description.details:
            title += f" ({', '.join(f'{key} = {value}' for key, value in details.items())})"
        treatment = self._main_weights.stage.functional.treatment
        with self._workers():
            balance = balance_of(self._stages, shapes=False)
        facts = [
            ("Rows", f"{self.n:,}"),
            ("Effective sample size", summary.sizes_text(self.effective_sample_size, treatment)),
            ("Balance", summary.balance_text(balance)),
        ]
        return words.layout(title, facts, self.warnings)

    def __repr__(self) -> str:
        return self.summary()


def _faults(part: Predictions) -> Array:
    weights = np.where(part.problem.mass > 0, part.magnitude, 0.0)
    return np.array([np.count_nonzero(weights < 0), np.count_nonzero(~np.isfinite(weights))])


def checked_weights(
    stages: list[StageWeights],
    description: Description,
    cautions: Sequence[Caution],
    n_jobs: int | None = None,
    at_stake: str = "weighting",
) -> Weights:
    """Refuse weights that overflowed, and issue the cautions, which name what is `at_stake`."""
    stages = [replace(each, at_stake=at_stake) for each in stages]
    negative, infinite = main_weights(stages).predictions.total(_faults)
    if infinite:
        raise ConvergenceError(f"{count(infinite, 'weight')} overflowed. Use a penalty.")
    told = [*stages[0].study.notices, *cautions, *weight_cautions(stages)]
    if negative:
        told.append(
            EstimationWarning(
                f"The fit has {count(negative, 'negative weight')}, and so extrapolates. The "
                f"divergences 'kl' and {call('Power', 1)} give none.",
                code="negative-weights",
            )
        )
    return Weights(stages, description, issue(told), n_jobs)
