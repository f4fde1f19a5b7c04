"""Table 1 as text."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from directdml.report.markup import Indented, TextTable
from directdml.report.words import Cells

NONE = "–"


def _decimals(line: Mapping[str, float], groups: Sequence[str]) -> int:
    """Enough for two or three digits of the largest standard deviation."""
    spread = np.nanmax([0.0, *(line[f"{group} sd"] for group in groups)])
    if not spread > 0:
        return 2
    return max(0, 2 - math.floor(math.log10(2 * spread)))


def _cell(line: Mapping[str, float], kind: str, group: str, weighted: str, decimals: int) -> str:
    mean, sd = line[f"{group} {weighted}mean"], line[f"{group} {weighted}sd"]
    if math.isnan(mean):
        return NONE
    if kind == "date":
        day = str(np.datetime64(math.floor(mean), "D"))
        return day if math.isnan(sd) else f"{day} ({sd:,.0f} days)"
    if kind in ("number", "duration"):
        # Four digits take no comma, because they may be a year.
        spec = f"z{',' if abs(mean) >= 1e4 else ''}.{decimals}f"
        return f"{mean:{spec}} ({NONE if math.isnan(sd) else format(sd, spec)})"
    return f"{mean:z.1%}" if weighted else f"{line[f'{group} count']:,.0f} ({mean:.1%})"


def _cells(line: Mapping[str, float], kind: str, groups: Sequence[str], halves: int) -> list[str]:
    cells, decimals = [], _decimals(line, groups)
    for weighted, when in (("", "before"), ("weighted ", "after"))[:halves]:
        difference = line[f"smd_{when}"]
        cells += [_cell(line, kind, group, weighted, decimals) for group in groups]
        cells.append(NONE if math.isnan(difference) else f"{difference:z.2f}")
    return cells


def _weighting_matters(figures: pd.DataFrame, groups: Sequence[str]) -> bool:
    """With no covariates, or a trial's own equal chances, the two halves would be the same."""
    before = figures[[f"{group} mean" for group in groups]].to_numpy()
    after = figures[[f"{group} weighted mean" for group in groups]].to_numpy()
    return not np.allclose(before, after, rtol=1e-7, atol=1e-9, equal_nan=True)


def _note(groups: Sequence[str], halves: int, note: str) -> str:
    difference = "SMD is the standardised mean difference"
    if len(groups) > 2:
        difference = "SMD is the largest standardised mean difference between any two groups"
    sentences = ["Cells are mean (SD), or n (%) of those with a value.", f"{difference}."]
    if halves == 2:
        sentences.append("After weighting, N is the effective sample size.")
    return " ".join([*sentences, note]).strip()


def text_table(
    figures: pd.DataFrame, groups: Sequence[str], note: str, labels: Mapping[str, str]
) -> TextTable:
    """`figures` is from `baseline_figures`. `labels` has the words to print for some columns."""
    halves = 2 if _weighting_matters(figures, groups) else 1
    sizes = ["N"]
    for line in figures.iloc[:halves].to_dict("records"):
        sizes += [*(f"{line[f'{group} count']:,.0f}" for group in groups), ""]
    rows: Cells = []
    last = None
    for (variable, level, kind), line in zip(
        figures.index[2:], figures.iloc[2:].to_dict("records"), strict=True
    ):
        name, cells = labels.get(variable, variable), _cells(line, kind, groups, halves)
        name += {"duration": " (days)", "indicator": " (yes)"}.get(kind, "")
        if kind == "level" and variable != last:
            rows.append([name, *[""] * len(cells)])
        if kind in ("level", "missing"):
            name = Indented("(missing)" if kind == "missing" else level)
        rows.append([name, *cells])
        last = variable
    spans = [("Before weighting", len(groups) + 1), ("After weighting", len(groups) + 1)]
    return TextTable(
        ["", *[*groups, "SMD"] * halves],
        [[sizes], rows],
        _note(groups, halves, note),
        spans=spans if halves == 2 else (),
    )


def flow_rows(exclusions: pd.Series, n: int) -> Cells:
    """The boxes of a flow diagram, from those given to those analysed."""
    left_out = [[f"Left out: {reason}", f"{number:,}"] for reason, number in exclusions.items()]
    given = ["Given", f"{n + exclusions.sum():,}"]
    return [["", str(exclusions.name).capitalize()], given, *left_out, ["Analysed", f"{n:,}"]]
