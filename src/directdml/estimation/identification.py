"""Whether an effect is left within the levels of the fixed effects, and what is said of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from directdml.arrays.absorption import absorption_of, has_fixed_effects
from directdml.arrays.problem import Factor, Problem
from directdml.errors import Caution, DataError, EstimationWarning, OverlapWarning, count, listing
from directdml.learners.within.design import independent_columns
from directdml.spelling import argument, option
from directdml.study.estimand import UNCONFOUNDED, Query
from directdml.study.fixed_effects import treatment_of, varies_in_level
from directdml.study.groupings import TIMES
from directdml.study.randomisation import RANDOMISED

MATERIAL_SHARE = 0.06
"""The share of the population that may rest on extrapolation, as in the checks of overlap."""
CHANCE_DEVIATIONS = 3
"""Small levels often lack an arm by chance. Those are like the rest, so only an excess counts."""


def absorbed_factors(rows: Problem) -> dict[str, Factor]:
    return {factor.name: factor for factor in rows.schema.factors if factor.absorbed}


def constant_within(what: str, rows: Problem) -> DataError:
    """The refusal of a treatment or an instrument that the intercepts account for."""
    advice = f"Absorb coarser groups, or name these only in {argument('cluster')}."
    for name, factor in absorbed_factors(rows).items():
        if TIMES in name and len(factor.labels) == len(rows):
            apart = option("fixed_effects", name.split(TIMES))
            advice = f"Each combination is one row. For an intercept by each column, use {apart}."
    return DataError(
        f"The {what} does not vary within the levels of {listing(absorbed_factors(rows))}, so the "
        f"fixed effects leave nothing to estimate its effect from. {advice}"
    )


def _require_variation(rows: Problem, treatment: object) -> None:
    """The dose, or every difference between arms, must survive the levels and the covariates."""
    absorb, dosed = absorption_of(rows), rows.schema.dosed
    compared = [rows.x[:, 0]] if dosed else [1.0 * (rows.arm == arm) for arm in rows.active[1:]]
    columns = np.column_stack([rows.x[:, int(dosed) :], *compared])
    varies = absorb.varies(columns)
    if not varies[-len(compared) :].all():
        raise constant_within(f"treatment {treatment!r}", rows)
    absorbed = absorb(columns[:, varies])
    gram = (absorbed.T * absorb.weight) @ absorbed
    if len(independent_columns(gram[-len(compared) :, -len(compared) :])) < len(compared):
        raise constant_within(f"difference between some arms of {treatment!r}", rows)
    kept = independent_columns(gram)
    is_saturated = len(kept) >= np.count_nonzero(absorb.weight) - absorb.rank
    if np.sum(kept >= len(gram) - len(compared)) < len(compared) and not is_saturated:
        raise DataError(
            f"Within the levels of {listing(absorbed_factors(rows))}, the treatment {treatment!r} "
            "does not vary once the covariates are known, so no effect is identified. Leave out "
            "the covariates that fix it."
        )


def _share_lacking_an_arm(rows: Problem) -> tuple[float, float]:
    """That of the population in such levels, and the most that one lottery would put there."""
    absorb = absorption_of(rows)
    codes, counted = absorb.codes[0], absorb.weight > 0
    in_arm = np.array([np.bincount(codes, counted & (rows.arm == arm)) for arm in rows.active])
    shares, others = in_arm.sum(axis=1) / in_arm.sum(), in_arm.sum(axis=0)[codes] - counted
    chance = np.zeros(len(rows))
    for arm, share in zip(rows.active, shares, strict=True):
        chance += (1 - share) ** others * ~(counted & (rows.arm == arm))
    chance, population = np.minimum(chance, 1.0), rows.weight * rows.population
    population = population / population.sum()
    # A level's rows lack an arm together.
    variance = np.bincount(codes, population)[codes] * population @ (chance * (1 - chance))
    by_chance = population @ chance + CHANCE_DEVIATIONS * np.sqrt(variance)
    return float(population @ (in_arm == 0).any(axis=0)[codes]), float(by_chance)


def _extrapolation_cautions(rows: Problem) -> list[Caution]:
    if len(rows.active) < 2:
        return []
    names, (lacking, by_chance) = listing(absorbed_factors(rows)), _share_lacking_an_arm(rows)
    if lacking <= MATERIAL_SHARE + by_chance:
        return []
    return [
        OverlapWarning(
            f"No overlap on {names}: {lacking:.0%} of the target population is in levels that lack "
            "an arm. Their effect is extrapolated from the other levels.",
            code="no-overlap",
        )
    ]


def _constant_outcome_cautions(query: Query) -> list[Caution]:
    rows = next((stage.rows.gather() for stage in query.stages if stage.counts_events), None)
    if rows is None or absorption_of(rows).varies(rows.y.T).all():
        return []
    return [
        EstimationWarning(
            f"The outcome does not vary within the levels of {listing(absorbed_factors(rows))}, so "
            "the estimate is zero whatever the effect is.",
            code="zero-standard-error",
        )
    ]


def _information_text(rows: Problem) -> str:
    absorb = absorption_of(rows)
    alone, lacking = absorb.singletons, absorb.weight == 0
    reasons = {"alone in a level": alone, "with no outcome": rows.missing_outcome}
    is_constant = ~varies_in_level(absorb.codes[0], treatment_of(rows)) & ~alone & ~lacking
    why = (
        f"in levels where {rows.schema.names[0] if rows.schema.dosed else 'the arm'} does not vary"
    )
    if len(absorb.codes) > 1:
        # A unit whose treatment never changes still shows what each period added.
        why += ", except on the other fixed effects"
    reasons[why] = is_constant
    texts = [
        f"{count(int(each.sum()), 'row')} {why}" for why, each in reasons.items() if each.any()
    ]
    return "; ".join(texts) or "0 rows"


def unlearnt_indicator_cautions(rows: Problem) -> list[Caution]:
    """For a fit on other folds, whose user made indicators that nest in the clusters."""
    return [
        EstimationWarning(
            f"The indicators {factor.name} each mark rows of one cluster, and folds hold whole "
            "clusters, so they could not be adjusted for in full. List the one column of labels "
            "that they came from.",
            code="levels-partly-adjusted",
        )
        for factor in rows.schema.factors
        if not (factor.absorbed or factor.covariate)
    ]


def _assumptions(usual: tuple[str, ...]) -> tuple[str, ...]:
    if RANDOMISED in usual:
        return usual
    unconfounded = (
        "No unmeasured confounding: every common cause of treatment and outcome is a covariate, "
        "or is constant within the levels of a fixed effect."
    )
    return (
        *(unconfounded if each == UNCONFOUNDED[0] else each for each in usual),
        "Strict exogeneity: no row's treatment, instrument or covariates respond to the outcomes "
        "of other rows in its level, such as a unit's earlier periods.",
    )


def with_fixed_effects_described(query: Query, treatment: object) -> tuple[Query, list[Caution]]:
    """The query with what it absorbs in its description, or a refusal if no effect is left."""
    stage = query.stages[query.weights_of]
    if not has_fixed_effects(stage.rows.layout):
        return query, []
    rows = stage.rows.gather(f"A fit with {argument('fixed_effects')}")
    if stage.regressed:
        _require_variation(rows, stage.functional.treatment or treatment)
    n_levels = {name: len(factor.labels) for name, factor in absorbed_factors(rows).items()}
    named = ", ".join(f"{name} ({count(n, 'level')})" for name, n in n_levels.items())
    description = query.description
    description = replace(
        description,
        assumptions=_assumptions(description.assumptions),
        details={**description.details, "absorbed": n_levels},
        facts=(
            ("Fixed effects", named),
            ("No information", _information_text(rows)),
            *description.facts,
        ),
        method=f"{description.method} Fixed effects were absorbed for {named}.".strip(),
    )
    cautions = _extrapolation_cautions(rows) + _constant_outcome_cautions(query)
    return replace(query, description=description), cautions
