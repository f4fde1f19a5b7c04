"""The estimands that the command line can spell. It imports nothing, so that --help is instant."""

from __future__ import annotations

from typing import NamedTuple


class Spelling(NamedTuple):
    """A public class, the options that it needs and may take, and its entry in the help."""

    kind: str
    needed: tuple[str, ...]
    optional: tuple[str, ...]
    summary: str
    example: str
    has_weights: bool = True


_ARMS = ("treated", "control")
_SPELLS = ("id", "start")
ESTIMANDS = {
    "ate": Spelling(
        "ATE", ("treatment",), _ARMS,
        "the average treatment effect",
        "--treatment trained --outcome earnings",
    ),
    "att": Spelling(
        "ATT", ("treatment",), _ARMS,
        "the average effect on the treated",
        "--treatment trained --outcome earnings",
    ),
    "atc": Spelling(
        "ATC", ("treatment",), _ARMS,
        "the average effect on the controls",
        "--treatment drug --treated high --control placebo --outcome pain",
    ),
    "ato": Spelling(
        "ATO", ("treatment",), _ARMS,
        "the average effect where the arms overlap",
        "--treatment trained --outcome earnings",
    ),
    "mean": Spelling(
        "PotentialOutcomeMean", ("treatment", "level"), (),
        "the mean outcome if everyone had one treatment",
        "--treatment drug --level placebo --outcome pain",
    ),
    "multi-arm": Spelling(
        "MultiArm", ("treatment",), ("control",),
        "each of several arms against a control",
        "--treatment drug --control placebo --outcome pain",
    ),
    "quantile": Spelling(
        "QuantileEffect", ("treatment",), ("q", *_ARMS),
        "effects on the quantiles of the outcome",
        "--treatment trained --q 0.1,0.5,0.9 --outcome earnings",
        has_weights=False,
    ),
    "ame": Spelling(
        "AME", ("treatment",), ("step",),
        "the average marginal effect of a continuous treatment",
        "--treatment dose --outcome pain",
    ),
    "shift": Spelling(
        "Shift", ("treatment", "by"), (),
        "the effect of adding an amount to everyone's dose",
        "--treatment dose --by -2 --outcome pain",
    ),
    "dose-response": Spelling(
        "DoseResponse", ("treatment",), ("at",),
        "the mean outcome at each dose",
        "--treatment dose --at -10,0,10 --outcome pain",
        has_weights=False,
    ),
    "partially-linear": Spelling(
        "PartiallyLinear", ("treatment",), ("instrument",),
        "a constant slope, with or without instruments, or one for each of several treatments",
        "--treatment schooling --instrument distance,tuition --outcome earnings",
        has_weights=False,
    ),
    "late": Spelling(
        "LATE", ("treatment", "instrument"), (),
        "the local average treatment effect, with an instrument of two values",
        "--treatment trained --instrument offered --outcome earnings",
        has_weights=False,
    ),
    "did": Spelling(
        "DiD", ("treatment", "before"), _ARMS,
        "difference in differences, with one row for each unit",
        "--treatment trained --before earnings_before --outcome earnings",
    ),
    "cross-section-did": Spelling(
        "CrossSectionDiD", ("group", "period"), (),
        "difference in differences, with other people in each of two periods",
        "--group trained --period after --outcome earnings",
    ),
    "staggered-did": Spelling(
        "StaggeredDiD", ("time", "first_treated"),
        ("unit", "control", "base_period", "anticipation"),
        "an event study, where units adopt a treatment at different times",
        "--unit state --time year --first-treated adopted --outcome earnings",
        has_weights=False,
    ),
    "survival": Spelling(
        "Survival", ("treatment", "event_column"), ("at", *_ARMS, *_SPELLS),
        "the difference in survival at each time",
        "--treatment surgery --event-column died --at 30,90 --outcome days",
        has_weights=False,
    ),
    "cumulative-incidence": Spelling(
        "CumulativeIncidence", ("treatment", "event_column", "cause"),
        ("at", "censored", *_ARMS, *_SPELLS),
        "the difference in the risk of one cause, when others compete",
        "--treatment surgery --event-column status --cause relapse --censored alive --outcome days",
        has_weights=False,
    ),
    "regime": Spelling(
        "Regime", ("treatments", "regime"), ("time_varying", "observed", "events", "id", "time"),
        "the mean outcome under a sequence of treatments",
        "--treatments pill1,pill2 --regime 1,1 --time-varying 'bp1;bp2' --outcome pain",
        has_weights=False,
    ),
    "mediation": Spelling(
        "Mediation", ("treatment", "mediators"), _ARMS,
        "natural direct and indirect effects",
        "--treatment trained --mediators skill --outcome earnings",
        has_weights=False,
    ),
    "covariate-shift": Spelling(
        "CovariateShift", ("target",), (),
        "the mean outcome in another population",
        "--target census.csv --outcome earnings",
    ),
    "transported-ate": Spelling(
        "TransportedATE", ("treatment", "target"), _ARMS,
        "the average treatment effect in another population",
        "--treatment trained --target census.csv --outcome earnings",
    ),
}  # fmt: skip
WITH_WEIGHTS = {name: each for name, each in ESTIMANDS.items() if each.has_weights}


def options_of(estimands: dict[str, Spelling]) -> set[str]:
    return {name for each in estimands.values() for name in (*each.needed, *each.optional)}


def flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"
