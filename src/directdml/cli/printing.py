"""A result and its analyses, as text for a terminal or as JSON."""

from __future__ import annotations

import json
from dataclasses import asdict

import pandas as pd

import directdml as dd
from directdml.analyses.e_value import EValues
from directdml.diagnostics.balance import summed_up
from directdml.errors import inert
from directdml.report import words
from directdml.report.page import frame_rows
from directdml.results.baseline import BaselineTable
from directdml.storage.values import plain

_HEADINGS = {
    "adjusted_p_values": "Adjusted p-values",
    "cate": "CATE",
    "e_value": "E-value",
    "policy_value": "Value of the rule, over treating nobody",
    "autoc": "AUTOC",
    "qini": "Qini coefficient",
    "aggregate_overall": "Overall effect of the aggregate",
}


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    return table.set_axis([inert(words.label_text(label)) for label in table.index])


def _estimates(table: pd.DataFrame) -> str:
    """A table of estimates as the summary prints one, with p-values and any differing sizes."""
    columns = [["p-value", *map(words.p_text, table["p_value"])]]
    if "n" in table and table["n"].nunique() > 1:
        columns.append(["Rows", *(f"{n:,}" for n in table["n"])])
    rows = zip(words.estimate_rows(table), *columns, strict=True)
    return "\n".join(words.aligned([[*row, *further] for row, *further in rows]))


def _text(value: object) -> str:
    if isinstance(value, EValues):
        return f"  {value.estimate:.2f} for the estimate, {value.limit:.2f} for its limit nearer 1"
    if isinstance(value, BaselineTable):
        return str(value)
    if isinstance(value, pd.Series) and value.empty:
        return "  None."
    if isinstance(value, dd.SubgroupResult):
        return "\n".join(words.aligned(value._rows()))
    if isinstance(value, dict):
        if all(isinstance(each, dd.Estimate) for each in value.values()):
            return "\n".join(words.aligned(words.named_rows(value)))
        return "\n\n".join(f"{inert(label)}:\n{_text(each)}" for label, each in value.items())
    if isinstance(value, pd.Series) and value.name == "adjusted_p_value":
        rows = [[words.label_text(label), words.p_text(p)] for label, p in value.items()]
        return "\n".join(words.aligned(rows))
    if isinstance(value, pd.Series):
        value = value.to_frame()
    if isinstance(value, dd.ResultSet):
        value = value.table()
    if isinstance(value, pd.DataFrame):
        is_estimates = "std_error" in value
        return _estimates(value) if is_estimates else "\n".join(words.aligned(frame_rows(value)))
    if isinstance(value, dd.Estimate):
        return f"  {words.brief(value)}, p-value {words.p_text(value.p_value)}"
    return "\n".join(map(inert, repr(value).splitlines()))


def _balance(holder: dd.Result | dd.ResultSet | dd.Weights) -> str:
    table = summed_up(holder.balance())
    table = table[["smd_before", "smd_after", "ks_before", "ks_after"]].round(3) + 0.0
    if table.index.nlevels > 1:
        table = table.abs().groupby(level=0, sort=False).max()
        return f"\nBalance, at its worst in each comparison\n{_labelled(table).to_string()}"
    return f"\nBalance\n{_labelled(table).to_string()}" if len(table) else ""


def as_text(result: dd.Result | dd.ResultSet | dd.Weights, analyses: dict[str, object]) -> str:
    sections = [str(result), _balance(result)]
    for name, value in analyses.items():
        heading = _HEADINGS.get(name, name.replace("_", " ").capitalize())
        sections.append(f"\n{heading}\n{_text(value)}")
    return "\n".join(filter(None, sections))


def _subgroup_records(subgroups: dd.SubgroupResult) -> list[object]:
    """Each subgroup's level also stands under its column's name, as in the table of `by`."""
    table, p_values = subgroups.table(), subgroups.interaction_p_values
    return [
        {str(column): record["level"]} | record | plain({"interaction_p_value": p_values[column]})
        for (column, _), record in zip(table.index, plain(table), strict=True)
    ]


def _plain(value: object) -> object:
    if isinstance(value, EValues):
        return plain(value._asdict())
    if isinstance(value, BaselineTable):
        return plain(value.to_frame())
    if isinstance(value, dd.SubgroupResult):
        return _subgroup_records(value)
    if isinstance(value, dd.ResultSet):
        return plain(value.table())
    if isinstance(value, dd.CATE):
        return {"calibration": _plain(value.calibration), "groups": plain(value.groups())}
    if isinstance(value, dd.Policy):
        gains = {name: _plain(getattr(value, name)) for name in ("value", "gain_over_treating_all")}
        return {"rules": str(value), "share_treated": value.share_treated, **gains}
    if isinstance(value, dd.Estimate):
        numbers = {name: getattr(value, name) for name in ("estimate", "std_error", "p_value")}
        return plain(numbers | {"conf_int": value.conf_int()})
    if isinstance(value, dict):
        return {str(label): _plain(each) for label, each in value.items()}
    return plain(asdict(value) if isinstance(value, dd.Sensitivity) else value)


def as_json(result: dd.Result | dd.ResultSet, analyses: dict[str, object]) -> str:
    record = result.to_dict()
    # What the stored form holds already, such as the variance's components, stays in that form.
    record |= {name: _plain(value) for name, value in analyses.items() if name not in record}
    return json.dumps(record, indent=2, allow_nan=False)
