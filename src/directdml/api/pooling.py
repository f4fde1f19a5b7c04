"""One result from the same fit to each of several imputed tables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from directdml.errors import Caution, DataError, EstimationWarning, issue, listing
from directdml.inference.estimate import estimate_from
from directdml.inference.imputations import rubins_rules
from directdml.inference.intervals import Estimates
from directdml.report.record import (
    FORMAT_VERSION,
    Record,
    load_estimate,
    load_estimates,
    plain,
    store_estimate,
    store_estimates,
)
from directdml.results.base import BaseResult
from directdml.spelling import option

Pooled = TypeVar("Pooled", bound=BaseResult)

_SAME_QUESTION = ("outcome", "event", "treatment", "treated", "control", "arguments")
_SAME_SETTINGS = ("method", "cluster", "strata", "sample_weight")
_DIAGNOSTICS = ("n", "effective_sample_size", "capped_share", "rounds")
"""The entries of a record that are averaged over the tables."""
MOST_DIFFERENCE_IN_ROWS = 0.1
"""The share by which the fits' numbers of rows may differ."""


def _question(record: Record) -> dict[str, object]:
    """What must agree for two fits to answer one question. The learners and seeds may differ."""
    asked, settings = record["question"], record["settings"]
    return {
        "estimand": record["estimand"],
        **{name: asked.get(name) for name in _SAME_QUESTION},
        "covariates": sorted(map(str, settings["covariates"])),
        **{name: settings.get(name) for name in _SAME_SETTINGS},
        "subject": record["wording"]["subject"],
        "labels": record.get("numbers", {}).get("labels"),
    }


def _require_one_question(records: Sequence[Record]) -> None:
    first = _question(records[0])
    for number, record in enumerate(records, 1):
        if "fraction_missing" in record:
            raise DataError(f"Result {number} has been pooled already. Pool all the fits at once.")
        for name, value in _question(record).items():
            if value != first[name]:
                advice = f" Name the points with {option('at')}." if name == "labels" else ""
                raise DataError(
                    f"Results 1 and {number} answer different questions, so they cannot be pooled. "
                    f"They differ in their {name}: {first[name]!r} and {value!r}.{advice}"
                )


def _sample_cautions(records: Sequence[Record]) -> list[Caution]:
    """Imputed tables hold the same people, unless rows were picked by an imputed value."""
    sizes = [record["n"] for record in records]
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


def _as_estimates(stored: Record) -> Estimates:
    """One stored number, as a set of one."""
    one = load_estimate(stored)
    values = (one.estimate, one.std_error, one.sampling_error, one.degrees_of_freedom, 0)
    estimate, std_error, sampling_error, degrees, counts = (np.array([v]) for v in values)
    return Estimates((None,), (), estimate, std_error, sampling_error, degrees, counts, np.eye(1))


def _pooled_number(stored: Sequence[Record]) -> Record:
    return store_estimate(estimate_from(rubins_rules([_as_estimates(one) for one in stored])[0]))


def _pooled_part(stored: Sequence[Record | None]) -> Record | None:
    """None if the tables do not all have this part with the same labels."""
    parts = [part for part in stored if part is not None]
    if len(parts) < len(stored):
        return None
    if "members" in parts[0]:
        names = parts[0]["members"]
        members = {name: _pooled_part([p["members"].get(name) for p in parts]) for name in names}
        return None if None in members.values() else {"members": members}
    if any(part["labels"] != parts[0]["labels"] for part in parts):
        return None
    return store_estimates(rubins_rules([load_estimates(part) for part in parts])[0])


def _averaged(values: Sequence[Any]) -> Any:
    """Plain values of one shape, with each number replaced by its mean over the tables."""
    first = values[0]
    if all(value == first for value in values):
        return first
    if all(isinstance(value, int | float) for value in values):
        mean = float(np.mean(values))
        return round(mean) if isinstance(first, int) else mean
    if all(isinstance(value, dict) and value.keys() == first.keys() for value in values):
        return {name: _averaged([value[name] for value in values]) for name in first}
    if all(isinstance(value, list) and len(value) == len(first) for value in values):
        return [_averaged(items) for items in zip(*values, strict=True)]
    return first


def _pooled_note(name: str, notes: Sequence[Any]) -> Any:
    """A test takes its median p-value, and a list of doubtful points takes every table's."""
    if name.endswith("p_value") and None not in notes:
        return float(np.median(notes))
    if all(isinstance(note, list) and all(map(np.isscalar, note)) for note in notes):
        return list(dict.fromkeys(item for note in notes for item in note))
    return _averaged(notes)


def _averaged_rows(tables: Sequence[list[Record]]) -> list[Record]:
    """Stored tables, matched by their labels, since not every table need have every row."""
    rows = pd.DataFrame([row for table in tables for row in table])
    labels = [name for name in rows if rows[name].map(lambda cell: isinstance(cell, str)).any()]
    if not labels:
        return tables[0]
    numbers = rows.set_index(labels).astype(float)
    return list(plain(numbers.groupby(level=labels, sort=False).mean()))


