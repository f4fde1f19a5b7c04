"""How much of an effect runs through mediators."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.errors import DataError
from directdml.estimands.discrete.arms import Contrast, resembling
from directdml.estimands.discrete.attrition import ArmOutcomes
from directdml.inference.influence import Influence
from directdml.inference.scores import Scores
from directdml.results.result_set import ResultSet
from directdml.study.capabilities import Arms, Capabilities, Lacks, has_binary_outcome
from directdml.study.estimand import UNCONFOUNDED, Answer, Description, OfTreatment, Query
from directdml.study.roles import as_names
from directdml.study.stage import Fitted, Stage
from directdml.study.study import Study

ASSUMPTIONS = (
    UNCONFOUNDED[0],
    "No mediator confounding: the covariates also hold every common cause of the mediators and of "
    "the treatment or the outcome, and the treatment affects none of them.",
    "Overlap: the mediators' values among the controls also occur among like treated rows.",
)
METHOD = (
    "The total effect was split into natural direct and indirect effects (Robins and Greenland, "
    "1992; Pearl, 2001), with the multiply robust score of Tchetgen Tchetgen and Shpitser (2012)."
)
TOTAL, OUTER, INNER = "treatment", "control arm", "mediators"


@dataclass(frozen=True)
class Mediation(OfTreatment[ResultSet]):
    """The total effect, and its natural direct and indirect parts.

    E Y(1, M(0)) takes two nested stages: Y on (M, Z) among the treated, and that fit on Z among
    the controls. The direct effect is E Y(1, M(0)) − E Y(0), and the indirect effect is the rest.

    Parameters
    ----------
    treatment : column
        The column that holds each row's arm.
    mediators : column or list of columns
        What the treatment may change on its way to the outcome. They may be of any type.
    treated, control : label, optional
        The two arms to compare, if the labels do not say.

    References
    ----------
    Tchetgen Tchetgen and Shpitser (2012), "Semiparametric theory for causal mediation analysis".

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> course = rng.integers(0, 2, 2000)
    >>> skill = 0.5 * course + rng.normal(size=2000)
    >>> pay = 2 * course + 2 * skill + rng.normal(size=2000)
    >>> table = pd.DataFrame({"course": course, "skill": skill, "pay": pay})
    >>> parts = dd.estimate(table, dd.Mediation("course", "skill"), outcome="pay", repeats=1)
    >>> {name: round(parts[name].estimate) for name in parts}
    {'total': 3, 'direct': 2, 'indirect': 1}
    """

    result_class = ResultSet
    mediators: Hashable | Iterable[Hashable]
    _: KW_ONLY
    treated: Hashable = None
    control: Hashable = None

    has_weights = False

    def roles(self) -> dict[str, object]:
        names = as_names(self.mediators, "mediators")
        if not names:
            raise DataError("Mediation needs at least one mediator.")
        return {"treatment": self.treatment} | {
            f"mediator {k}": name for k, name in enumerate(names, 1)
        }

    def bind(self, study: Study) -> Query:
        study.chunk("Mediation")
        contrast = Contrast.read(study, self.treated, self.control)
        mediators = [
            column for role, column in study.columns.items() if role.startswith("mediator")
        ]
        as_treated, as_control = (
            contrast.mean_of(arm) for arm in (contrast.treated, contrast.control)
        )
        total, stages = ArmOutcomes.pose(study, TOTAL, contrast, later=mediators)
        outer = study.stage(OUTER, as_control, outcome=None)
        inner = study.stage(INNER, as_treated, also=mediators)
        inner = replace(inner, alpha_problem=partial(_at_controls_mediators, inner.rows.gather()))
        outer = replace(outer, outcome=_mean_if_treated, bounds=inner.bounds)
        description = Description(
            "mediation",
            f"effect of {contrast} on {study.outcome_text(inner)}, directly and through "
            f"{', '.join(map(str, mediators))}",
            ASSUMPTIONS,
            details={**contrast.details, "mediators": mediators},
            method=METHOD,
        )
        combine, pair = partial(_decompose, total), (contrast.treated, contrast.control)
        arms = Arms(partial(_compared, total), stages[-1].name, (pair,), has_binary_outcome(inner))
        return Query(
            (*stages, outer, inner),
            description,
            combine,
            ("one-step",),
            also_caused=tuple(_as_outcomes(study, outer, inner)),
            declares=Capabilities(arms, Lacks("it is three effects, which must add up")),
        )


def _as_outcomes(study: Study, outer: Stage, inner: Stage) -> Iterator[tuple[str, Problem]]:
    """Each of the mediators' encoded columns, beside the covariates alone."""
    baseline, with_mediators = outer.rows.gather(), inner.rows.gather()
    roles = {str(c): role for role, c in study.columns.items() if role.startswith("mediator")}
    for source, values in zip(with_mediators.schema.sources, with_mediators.x.T, strict=True):
        if source in roles:
            yield roles[source], replace(baseline, y=values)


def _mean_if_treated(fitted: Fitted) -> Array:
    return fitted.regression(INNER).functional(fitted.gamma(INNER))


def _at_controls_mediators(whole: Problem, fitted: Fitted) -> Problem:
    """The treated must resemble the weighted controls, on the mediators too."""
    return resembling(whole, fitted.predictions(OUTER).weights)


def _compared(total: ArmOutcomes, scores: Scores) -> list[Influence]:
    """The two means of each effect, from E Y(1), E Y(1, M(0)) and E Y(0)."""
    treated, control = total.means(scores)
    means = Influence.join([treated, scores.nested_mean([OUTER, INNER]), control]).by_mean()
    effects = ["total", "direct", "indirect"]
    return [means.take(places).labelled(effects, "effect") for places in ([0, 1, 0], [2, 2, 1])]


def _decompose(total: ArmOutcomes, scores: Scores) -> Answer:
    higher, lower = _compared(total, scores)
    effects = Influence.join([higher, lower]).linear(np.hstack([np.eye(3), -np.eye(3)]))
    return Answer(effects.labelled(higher.labels, "effect"))
