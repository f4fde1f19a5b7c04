"""What the analyses of a result are called, in summaries, plots and reports."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

from directdml.analyses.arm_means import ratio_name
from directdml.analyses.e_value import EValues
from directdml.analyses.grouping import Grouping
from directdml.analyses.sensitivity import Sensitivity
from directdml.analyses.subgroups import Pick, Scale
from directdml.estimation.fit import Fit
from directdml.inference.estimate import Estimate
from directdml.report import words
from directdml.study.capabilities import Arms


def outcome(fit: Fit, name: str) -> str:
    """The outcome's `name`, or the event if the outcome is only the time to it."""
    details = fit.query.description.details
    if "event_column" not in details:
        return name
    return f"{details['event_column']} = {details['event_label']}"


def arm_value(arms: Arms) -> str:
    """What completes "the ... of the outcome"."""
    return "chance of being free" if arms.are_survival else arms.noun


@dataclass(frozen=True)
class SubgroupWords:
    """`names` head the forest plot: its "treated", "control", "value", "estimate" and "axis"."""

    title: str
    subject: str
    names: dict[str, str]


def _picked(fit: Fit, pick: Pick) -> str:
    """Which number of several it is, as a phrase to add to their name."""
    if pick.part is not None:
        return f", {pick.part.replace('_', ' ')}"
    if pick.label is None:
        return ""
    return f", for {' '.join(fit.answer().numbers.axis)} = {words.label_text(pick.label)}"


def _arm_names(fit: Fit, arms: Arms, pick: Pick) -> dict[str, str]:
    stage = next(stage for stage in fit.query.stages if stage.name == arms.stage)
    pair, labels = arms.pair(pick.place(fit)), [arm.label for arm in stage.rows.layout.arms]
    column = stage.functional.treatment
    treated, control = (f"{column} = {labels[k]}" if column else labels[k] for k in pair)
    return {"treated": treated, "control": control}


def _values_that_are_not_the_arms(fit: Fit, pick: Pick) -> dict[str, str]:
    """Headings for the values beside the arms' counts, where they are of other people or worlds."""
    details = fit.query.description.details
    if "instrument" in details:
        return {"treated_value": "compliers if treated", "control_value": "compliers if not"}
    if "mediators" in details and pick.label != "total":
        return {f"{'treated' if pick.label == 'direct' else 'control'}_value": "E Y(1, M(0))"}
    return {}


def of_subgroups(
    fit: Fit, pick: Pick, scale: Scale, groupings: Sequence[Grouping], outcome_name: str
) -> SubgroupWords:
    description, arms = fit.query.description, fit.query.capabilities.arms
    of_what, picked = outcome(fit, outcome_name), _picked(fit, pick)
    names, subject = {"estimate": "Estimate"}, description.subject
    axis = f"{'Mean of' if description.null is None else 'Effect on'} {of_what}"
    if isinstance(arms, Arms) and pick.part is None:
        is_risk = arms.are_chances and (scale == "ratio" or not arms.are_survival)
        value = "risk" if is_risk else arms.noun
        names |= _arm_names(fit, arms, pick) | {"estimate": "Difference", "value": value}
        names |= _values_that_are_not_the_arms(fit, pick)
        axis = f"Difference in the {'risk' if is_risk else arm_value(arms)} of {of_what}"
        if scale == "ratio":
            names["estimate"] = ratio_name(arms).capitalize()
            axis = f"{names['estimate']} for {of_what}"
            subject = f"{ratio_name(arms)} for the {subject}"
    columns = words.listed([words.label_text(grouping.column) for grouping in groupings], 6)
    return SubgroupWords(
        title=f"Subgroups by {columns}{picked}{', as ratios' if scale == 'ratio' else ''}",
        subject=f"{subject}{picked}, in the subgroups of {columns}",
        names=names | {"axis": f"{axis}{picked}"},
    )


def e_value_fact(values: EValues) -> tuple[str, str]:
    return "E-value", f"{values.estimate:.2f}, and {values.limit:.2f} for the limit nearer to 1"


def sensitivity_title(label: Hashable, bounds: Sensitivity) -> str:
    """It differs with the arguments, so that a report keeps each analysis that was run."""
    whose = "" if label is None else f" of {words.label_text(label)}"
    marks = "".join(f", beside {name}" for name in bounds.benchmarks.index)
    return (
        f"Omitted confounders{whose}: cf_y = {bounds.cf_y:g}, cf_d = {bounds.cf_d:g}, "
        f"rho = {bounds.rho:g}, level = {bounds.level:g}, null = {bounds.null:g}{marks}"
    )


def _cost(cost: object) -> str:
    if isinstance(cost, Mapping):
        return ", ".join(f"{_cost(each)} for {arm}" for arm, each in cost.items())
    return f"the column {cost}" if isinstance(cost, str) else f"{cost:g}"


def rule_lines(
    rule: object, value: Estimate, share: float, cost: object, goal: str, outcome_name: str
) -> str:
    """A user's own rule and its value, laid out as a learnt policy is."""
    name = getattr(rule, "__name__", "given for each row")
    facts = {
        "Rule": f"the column {rule}"
        if isinstance(rule, str)
        else name.replace("<lambda>", "a function"),
        "Goal": f"{'raise' if goal == 'max' else 'lower'} {outcome_name}",
        "Treats": f"{share:.1%} of the population",
        "Cost": _cost(cost),
        "Over nobody": words.brief(value),
    }
    return "\n".join(f"{heading:<13}{text}" for heading, text in facts.items())
