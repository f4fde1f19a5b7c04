"""One result from the same fit to each of several imputed tables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar, cast

from directdml.errors import Caution, DataError, EstimationWarning, issue
from directdml.inference.estimate import Estimate
from directdml.results.base import BaseResult
from directdml.results.stored import note_rules
from directdml.spelling import call
from directdml.storage.contents import Contents
from directdml.storage.pooled_answers import differing_labels, pool_findings
from directdml.storage.pooling import pool_contents

Pooled = TypeVar("Pooled", bound=BaseResult | Estimate | Mapping[Any, Estimate])

_SAME_SETTINGS = ("method", "cluster", "second_cluster", "strata", "sample_weight", "fixed_effects")
MOST_DIFFERENCE_IN_ROWS = 0.1
"""The share by which the fits' numbers of rows may differ."""


def _question(contents: Contents) -> dict[str, object]:
    """What must agree for two fits to answer one question. The learners and seeds may differ."""
    asked, settings = contents.question, contents.fit.settings
    # A file from an earlier release lacks the arguments that were added since.
    given = {name: value for name, value in (asked.arguments or {}).items() if value is not None}
    return {
        "estimand": contents.fit.estimand,
        "outcome": asked.outcome,
        "event": asked.event,
        "treatment": asked.treatment,
        "treated": asked.treated,
        "control": asked.control,
        "arguments": given,
        "covariates": sorted(map(str, settings["covariates"])),
        **{name: settings.get(name) or None for name in _SAME_SETTINGS},
        "subject": contents.wording.subject,
    }


def _require_one_question(tables: Sequence[Contents]) -> None:
    first = _question(tables[0])
    for number, contents in enumerate(tables, 1):
        if contents.is_pooled:
            raise DataError(f"Result {number} has been pooled already. Pool all the fits at once.")
        for name, value in _question(contents).items():
            if value != first[name]:
                raise DataError(
                    f"Results 1 and {number} answer different questions, so they cannot be pooled. "
                    f"They differ in their {name}: {first[name]!r} and {value!r}."
                )


def _sample_cautions(sizes: Sequence[int]) -> list[Caution]:
    """Imputed tables hold the same people, unless rows were picked by an imputed value."""
    if min(sizes) == max(sizes):
        return []
    rows = f"The fits have from {min(sizes):,} to {max(sizes):,} rows"
    if min(sizes) < (1 - MOST_DIFFERENCE_IN_ROWS) * max(sizes):
        raise DataError(
            f"{rows}, so they are not imputations of one table, and cannot be pooled. Give each "
            "fit the same people."
        )
    return [
        EstimationWarning(
            f"{rows}. That is right only if the rows were picked by a value that was imputed.",
            code="pooled-rows-differ",
        )
    ]


def _pooled(results: Sequence[BaseResult], cautions: Sequence[Caution] = ()) -> BaseResult:
    tables = [result._contents for result in results]
    answer = pool_contents(tables, note_rules)
    if answer is None:
        raise differing_labels([table.numbers for table in tables])
    contents, of_parts = answer
    contents.warnings += issue([*cautions, *of_parts])
    pooled = type(results[0])(contents, imputed=results)
    labels = results[0]._members
    if all(result._members.keys() == labels.keys() for result in results):
        pooled._attach({k: _pooled([result._members[k] for result in results]) for k in labels})
    return pooled


def pool_results(results: Sequence[BaseResult], cautions: Sequence[Caution] = ()) -> BaseResult:
    """The pooled result also warns of the given cautions."""
    _require_one_question([result._contents for result in results])
    of_samples = _sample_cautions([result.n for result in results])
    for result in results:
        result._complete()
    return _pooled(results, [*cautions, *of_samples])


def _is_bare_estimate(value: object) -> bool:
    return isinstance(value, Estimate) and not isinstance(value, BaseResult)


def _are_named_estimates(value: object) -> bool:
    return isinstance(value, Mapping) and all(map(_is_bare_estimate, value.values()))


def pool(results: Iterable[Pooled]) -> Pooled:
    """Combine the same fit to each of several imputed tables, by Rubin's rules.

    The estimate is the mean of the M estimates. Its variance is the mean of their variances, plus
    (1 + 1/M) times the variance between them. The degrees of freedom are Barnard and Rubin's, for
    each number and for any contrast. A ratio is pooled on the log scale.

    Parameters
    ----------
    results : iterable of Result, ResultSet or Estimate
        At least two answers to one question: fits, or their subgroups, ratios, means and so on.
        They may have been loaded from JSON.

    Returns
    -------
    Result, ResultSet or Estimate
        One of the same class, with `fraction_missing`. A result's members are pooled too, and its
        diagnostics are averaged. It keeps the fits, so its `means`, ratios, `subgroups`,
        `aggregate` and `projection` are each worked out in every table and then pooled.

    Raises
    ------
    DataError
        If the fits differ in their estimand, columns, method or design, or by over a tenth in
        their numbers of rows.

    References
    ----------
    Rubin, D. B. (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.

    Barnard, J. and Rubin, D. B. (1999). "Small-Sample Degrees of Freedom with Multiple
    Imputation". Biometrika 86(4).

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> arms = [1] * 50 + [0] * 50
    >>> tables = [pd.DataFrame({"d": arms, "y": [guess, *range(1, 100)]}) for guess in (0, 100)]
    >>> pooled = dd.pool(dd.estimate(table, dd.ATE("d"), outcome="y") for table in tables)
    >>> round(pooled.estimate, 1), round(pooled.fraction_missing, 2)
    (-49.0, 0.24)
    """
    is_collection = isinstance(results, Iterable) and not isinstance(results, BaseResult | Mapping)
    answers: list[Any] = list(results) if is_collection else []
    if len(answers) >= 2:
        if all(isinstance(answer, BaseResult) for answer in answers):
            return cast("Pooled", pool_results(answers))
        if all(map(_is_bare_estimate, answers)) or all(map(_are_named_estimates, answers)):
            return cast("Pooled", pool_findings(answers))
    raise DataError(
        "pool takes a list of at least two results, or of at least two estimates, one for each "
        "imputed table. A frame lacks the covariance that pooling needs, so pool the fits and ask "
        f"the pooled result, as with {call('subgroups')}."
    )
