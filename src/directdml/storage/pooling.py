"""The contents of a pooled result, from those of the fit to each imputed table.

Numbers with standard errors follow Rubin's rules. Notes follow the rule that their class declares.
Diagnostics, which describe the fits and claim no coverage, are averaged.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from directdml.errors import Caution, EstimationWarning, listing
from directdml.inference.estimate import Estimate
from directdml.inference.imputations import rubins_rules
from directdml.inference.pooled_estimate import member, pool_estimates
from directdml.storage.contents import (
    Analysis,
    Comparison,
    Contents,
    FitSummary,
    MissingValues,
    Unadjusted,
)
from directdml.storage.notes import Note, NoteRules, averaged, union
from directdml.storage.numbers import Part, pool_numbers, pool_part

Said = TypeVar("Said", bound=str | Caution)
Fact = tuple[str, str]


def each_once(cautions: Iterable[Iterable[Said]]) -> list[Said]:
    """Every table's cautions. Those that differ only in their digits count as one."""
    distinct: dict[str, Said] = {}
    for of_one_table in cautions:
        earlier = set(distinct)
        for caution in of_one_table:
            pattern = "".join(character for character in str(caution) if not character.isdigit())
            if pattern not in earlier:
                # Within one table, two such cautions are about different things.
                distinct[str(caution) if pattern in distinct else pattern] = caution
    return list(distinct.values())


def common_facts(tables: Sequence[Sequence[Fact]]) -> tuple[Fact, ...]:
    """A line that differs between the tables would describe only one of them."""
    return tuple(fact for fact in tables[0] if all(fact in facts for facts in tables))


def pool_parts(tables: Sequence[Mapping[str, Part]]) -> tuple[dict[str, Part], list[Caution]]:
    """The parts that can be pooled, and a caution about any that cannot."""
    parts = {name: pool_part([table.get(name) for table in tables]) for name in tables[0]}
    cautions: list[Caution] = []
    if unpooled := [name for name, part in parts.items() if part is None]:
        cautions.append(
            EstimationWarning(
                f"The pooled result has no {listing(unpooled)}, whose labels differ between the "
                "imputed tables.",
                code="pooled-labels-differ",
            )
        )
    return {name: part for name, part in parts.items() if part is not None}, cautions


def pool_notes(tables: Sequence[Mapping[str, Any]], declared: Mapping[str, Note]) -> dict[str, Any]:
    notes = {}
    for name in tables[0]:
        if all(name in table for table in tables):
            values = [table[name] for table in tables]
            pooled = declared.get(name, Note()).pool(values)
            if pooled is not None or any(value is None for value in values):
                notes[name] = pooled
    return notes


def _pool_missing_values(tables: Sequence[MissingValues | None]) -> MissingValues | None:
    known = [table for table in tables if table is not None]
    if len(known) < len(tables):
        return None
    return MissingValues(
        rows_left_out=averaged([table.rows_left_out for table in known]),
        imputed=union([table.imputed for table in known]),
        outcomes_kept=any(table.outcomes_kept for table in known),
    )


def pool_fits(fits: Sequence[FitSummary]) -> FitSummary:
    first = fits[0]
    names = ("n", "effective_sample_size", "learners", "rounds", "capped_share", "balance")
    return replace(
        first,
        **{name: averaged([getattr(fit, name) for fit in fits]) for name in names},
        settings=first.settings | {"imputations": len(fits)},
        missing_values=_pool_missing_values([fit.missing_values for fit in fits]),
        tables=pool_notes([fit.tables for fit in fits], {}),
    )


def columns_of(answer: Estimate) -> dict[str, float]:
    """One row of a table of estimates."""
    low, high = answer.conf_int()
    numbers = {name: getattr(answer, name) for name in ("estimate", "std_error", "p_value")}
    return numbers | {"conf_low": low, "conf_high": high}


def _pool_comparison(tables: Sequence[Contents]) -> Comparison | None:
    """Each method borrows the degrees of freedom of the fit's own method."""
    compared = [table.comparison for table in tables if table.comparison is not None]
    if len(compared) < len(tables):
        return None
    # The plug-in has none, so the other methods then take the normal law.
    degrees = [member(table.numbers).degrees_of_freedom or float("inf") for table in tables]
    rows = {}
    for method in compared[0].table.index:
        if all(method in each.table.index for each in compared):
            stored = [each.table.loc[method] for each in compared]
            estimates = [
                Estimate(row["estimate"], row["std_error"], degrees_of_freedom=df)
                for row, df in zip(stored, degrees, strict=True)
            ]
            rows[method] = columns_of(pool_estimates(estimates))
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    return Comparison(table, each_once(each.cautions for each in compared))


def _pool_unadjusted(tables: Sequence[Unadjusted | None]) -> Unadjusted | None:
    known = [table for table in tables if table is not None]
    if len(known) < len(tables):
        return None
    failed = next((table for table in known if table.failure), None)
    return failed or Unadjusted(rubins_rules([table.numbers for table in known]))


def _pool_answer(
    tables: Sequence[Contents], fit: FitSummary, rules: NoteRules
) -> tuple[Contents, list[Caution]] | None:
    """It is None if the tables' labels differ."""
    first, numbers = tables[0], pool_numbers([table.numbers for table in tables])
    if numbers is None:
        return None
    parts, cautions = pool_parts([table.parts for table in tables])
    quotients = [table.quotient for table in tables if table.quotient is not None]
    pooled = Contents(
        kind=first.kind,
        result_class=first.result_class,
        numbers=numbers,
        question=first.question,
        wording=replace(first.wording, facts=common_facts([t.wording.facts for t in tables])),
        fit=fit,
        warnings=each_once(table.warnings for table in tables),
        parts=parts,
        notes=pool_notes([table.notes for table in tables], rules(first.kind, first.result_class)),
        quotient=rubins_rules(quotients) if len(quotients) == len(tables) else None,
        fraction_missing=numbers.fraction_missing,
        is_derived=first.is_derived,
    )
    return pooled, cautions


def _pool_analyses(
    tables: Sequence[Contents], parent: Contents, rules: NoteRules
) -> dict[str, Analysis]:
    """For the report, each further set that was asked of every fit, such as a projection."""
    analyses: dict[str, Analysis] = {}
    for title in tables[0].analyses:
        asked = [table.analyses.get(title) for table in tables]
        sets = [analysis for analysis in asked if isinstance(analysis, Contents)]
        if len(sets) == len(tables) and (answer := _pool_answer(sets, parent.fit, rules)):
            added = [
                [text for text in analysis.warnings if text not in table.warnings]
                for analysis, table in zip(sets, tables, strict=True)
            ]
            analyses[title] = replace(answer[0], warnings=parent.warnings + each_once(added))
    return analyses


def pool_contents(
    tables: Sequence[Contents], rules: NoteRules
) -> tuple[Contents, list[Caution]] | None:
    """The pooled contents and any new cautions, or None if the tables' labels differ."""
    answer = _pool_answer(tables, pool_fits([table.fit for table in tables]), rules)
    if answer is None:
        return None
    pooled, cautions = answer
    pooled.comparison = _pool_comparison(tables)
    pooled.unadjusted = _pool_unadjusted([table.unadjusted for table in tables])
    pooled.analyses = _pool_analyses(tables, pooled, rules)
    return pooled, cautions
