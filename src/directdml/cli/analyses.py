"""The further analyses that flags ask of a result. A new one is a function and a row of a table."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import directdml as dd
from directdml.cli import columns
from directdml.cli.estimands import flag
from directdml.cli.inputs import given
from directdml.cli.values import names, number_or_word
from directdml.errors import DataError

Outputs = dict[str, object]
"""What an analysis gives, under the keys that it has in the JSON output."""


class Request(NamedTuple):
    """The flags, and the columns of the table by which their lists are read."""

    flags: Namespace
    columns: columns.Columns


def _subgroups(result: Any, request: Request) -> Outputs:
    flags = request.flags
    listed = columns.listed(flags.subgroups, request.columns)
    is_plain = len(listed) == 1 and flags.subgroup_of is None and flags.subgroup_scale is None
    if is_plain and flags.estimand == "multi-arm":
        return {"subgroups": result.by(listed[0], bins=flags.bins)}
    of = None if flags.subgroup_of is None else number_or_word(flags.subgroup_of)
    if isinstance(result, dd.ResultSet) and flags.subgroup_of in result.table().index:
        of = flags.subgroup_of
    scale = flags.subgroup_scale or "difference"
    return {"subgroups": result.subgroups(listed, of=of, scale=scale, bins=flags.bins)}


def _projection(result: Any, request: Request) -> Outputs:
    text = request.flags.projection
    is_formula = any(mark in text for mark in "~+(")
    return {"projection": result.projection(text if is_formula else names(text))}


def _aggregate(result: Any, request: Request) -> Outputs:
    options = given(request.flags, ("window", "balanced"))
    aggregate = result.aggregate(request.flags.aggregate or "event", **options)
    return {"aggregate": aggregate, "aggregate_overall": aggregate.overall}


def _means(result: Any, request: Request) -> Outputs:
    is_attribute = isinstance(result, dd.MultiArmResult)
    return {"arm_means": result.means if is_attribute else result.means()}


def _ratio(result: Any, request: Request) -> Outputs:
    name = f"{request.flags.ratio}_ratio"
    return {name: getattr(result, name)()}


def _e_value(result: Any, request: Request) -> Outputs:
    ratio = result.risk_ratio()
    if isinstance(ratio, dd.ResultSet):
        e_values: object = {label: dd.e_value(ratio[label]) for label in ratio}
    else:
        e_values = dd.e_value(ratio)
    return {"risk_ratio": ratio, "e_value": e_values}


def _sensitivity(result: Any, request: Request) -> Outputs:
    shares = request.flags.sensitivity or []
    if len(shares) == 1:
        shares = shares * 2
    return {"sensitivity": result.sensitivity(*shares, benchmark=request.flags.benchmark)}


def _conditional_effects(result: Any, request: Request) -> Outputs:
    """With several arms, the CATE and its rate are dicts by arm."""
    flags = request.flags
    cate, kind = result.cate(flags.cate or None), flags.rate
    by_arm = {arm: cate[arm] for arm in result} if flags.estimand == "multi-arm" else {}
    outputs: Outputs = {"cate": by_arm or cate}
    if flags.importance:
        outputs["importance"] = cate.importance()
    if kind is not None:
        outputs[kind] = {arm: each.rate(kind) for arm, each in by_arm.items()} or cate.rate(kind)
    return outputs


def _policy(result: Any, request: Request) -> Outputs:
    options = given(request.flags, ("depth", "cost", "goal", "budget"))
    return {"policy": result.policy(request.flags.policy or None, **options)}


def _policy_value(result: Any, request: Request) -> Outputs:
    options = given(request.flags, ("cost", "goal"))
    return {"policy_value": result.policy_value(request.flags.policy_value, **options)}


def _baseline_table(result: Any, request: Request) -> Outputs:
    return {"baseline_table": result.baseline_table(request.flags.baseline_table or None)}


def _adjusted_p_values(result: Any, request: Request) -> Outputs:
    return {"adjusted_p_values": result.adjusted_p_values(request.flags.adjust)}


def _attribute(name: str) -> Callable[[Any, Request], Outputs]:
    return lambda result, _: {name: getattr(result, name)}


class Analysis(NamedTuple):
    """Any of its `flags` asks for it. It needs the result to have the `member`.

    With several outcomes it is run on each one's own fit, unless it is `of_all_outcomes`.
    """

    flags: tuple[str, ...]
    member: str
    run: Callable[[Any, Request], Outputs]
    can_be_pooled: bool = True
    of_all_outcomes: bool = False


ANALYSES = (
    Analysis(("exclusions",), "exclusions", _attribute("exclusions"), of_all_outcomes=True),
    Analysis(("baseline_table",), "baseline_table", _baseline_table, of_all_outcomes=True),
    Analysis(("adjust",), "adjusted_p_values", _adjusted_p_values, of_all_outcomes=True),
    Analysis(
        ("variance_components",),
        "variance_components",
        _attribute("variance_components"),
        of_all_outcomes=True,
    ),
    Analysis(("compare",), "compare", lambda result, _: {"methods": result.compare()}),
    Analysis(("subgroups", "subgroup_of", "subgroup_scale", "bins"), "subgroups", _subgroups),
    Analysis(("projection",), "projection", _projection),
    Analysis(("aggregate", "window", "balanced"), "aggregate", _aggregate),
    Analysis(("pairwise",), "pairwise", _attribute("pairwise")),
    Analysis(("cate", "importance", "rate"), "cate", _conditional_effects, can_be_pooled=False),
    Analysis(("policy", "depth", "budget", "save_policy"), "policy", _policy, can_be_pooled=False),
    Analysis(("policy_value",), "policy_value", _policy_value),
    Analysis(("means",), "means", _means),
    Analysis(("ratio",), "risk_ratio", _ratio),
    Analysis(("e_value",), "risk_ratio", _e_value),
    Analysis(("sensitivity", "benchmark"), "sensitivity", _sensitivity, can_be_pooled=False),
)


def _asked(flags: Namespace) -> list[tuple[str, Analysis]]:
    """Each analysis that is wanted, after the first flag that asks for it."""
    asked = []
    for analysis in ANALYSES:
        asking = analysis.flags
        if analysis.member == "policy" and flags.policy_value is None:
            # These describe the user's own rule if there is one, and otherwise ask for a policy.
            asking += ("cost", "goal")
        named = [name for name, value in given(flags, asking).items() if value is not False]
        if named:
            asked.append((named[0], analysis))
    return asked


def check(result_class: type, has_several_outcomes: bool, flags: Namespace) -> None:
    """Refuse, before the fit, what can already be seen to have no answer."""
    if len(flags.sensitivity or []) > 2:
        raise DataError("--sensitivity takes at most two shares: the outcome's and the weights'.")
    if has_several_outcomes and flags.save_policy:
        raise DataError("--save-policy writes the rules for one outcome. Give only that one.")
    for name, analysis in _asked(flags):
        is_joint = has_several_outcomes and analysis.of_all_outcomes
        if analysis.member == "subgroups" and flags.subgroups is None:
            raise DataError(f"{flag(name)} needs --subgroups, to name the columns.")
        if not hasattr(dd.MultiOutcomeResult if is_joint else result_class, analysis.member):
            raise DataError(f"{flag(name)} does not apply to --estimand {flags.estimand}.")
        if (flags.pool or flags.imputation) and not analysis.can_be_pooled:
            raise DataError(
                f"{flag(name)} cannot be pooled over imputations. Run it on each imputed table "
                "alone."
            )


def run(result: Any, request: Request) -> Outputs:
    outputs: Outputs = {}
    for _, analysis in _asked(request.flags):
        picks_an_outcome = analysis.member == "subgroups" and request.flags.subgroup_of is not None
        if (
            not isinstance(result, dd.MultiOutcomeResult)
            or analysis.of_all_outcomes
            or picks_an_outcome
        ):
            outputs |= analysis.run(result, request)
            continue
        by_outcome = {label: analysis.run(fit, request) for label, fit in result.fits.items()}
        for name in next(iter(by_outcome.values())):
            outputs[name] = {label: each[name] for label, each in by_outcome.items()}
    return outputs


def of_weights(weights: dd.Weights, flags: Namespace) -> Outputs:
    """Weights have no outcome, so they can only describe who was studied."""
    outputs: Outputs = {"exclusions": weights.exclusions} if flags.exclusions else {}
    if flags.baseline_table is not None:
        outputs |= _baseline_table(weights, Request(flags, ()))
    return outputs
