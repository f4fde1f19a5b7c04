"""Staggered adoption with no covariates, beside diff-diff, on whole and ragged public panels."""

from __future__ import annotations

import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import directdml as dd
from benchmarks.harness.tables import publish

CONTROLS = {"never": "never_treated", "not-yet": "not_yet_treated"}
KEPT = 0.85
"""The share of its rows that a ragged panel keeps."""


def as_panel(table: pd.DataFrame, unit: str, first: str, outcome: str) -> pd.DataFrame:
    """Under the names that both packages are given, with 0 for never treated."""
    table = table.rename(columns={unit: "unit", first: "first", outcome: "y"})
    return table.fillna({"first": 0}).astype({"first": int, "year": int, "y": float})


def medicaid(folder: Path) -> pd.DataFrame:
    """County mortality and Medicaid expansion, from the files of `pedrohcgs/JEL-DiD`."""
    return as_panel(pd.read_csv(folder / "medicaid-counties.csv.gz"), "county", "g", "rate")


def public_panels(folder: Path | None) -> dict[str, pd.DataFrame]:
    from causaldata import castle

    states = castle.load_pandas().data
    adopted = states.year.where(states.post > 0).groupby(states.sid).transform("min")
    panels = {"castle": as_panel(states.assign(adopted=adopted), "sid", "adopted", "l_homicide")}
    if folder is not None:
        divorce = pd.read_csv(folder / "divorce.csv.gz").query("post == 0 or _nfd.notna()")
        panels["divorce"] = as_panel(divorce, "stfips", "_nfd", "asmrs")
        mpdta = pd.read_csv(folder / "mpdta.csv")
        panels["mpdta"] = as_panel(mpdta, "countyreal", "first.treat", "lemp")
        panels["medicaid"] = medicaid(folder)
    return {name: table[["unit", "year", "first", "y"]] for name, table in panels.items()}


def diff_diff(table: pd.DataFrame, covariates: list[str] | None = None, **options: Any) -> Any:
    """Its cells, event study and overall effect."""
    from diff_diff import CallawaySantAnna

    columns = {"outcome": "y", "unit": "unit", "time": "year", "first_treat": "first"}
    with warnings.catch_warnings(action="ignore"):
        model = CallawaySantAnna(**options)
        return model.fit(table, **columns, covariates=covariates, aggregate="event_study")


def _largest_difference(ours: pd.DataFrame, theirs: dict[Any, dict[str, float]]) -> float:
    """It is infinite if either package lacks a number, other than a base period's zero."""
    own = ours.estimate[ours.estimate != 0].to_dict()
    other = {label: each["effect"] for label, each in theirs.items() if abs(each["effect"]) > 0}
    if own.keys() != other.keys():
        return np.inf
    return max(abs(own[label] - other[label]) for label in own)


def _compare(table: pd.DataFrame, is_panel: bool, control: str, **options: Any) -> dict[str, float]:
    question = dd.StaggeredDiD("unit" if is_panel else None, "year", "first", control, **options)
    ours = dd.estimate(table, question, outcome="y", covariates=[])
    if not is_panel:
        table = table.assign(unit=np.arange(len(table)))
    theirs = diff_diff(table, control_group=CONTROLS[control], panel=is_panel, **options)
    return {
        "Cells": _largest_difference(ours.cells, theirs.group_time_effects),
        "Event study": _largest_difference(ours.table(), theirs.event_study_effects),
        "Overall": abs(ours.overall.estimate - theirs.overall_att),
    }


def run(quick: bool, data: Path | None = None) -> None:
    """Each figure is the largest difference over every combination of the options."""
    designs = list(product((True, False), CONTROLS, ("varying", "universal"), (0, 1)))
    rows = []
    for name, whole in public_panels(data).items():
        ragged = whole[np.random.default_rng(0).random(len(whole)) < KEPT]
        for shape, table in (("whole", whole), ("ragged", ragged)):
            found = pd.DataFrame(
                _compare(table, is_panel, control, base_period=base, anticipation=ahead)
                for is_panel, control, base, ahead in designs[:: 15 if quick else 1]
            )
            rows.append({"Panel": f"{name}, {shape}", **found.max().map("{:.0e}".format)})
    publish("panels-agreement", pd.DataFrame(rows), quick)
