"""The estimands that the command line can spell. It imports nothing, so that --help is instant."""

from __future__ import annotations

from typing import NamedTuple


class Spelling(NamedTuple):
    """A public class, and the options that it needs and may take, by their names in Python."""

    kind: str
    needed: tuple[str, ...]
    optional: tuple[str, ...] = ()


_ARMS = ("treated", "control")
ESTIMANDS = {
    "ate": Spelling("ATE", ("treatment",), _ARMS),
    "att": Spelling("ATT", ("treatment",), _ARMS),
    "atc": Spelling("ATC", ("treatment",), _ARMS),
    "ato": Spelling("ATO", ("treatment",), _ARMS),
    "mean": Spelling("PotentialOutcomeMean", ("treatment", "level")),
    "ame": Spelling("AME", ("treatment",), ("step",)),
    "shift": Spelling("Shift", ("treatment", "by")),
    "dose-response": Spelling("DoseResponse", ("treatment",), ("at",)),
    "covariate-shift": Spelling("CovariateShift", ("target",)),
    "late": Spelling("LATE", ("treatment", "instrument")),
    "did": Spelling("DiD", ("treatment", "before"), _ARMS),
    "staggered-did": Spelling("StaggeredDiD", ("unit", "time", "first_treated"), ("control",)),
    "cross-section-did": Spelling("CrossSectionDiD", ("group", "period")),
    "quantile": Spelling("QuantileEffect", ("treatment",), ("q", *_ARMS)),
    "regime": Spelling("Regime", ("treatments", "policy"), ("time_varying", "observed")),
    "mediation": Spelling("Mediation", ("treatment", "mediators"), _ARMS),
    "survival": Spelling("Survival", ("treatment", "event_column"), ("at", *_ARMS)),
}
