"""The sections of a report that any fit has, and those for the analyses that were asked for."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import pandas as pd

from directdml.analyses.sensitivity import Sensitivity
from directdml.diagnostics.balance import summed_up
from directdml.inference.estimate import Estimate
from directdml.inference.imputations import summarised
from directdml.report import diagnostic_plots, plots, words
from directdml.report.page import Plot, cells, frame_rows
from directdml.storage.contents import Contents, Section

_BALANCE_HEADINGS = {
    "smd_before": "Difference before",
    "smd_after": "Difference after",
    "variance_ratio_before": "Variance ratio before",
    "variance_ratio_after": "Variance ratio after",
    "ks_before": "KS before",
    "ks_after": "KS after",
}
BALANCED = 0.1
"""The usual bound on a standardised difference (Austin, 2009)."""
BANDS = "A confidence interval is for one number. The simultaneous band covers all at once."


def effect_axis(outcome: str, null: float | None) -> str:
    """What an axis of estimates is called. A question with no null value asks for a mean."""
    return f"{'Mean of' if null is None else 'Effect on'} {outcome}"


def forest(
    title: str,
    table: pd.DataFrame,
    what: str,
    null: float | None,
    caption: str = BANDS,
    level: float = 0.95,
) -> Plot:
    draw = partial(plots.intervals, table, what, null=null, level=level)
    return Plot(title, caption, draw, plots.height(table.index))


def of_estimates(title: str, tables: pd.DataFrame | Mapping[str, pd.DataFrame]) -> list[Section]:
    """A section for one table of estimates, or one for each arm's."""
    if isinstance(tables, pd.DataFrame):
        return [Section(title, words.estimate_rows(tables))]
    return [Section(f"{title}: {arm}", words.estimate_rows(each)) for arm, each in tables.items()]


def balance(table: pd.DataFrame) -> Section:
    if table.empty:
        return Section("Balance")
    table = summed_up(table)
    headings = [_BALANCE_HEADINGS.get(name, name) for name in table]
    rows = cells(table, [words.axis_name(table).capitalize(), *headings], "{:z.3f}".format)
    text = (
        "Differences in means are in standard deviations, and under 0.1 is usually counted as "
        "balanced. KS is the largest distance between the two distribution functions."
    )
    is_apart = table["smd_after"].abs() > BALANCED
    if names := list(dict.fromkeys(map(str, table.index.get_level_values(-1)[is_apart]))):
        text += (
            f" After weighting, the groups still differ by over 0.1 in {words.listed(names, 6)}. "
            "Adjusting for such a difference rests on the outcome model."
        )
    return Section("Balance", rows, text)


def variance(contents: Contents) -> Section:
    """Each part's share of the variance. It is left out if sampling is the only one."""
    numbers = summarised(contents.numbers)
    parts = pd.DataFrame(numbers.variance_components)[numbers.std_error > 0]
    parts = parts.loc[:, (parts.abs() > 0).any()]
    if parts.shape[1] < 2:
        return Section("Parts of the variance")
    shares = parts.div(parts.sum(axis=1), axis=0)
    names = ["Estimate" if numbers.labels[k] is None else numbers.labels[k] for k in shares.index]
    shares.index = pd.Index(names, dtype=object, tupleize_cols=False)
    header = [words.sentence_case(", ".join(map(str, numbers.axis))), *map(str.capitalize, shares)]
    text = "The share of each squared standard error that comes from each source."
    return Section("Parts of the variance", cells(shares, header, "{:z.1%}".format), text)


def learners(table: pd.DataFrame) -> Section:
    header = ["Function, candidate", "Held-out loss", "Share"]
    return Section("Learners", cells(table.round({"share": 2}), header, "{:.5g}".format))


def estimators(table: pd.DataFrame, what: str, null: float | None) -> Section:
    """The same fit under each method. With only one method there is nothing to compare."""
    if len(table) < 2:
        return Section("Comparison of methods")
    caption = "The same fitted functions under each estimator. The plug-in has no standard error."
    plot = forest("Methods", table.rename_axis(None), what, null, caption)
    return Section("Comparison of methods", words.estimate_rows(table), plots=[plot])


def cate_plots(groups: Callable[..., object], uplift: Callable[..., object]) -> list[Plot]:
    by_group = "The effect in each fifth of the rows, ranked by their held-out prediction."
    by_share = "The gain from treating first those whose held-out prediction is highest."
    return [Plot("Groups", by_group, groups), Plot("Uplift", by_share, uplift)]


def importance_fact(importance: pd.Series) -> tuple[str, str]:
    sizes = [f"{name} {words.number(size)}" for name, size in importance.items() if size > 0]
    return "Importance", words.listed(sizes) or "no column improves the held-out predictions"


def _sensitivity_text(omitted: Sensitivity, answer: Estimate, tested: bool) -> str:
    ends = " and ".join(words.figure(end, answer.std_error) for end in omitted.bounds)
    text = (
        f"An omitted confounder that explained {100 * omitted.cf_y:g}% of the outcome's residual "
        f"variance, and {100 * omitted.cf_d:g}% of the variance of the weights, could move the "
        f"estimate to between {ends}."
    )
    null = "zero" if omitted.null == 0 else words.number(omitted.null)
    low, high = answer.conf_int()
    if not tested and omitted.null == 0:
        return text
    if low <= omitted.null <= high:
        return f"{text} The confidence interval holds {null} even with no such confounder."
    return (
        f"{text} To move it to {null}, a confounder would need {omitted.robustness_value:.1%} of "
        "each; this is the robustness value."
    )


def _sensitivity_row(omitted: Sensitivity, error: float) -> list[str]:
    return [
        f"cf_y = {omitted.cf_y:g}, cf_d = {omitted.cf_d:g}, rho = {omitted.rho:g}",
        words.span(*omitted.bounds, error),
        f"{words.span(*omitted.conf_int, error)} ({omitted.level:.0%})",
        f"{omitted.robustness_value:.1%} to reach {words.number(omitted.null)}",
    ]


def omitted_confounders(
    analyses: Sequence[Sensitivity], answer: Estimate, tested: bool
) -> list[Section]:
    """Every sensitivity analysis that was run. The text and the plot are of the latest."""
    if not analyses:
        return []
    latest = analyses[-1]
    tables = [each.benchmarks for each in analyses if len(each.benchmarks)]
    benchmarks = pd.concat(tables).drop_duplicates() if tables else pd.DataFrame()
    header = ["Confounder", "Bounds", "With confidence limits", "Robustness value"]
    rows = dict.fromkeys(tuple(_sensitivity_row(each, answer.std_error)) for each in analyses)
    caption = "How far a confounder of each strength could move the estimate."
    draw = partial(diagnostic_plots.sensitivity, vars(latest), benchmarks)
    text = (
        "Each covariate's own strength, the change in the estimate when it is left out, and the "
        "bounds under a confounder as strong as it."
    )
    return [
        Section(
            "Omitted confounders",
            [header, *rows],
            _sensitivity_text(latest, answer, tested),
            plots=[Plot("Sensitivity", caption, draw, 3.8)],
        ),
        Section("Benchmarks", frame_rows(benchmarks), text if tables else ""),
    ]
