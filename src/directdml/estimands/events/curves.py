"""The stages behind two arms' curves, and the answer that they give together.

There are up to three. The first has a row for each person, and its α makes each arm resemble
everyone. The second regresses the hazard of every cause in a few intervals of time. The third
learns the weights that make those who stay uncensored resemble those who do not.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.errors import Caution, DataError, EstimationWarning, count, listing
from directdml.estimands.events.arm_risks import ArmRisk, unadjusted_risk
from directdml.estimands.events.follow_up import EVENT
from directdml.estimands.events.life_table import LifeTable
from directdml.estimands.events.risk_curve import Step, risk_steps
from directdml.estimands.events.step_curves import at_every_event, median_of, thinned
from directdml.estimands.events.time_grids import later_step_ends, step_ends
from directdml.estimands.grids import round_points
from directdml.inference.influence import Influence
from directdml.inference.scores import Scores
from directdml.spelling import option
from directdml.study.capabilities import Arms, Capabilities, Lacks
from directdml.study.estimand import Answer
from directdml.study.sources import ABSENT, Given
from directdml.study.stage import Fitted, Stage

PEOPLE, HAZARD, CENSORING = "treatment", "hazard", "censoring"
FEW_AT_RISK = 10
NO_RISK = 1e-9


@dataclass(frozen=True)
class Curves:
    """`roles` has the code of the "treated" and then of the "control" arm.

    The curves are of the risk of the event, or with `as_survival`, of one minus that risk.
    """

    table: LifeTable
    censoring: Problem | None
    roles: dict[str, int]
    times: tuple[float, ...]
    adjusted: bool
    as_survival: bool

    def stages(self, base: Stage) -> tuple[Stage, ...]:
        """`base` is the contrast between the arms, with no outcome."""
        gamma = Given(self._predicted)
        stages = [replace(base, outcome=self._corrected, gamma=gamma, simple=not self.adjusted)]
        if self.adjusted:
            hazard = replace(base.on(self.table.hazard_rows()), name=HAZARD, bounds=(0.0, 1.0))
            stages.append(replace(hazard, alpha=ABSENT))
        if self.censoring is not None:
            censoring = replace(base.on(self.censoring), name=CENSORING)
            stages.append(replace(censoring, gamma=ABSENT))
        return tuple(stages)

    def _steps(
        self, arm: int, hazards: Array | None, alpha: Array | None, ends: Array
    ) -> Iterator[Step]:
        rates = self.table.rates(hazards, arm)
        growth = self.table.growth(self.censoring, alpha, arm)
        return risk_steps(self.table, self.table.arms[arm], rates, growth, ends)

    def _last_step(self, fitted: Fitted, arm: int) -> Step:
        """The weights are balanced on the last risk. For that, each interval can be one step."""
        hazards = fitted.gamma(HAZARD) if self.adjusted else None
        alpha = None if self.censoring is None else fitted.alpha(CENSORING)
        return list(self._steps(arm, hazards, alpha, self.table.ends))[-1]

    def _predicted(self, fitted: Fitted) -> Array:
        people = self.table.people
        by_arm = np.zeros((len(people.arms), len(people)))
        for arm in self.table.arms:
            by_arm[arm] = self._last_step(fitted, arm).predicted
        return np.take_along_axis(by_arm, people.point_arms, axis=0)

    def _corrected(self, fitted: Fitted) -> Array:
        outcome = np.zeros(len(self.table.people))
        for code, arm in self.table.arms.items():
            outcome[arm.rows] = self._last_step(fitted, code).corrected
        return outcome

    def _risk(self, scores: Scores, code: int, to_last_event: bool = False) -> ArmRisk:
        arm = self.table.arms[code]
        ends = step_ends(arm, np.r_[self.times, self.table.ends])
        if to_last_event:
            ends = np.r_[ends, later_step_ends(arm, ends[-1])]
        repeats = []
        for stages in scores.repeats():
            hazards = stages[HAZARD].gamma if HAZARD in stages else None
            alpha = stages[CENSORING].alpha if CENSORING in stages else None
            repeats.append((stages[PEOPLE].one_arm(code), self._steps(code, hazards, alpha, ends)))
        return ArmRisk.of(scores, repeats, arm, ends, self.times)

    def _as_reported(self, risk: Influence) -> Influence:
        if self.as_survival:
            risk = risk.moved(1 - risk.estimates, -np.eye(len(risk))).within(0, 1)
        return risk.labelled(self.times, "time")

    def _log_risk_ratios(self, both: Influence) -> dict[str, Influence]:
        """At the times by which both arms have some risk, in every repeat."""
        treated, control = np.split(both.estimates, 2, axis=1)
        known = np.flatnonzero(np.minimum(treated, control).min(axis=0) > NO_RISK)
        if len(known) == 0:
            return {}
        risks = both.take(np.r_[known, len(self.times) + known])
        difference = np.hstack([np.eye(len(known)), -np.eye(len(known))])
        # The slope is taken at the mean of the repeats, so that the ratio is that of the curves.
        logs = np.log(risks.estimate) + risks.estimates / risks.estimate - 1
        ratios = risks.moved(logs @ difference.T, difference / risks.estimate)
        return {"log_risk_ratio": ratios.labelled([self.times[k] for k in known], "time")}

    def _at_risk(self, times: tuple[float, ...]) -> dict[str, Array]:
        at = np.array(times)
        counts = {role: self.table.arms[code].at_risk(at) for role, code in self.roles.items()}
        return {"time": at, **counts}

    def _cap_cautions(self, scores: Scores) -> Iterator[Caution]:
        if self.censoring is None:
            return
        alpha = np.max([stages[CENSORING].alpha[1] for stages in scores.repeats()], axis=0)
        capped = (alpha > self.table.most_growth(self.censoring)) & (self.censoring.mass > 0)
        if n_people := len(np.unique(self.censoring.position[capped])):
            yield EstimationWarning(
                f"The weights for censoring of {count(n_people, 'row')} were capped, because "
                "nearly everyone like them is predicted to be censored.",
                code="censoring-weights-capped",
            )

    def _cautions(self, risks: dict[str, ArmRisk]) -> Iterator[Caution]:
        wrong_way = "rising" if self.as_survival else "falling"
        for role, risk in risks.items():
            if risk.was_moved:
                yield EstimationWarning(
                    f"The {role} curve had to be kept from {wrong_way} or leaving [0, 1].",
                    code="curve-constrained",
                )
            if risk.is_dominated:
                yield EstimationWarning(
                    f"One person holds over a quarter of the {role} arm's weights for censoring, "
                    "so its curve may be far off, and its confidence interval too narrow. Ask "
                    f"for earlier times, or use a simpler model in {option('riesz')}.",
                    code="censoring-weight-extreme",
                )
        unbalanced = dict.fromkeys(name for risk in risks.values() for name in risk.censored_away)
        if unbalanced:
            yield EstimationWarning(
                f"Hardly anyone with some values of {listing(unbalanced)} is followed until the "
                f"time {self.times[-1]:g}, so the weights cannot make up for censoring. The end of "
                "the curves leans on the model of the hazard. Ask for earlier times.",
                code="censoring-unbalanced",
            )
        counts = self._at_risk(self.times)
        thin = counts["time"][np.minimum(counts["treated"], counts["control"]) < FEW_AT_RISK]
        if len(thin):
            yield EstimationWarning(
                f"Under {FEW_AT_RISK} rows of an arm are still followed at the times "
                f"{listing(thin.tolist())}, so the confidence intervals there may not hold.",
                code="few-at-risk",
            )

    def _within(self, scores: Scores) -> Curves:
        """The curves of the scores' subgroup, at the times to which both its arms are followed.

        The relative hazards and the weights stay those learnt from everyone. The baseline hazards
        and the baseline of censoring become the subgroup's own, so its curves may have any shape.
        """
        inside = scores.in_subgroup(self.table.people)
        arms = {code: arm.among(inside) for code, arm in self.table.arms.items()}
        last = min(arm.known_until for arm in arms.values())
        times = tuple(time for time in self.times if time <= last)
        if not times:
            raise DataError(f"Follow-up ends at {last:g} in one arm.")
        table = replace(self.table, arms=arms, ends=np.minimum(self.table.ends, times[-1]))
        return replace(self, table=table, times=times)

    def _arm_curves(self, scores: Scores) -> list[Influence]:
        curves = self._within(scores)
        risks = [curves._risk(scores, code).at_times for code in self.roles.values()]
        return [curves._as_reported(risk) for risk in risks]

    def _subgroup_answer(self, scores: Scores) -> Answer:
        curves = self._within(scores)
        risks = {role: curves._risk(scores, code) for role, code in self.roles.items()}
        sign, each_time = -1.0 if self.as_survival else 1.0, np.eye(len(curves.times))
        both = Influence.join([risk.at_times for risk in risks.values()])
        numbers = both.linear(sign * np.hstack([each_time, -each_time])).within(-1, 1)
        arms = {role: curves._as_reported(risk.at_times) for role, risk in risks.items()}
        parts: dict[str, Influence | dict[str, Influence]] = {"arms": arms}
        if curves.times == self.times:  # An area up to an earlier time is another quantity.
            areas = Influence.join([risk.area for risk in risks.values()])
            parts["restricted_mean"] = areas.linear(np.array([[sign, -sign]]))
        cautions = tuple(curves._cautions(risks))
        return Answer(numbers.labelled(curves.times, "time"), parts, cautions=cautions)

    def _had_event(self, place: int, people: Problem) -> Array:
        had_event = np.zeros(len(self.table.people), bool)
        for arm in self.table.arms.values():
            had_event[arm.rows] = (arm.ending == EVENT) & (arm.time <= self.times[place])
        return np.asarray(had_event[np.searchsorted(self.table.people.position, people.position)])

    def capabilities(self) -> Capabilities:
        arms = Arms(
            self._arm_curves,
            PEOPLE,
            ((self.roles["treated"], self.roles["control"]),),
            are_chances=True,
            are_survival=self.as_survival,
            events=self._had_event,
            noun="survival" if self.as_survival else "risk",
        )
        return Capabilities(
            arms,
            Lacks("a person has a score at each time, and none for one effect"),
            Lacks("censoring has weights of its own, which the bound does not cover"),
            subgroup_answer=self._subgroup_answer,
        )

    def _unadjusted(self, scores: Scores, risks: dict[str, ArmRisk]) -> dict[str, Influence]:
        if not self.adjusted:
            return {role: risk.at_times for role, risk in risks.items()}
        people = next(iter(scores.repeats()))[PEOPLE].problem
        return {
            role: unadjusted_risk(scores, people, self.table.arms[code], self.times)
            for role, code in self.roles.items()
        }

    def combine(self, scores: Scores) -> Answer:
        risks = {
            role: self._risk(scores, code, to_last_event=self.as_survival)
            for role, code in self.roles.items()
        }
        curves = {
            role: at_every_event(risks[role], self.table.arms[code], self.as_survival)
            for role, code in self.roles.items()
        }
        sign, each_time = -1.0 if self.as_survival else 1.0, np.eye(len(self.times))
        both, horizon = Influence.join([risk.at_times for risk in risks.values()]), self.times[-1]
        areas = Influence.join([risk.area for risk in risks.values()])
        unadjusted = self._unadjusted(scores, risks)
        parts: dict[str, Influence | dict[str, Influence]] = {
            "restricted_mean": areas.linear(np.array([[sign, -sign]])),
            "curves": {role: self._as_reported(risk.at_times) for role, risk in risks.items()},
            "unadjusted_curves": {role: self._as_reported(unadjusted[role]) for role in risks},
            **self._log_risk_ratios(both),
        }
        if self.as_survival:
            areas = areas.moved(horizon - areas.estimates, -np.eye(2)).within(0, horizon)
            medians = Influence.join([median_of(curves[role], risks[role]) for role in risks])
            parts["medians"] = medians.labelled(risks, "arm")
        parts["restricted_means"] = areas.labelled(risks, "arm")
        return Answer(
            both.linear(sign * np.hstack([each_time, -each_time])).labelled(self.times, "time"),
            parts,
            notes={
                "at_risk": self._at_risk(self.times),
                "at_risk_on_axis": self._at_risk(round_points(0, horizon, 4) if horizon else (0,)),
                "steps": {
                    role: thinned(curves[role], risks[role], horizon).as_note() for role in risks
                },
            },
            cautions=(*self._cap_cautions(scores), *self._cautions(risks)),
        )
