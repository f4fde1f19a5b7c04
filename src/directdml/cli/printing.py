"""A result and its analyses, as text for a terminal or as JSON."""

from __future__ import annotations

import json
from dataclasses import asdict

import pandas as pd

import directdml as dd
from directdml.diagnostics.balance import summed_up
from directdml.errors import inert
from directdml.report import words
from directdml.report.page import frame_rows
from directdml.storage.values import plain

_HEADINGS = {
    "cate": "CATE",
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
    if isinstance(value, dict):
        return "\n\n".join(f"{inert(arm)}:\n{_text(own)}" for arm, own in value.items())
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


def _plain(value: object) -> object:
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
        return {str(arm): _plain(own) for arm, own in value.items()}
    return plain(asdict(value) if isinstance(value, dd.Sensitivity) else value)


def as_json(result: dd.Result | dd.ResultSet, analyses: dict[str, object]) -> str:
    record = result.to_dict() | {name: _plain(value) for name, value in analyses.items()}
    return json.dumps(record, indent=2, allow_nan=False)
