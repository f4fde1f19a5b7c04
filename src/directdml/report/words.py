"""A result in words and figures, shared by the terminal, the notebook and the report."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any

import pandas as pd

from directdml.errors import inert

if TYPE_CHECKING:
    from directdml.report.result import Result

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
}  # fmt: skip


def latex(text: Any) -> str:
    return "".join(_LATEX.get(character, character) for character in inert(text))


def figure(value: float, error: float) -> str:
    """A number to the precision that its standard error deserves."""
    if math.isnan(value):
        return "none"
    if not 1e-7 < error < 1e12 or abs(value) > 1e15:
        return f"{value:.6g}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(error)))}f}"


def p_text(p: float) -> str:
    return "none" if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


def subject(record: dict[str, Any]) -> str:
    """For example, "average treatment effect of qsmk (treated = 1, control = 0) on weight"."""
    asked = record["question"]
    outcome = f"{asked['outcome']}" + (f" = {asked['event']}" if asked["event"] else "")
    what, treatment = asked["description"], asked["treatment"]
    if "treated" in asked:
        outcome += f" − {asked['before']}" if "before" in asked else ""
        what, _, among = what.partition(" on the ")
        levels = f"treated = {asked['treated']}, control = {asked['control']}"
        return f"{what} of {treatment} ({levels}) on {outcome}" + f" among the {among}" * bool(
            among
        )
    if "level" in asked:
        return f"mean of {outcome} if everyone had {treatment} = {asked['level']}"
    if "by" in asked:
        return f"{what} to {treatment} on {outcome}"
    if "step" in asked:
        return f"{what} of {treatment} on {outcome}"
    return (
        f"mean of {outcome} in the target population"
        if "n_target" in asked
        else f"{what} of {outcome}"
    )


def sentence(result: Result) -> str:
    low, high = (figure(end, result.std_error) for end in result.conf_int())
    interval = f"with a 95% confidence interval from {low} to {high}"
    if math.isnan(result.std_error):
        interval = "with no interval, as the plug-in method has none"
    return (
        f"The {subject(result._record)} is {figure(result.estimate, result.std_error)}, {interval}."
    )


def _learner(result: Result, nuisance: str, setting: str) -> str:
    blend = [row for row in result._record["learners"] if row["nuisance"] == nuisance]
    shares = [f"{row['candidate']} {row['share']:.0%}" for row in blend if row["share"] >= 0.005]
    return f"{', '.join(shares)} (by held-out loss)" if blend else result.settings[setting]


def sizes_text(sizes: pd.Series) -> str:
    return ", ".join(f"{label} {size:,.0f}" for label, size in sizes.items())


def balance_text(table: pd.DataFrame) -> str:
    if table.empty:
        return "no covariates"
    before, after = table["smd_before"].abs().max(), table["smd_after"].abs().max()
    return f"largest standardised difference {before:.2f} before, {after:.2f} after"


def facts(result: Result) -> list[tuple[str, str]]:
    settings, asked, error = result.settings, result._record["question"], result.std_error
    low, high = (figure(end, error) for end in result.conf_int())
    method = f"{settings['method']}, {settings['folds']} folds"
    method = f"{settings['method']}, no splitting" if settings["folds"] == 1 else method
    method += f" × {settings['repeats']} repeats" * (settings["repeats"] > 1)
    method += f", {settings['weighting']} weighting" * bool(settings["weighting"])
    method += f", clustered by {settings['cluster']}" * (settings["cluster"] is not None)
    method += f", derivative step {asked.get('step', 0):.3g}" * ("step" in asked)
    rows = f"{result.n:,}" + f", target {asked.get('n_target', 0):,}" * ("n_target" in asked)
    moved = result._record.get("capped_share") or 0.0
    rows += f" (effective: {sizes_text(result.effective_sample_size)})"
    share = f"{moved:.1%}" if moved >= 0.001 else "under 0.1%"
    capped = [("Weight cap", f"moved {share} of an arm's weight to other rows")] * (moved > 0)
    tested = [("p-value", p_text(result.p_value))] * (asked["null"] is not None)
    return [
        ("Estimate", figure(result.estimate, error)),
        ("Standard error", figure(error, error)),
        ("95% interval", "none" if math.isnan(error) else f"{low} to {high}"),
        *tested,
        ("Rows", rows),
        ("Balance", balance_text(result._brief_balance)),
        ("Method", method),
        ("Riesz model", _learner(result, "riesz", "riesz_used")),
        *capped,
        ("Outcome model", _learner(result, "outcome", "regressor_used")),
    ]


def layout(title: str, rows: list[tuple[str, str]], cautions: list[str]) -> str:
    lines = [inert(title), "", *(f"  {name:<15} {inert(value)}" for name, value in rows)]
    for k, caution in enumerate(cautions):
        wrapped = textwrap.wrap(
            inert(caution), 100, initial_indent="  - ", subsequent_indent="    ",
            break_long_words=False, break_on_hyphens=False,
        )  # fmt: skip
        lines += ["", "Cautions"] * (k == 0) + wrapped
    return "\n".join(lines)


def title(result: Result) -> str:
    return f"{result.estimand}: {subject(result._record)}"


def latex_table(result: Result) -> str:
    error = result.std_error
    low, high = (figure(end, error) for end in result.conf_int())
    cells = [
        title(result).replace("−", "-"),
        figure(result.estimate, error),
        figure(error, error),
        "none" if math.isnan(error) else f"{low} to {high}",
        p_text(result.p_value),
        f"{result.n:,}",
    ]
    return "\n".join(
        [
            r"\begin{tabular}{p{0.35\linewidth}rrrrr}",
            r"\hline",
            r"Estimand & Estimate & Std.\ error & 95\% interval & $p$ & $n$ \\",
            r"\hline",
            " & ".join(map(latex, cells)) + r" \\",
            r"\hline",
            r"\end{tabular}",
            "",
        ]
    )