def _pooled_methods(records: Sequence[Record]) -> list[Record]:
    """Pool the table of `compare`. Its rows borrow the degrees of freedom of the fit's method."""
    # The plug-in has none, and None stands for the normal law.
    rows, degrees = [], [record["degrees_of_freedom"] or None for record in records]
    for same_method in zip(*(record["methods"] for record in records), strict=True):
        pairs = zip(same_method, degrees, strict=True)
        pooled = _pooled_number([row | {"degrees_of_freedom": own} for row, own in pairs])
        low, high = pooled["conf_int"]
        numbers = {name: pooled[name] for name in ("estimate", "std_error", "p_value")}
        rows.append(same_method[0] | numbers | {"conf_low": low, "conf_high": high})
    return rows


def _pooled_answer(records: Sequence[Record]) -> tuple[Record, list[Caution]]:
    """The pooled parts, notes and words, and a caution for any part that cannot be pooled."""
    first = records[0]
    parts = {
        name: _pooled_part([record["parts"].get(name) for record in records])
        for name in first["parts"]
    }
    cautions: list[Caution] = []
    if unpooled := [name for name, part in parts.items() if part is None]:
        cautions.append(
            EstimationWarning(
                f"The pooled result has no {listing(unpooled)}, whose labels differ between the "
                "imputed tables.",
                code="pooled-labels-differ",
            )
        )
    notes = {
        name: _pooled_note(name, [record["notes"].get(name) for record in records])
        for name in first["notes"]
    }
    # A line that differs between the tables would describe only one of them.
    facts = [
        fact
        for fact in first["wording"]["facts"]
        if all(fact in record["wording"]["facts"] for record in records)
    ]
    return {
        "parts": {name: part for name, part in parts.items() if part is not None},
        "quotient": _pooled_part([record.get("quotient") for record in records]),
        "notes": notes,
        "wording": first["wording"] | {"facts": facts},
    }, cautions


def _pooled_analyses(records: Sequence[Record]) -> Record:
    """For the report, each further set that was asked of every fit, such as a projection."""
    pooled = {}
    for title in records[0].get("analyses", {}):
        sets = [record.get("analyses", {}).get(title, {}).get("set", {}) for record in records]
        numbers = _pooled_part([each.get("numbers") for each in sets])
        if numbers is not None:
            answer, _ = _pooled_answer(sets)
            own = sets[0] | answer | {"numbers": numbers, "warnings": _warnings(sets)}
            pooled[title] = {"title": title, "set": own}
    return pooled


def _warnings(records: Sequence[Record]) -> list[str]:
    """Each caution once. Those that differ only in their digits count as one."""
    found: dict[str, str] = {}
    for record in records:
        for text in record["warnings"]:
            found.setdefault("".join(c for c in text if not c.isdigit()), text)
    return list(found.values())


def pool(results: Iterable[Pooled]) -> Pooled:
    """Combine the same fit to each of several imputed tables, by Rubin's rules.

    The estimate is the mean of the M estimates. Its variance is the mean of their variances, plus
    (1 + 1/M) times the variance between them. The degrees of freedom are Barnard and Rubin's.

    Parameters
    ----------
    results : iterable of Result or ResultSet
        At least two fits of one question. They may have been loaded from JSON.

    Returns
    -------
    Result or ResultSet
        A result of the same class, with `fraction_missing`. Its members are pooled too, and its
        diagnostics are averaged. It holds no rows, so run a projection or an aggregate on each
        fit, and pool those. Its report has those that were run on every fit.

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
    is_collection = isinstance(results, Iterable) and not isinstance(results, BaseResult)
    fits = list(results) if is_collection else []
    if len(fits) < 2 or not all(isinstance(fit, BaseResult) for fit in fits):
        raise DataError(
            "pool takes a list of at least two results of estimate, one for each imputed table."
        )
    records = [fit.to_dict() for fit in fits]
    if any(record["format_version"] == 1 for record in records):
        raise DataError("A result stored in format 1 lacks what pooling needs. Fit it again.")
    _require_one_question(records)
    of_samples = _sample_cautions(records)
    first, is_set = records[0], "numbers" in records[0]
    numbers, share = rubins_rules(
        [load_estimates(r["numbers"]) if is_set else _as_estimates(r) for r in records]
    )
    answer, cautions = _pooled_answer(records)
    pooled = {
        "format_version": FORMAT_VERSION,
        "estimand": first["estimand"],
        **fits[0]._store_numbers(numbers),
        "fraction_missing": plain(share if is_set else share[0]),
        "warnings": _warnings(records) + issue(of_samples + cautions),
        "question": first["question"],
        "settings": first["settings"] | {"imputations": len(records)},
        "versions": first["versions"],
        **{name: _averaged([record[name] for record in records]) for name in _DIAGNOSTICS},
        **{name: _averaged_rows([r[name] for r in records]) for name in ("balance", "learners")},
        **answer,
        "analyses": _pooled_analyses(records),
    }
    if not is_set:
        pooled["methods"] = _pooled_methods(records)
        unadjusted = [record.get("unadjusted") for record in records]
        pooled["unadjusted"] = (
            None if None in unadjusted else _pooled_number(list(filter(None, unadjusted)))
        )
    return type(fits[0])(pooled)
