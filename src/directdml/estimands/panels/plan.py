"""The stages that a staggered design needs, and the way from their scores to its answer."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from directdml.arrays.problem import Array
from directdml.errors import Caution, EstimationWarning, listing
from directdml.estimands.panels.borrowing import side_by_side
from directdml.estimands.panels.design import TINY, Contrasts, Design
from directdml.estimands.panels.timing import Comparisons
from directdml.inference.cohort_cells import CohortCells, Sides
from directdml.inference.influence import Influence
from directdml.inference.scores import Scores
from directdml.results.panels import MOST_LISTED_CELLS, CellsAnswer
from directdml.study.stage import Stage


def _effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _stages_of_cohort(design: Design, cells: Comparisons, groups: list[Array]) -> list[Stage]:
    """One stage for each group of a cohort's cells.

    The stage with the first treated period is the one that the diagnostics read, and the others
    reuse its tuning.
    """
    labels = design.timing.periods.labels
    first_treated = np.searchsorted(cells.period, cells.cohort)
    cohort, stages = f"cohort {labels[cells.cohort]}", []
    for group in groups:
        diagnosed = bool(first_treated in group)
        name = cohort if diagnosed else f"{cohort} in {labels[cells.period[group[0]]]}"
        stages.append(replace(design.stage(name, cells.take(group)), diagnosed=diagnosed))
    if not any(stage.diagnosed and not stage.simple for stage in stages):
        return stages
    return [
        stage if stage.diagnosed or stage.simple else replace(stage, tuned_like=cohort)
        for stage in stages
    ]


@dataclass(frozen=True)
class Plan:
    """Each cohort's `cells`, and the stages that serve them.

    `order` puts the stages' outcomes in the order of the cells. It is None with no covariates,
    when nothing is fitted.
    """

    design: Design
    cells: list[Comparisons]
    anticipation: int
    universal: bool
    stages: tuple[Stage, ...]
    order: Array | None

    @staticmethod
    def of(design: Design, cells: list[Comparisons], anticipation: int, universal: bool) -> Plan:
        if not design.members.has_regressors:
            followed = [own for own in cells if len(own.first_treated())]
            largest = max(followed, key=lambda own: np.count_nonzero(design.cohort == own.cohort))
            stage = design.plain_stage(largest.first_treated())
            return Plan(design, cells, anticipation, universal, (stage,), None)
        stages, places, start = [], [], 0
        for own in cells:
            groups = design.sharing(own)
            stages += _stages_of_cohort(design, own, groups)
            places += [start + group for group in groups]
            start += len(own)
        order = np.argsort(np.concatenate(places))
        return Plan(design, cells, anticipation, universal, tuple(stages), order)

    def answer(self, scores: Scores) -> CellsAnswer:
        groups, size_of, cohort_size_of = self._groups()
        contrasts, sizes = self._contrasts_and_sizes(scores, groups)
        cells = self._cohort_cells(scores, contrasts, sizes, size_of, cohort_size_of)
        parts = {"overall": cells.overall(), "cohorts": cells.by_cohort()[0]}
        if len(cells) <= MOST_LISTED_CELLS:
            parts["cells"] = cells.each()
        pretrend = cells.pretrend_p_value()
        verdict = (
            "none to test" if np.isnan(pretrend) else f"p = {pretrend:.3g} in a test of no effect"
        )
        return CellsAnswer(
            cells.by_event()[0],
            parts,
            notes={"pretrend_p_value": pretrend, "effective_sizes": self._effective_sizes(scores)},
            facts=(("Earlier periods", verdict),),
            cautions=tuple(self._cautions(contrasts, cells)),
            cells=cells,
        )

    def _contrasts_and_sizes(self, scores: Scores, groups: Array) -> tuple[Contrasts, Influence]:
        design = self.design
        if self.order is None:
            parts = design.unadjusted(scores, self.cells)
        else:
            parts = [design.adjusted(scores, stage.name) for stage in self.stages]
        both = design.joined([*(part.effects for part in parts), design.shares(scores, groups)])
        degrees = np.hstack([part.degrees for part in parts])
        order = np.arange(degrees.shape[1]) if self.order is None else self.order
        sizes = both.take(np.arange(len(order), len(both)))
        return Contrasts(both.take(order), degrees[:, order]), replace(sizes, unseen=None)

    def _cohort_cells(
        self,
        scores: Scores,
        contrasts: Contrasts,
        sizes: Influence,
        size_of: Array,
        cohort_size_of: Array,
    ) -> CohortCells:
        effects, degrees = contrasts.effects.by_mean(), contrasts.degrees
        is_alone = np.any(degrees == 0, axis=0)
        loans = self.design.loans(self.cells, degrees) if is_alone.any() else []
        lent_degrees = np.where(is_alone, 0.0, np.inf)
        for loan in loans:
            lent_degrees[loan.cells] = loan.degrees
        own_degrees = np.minimum(effects.degrees_of_freedom, lent_degrees)
        sides = None
        if scores.units.clusters is not None and scores.units.strata is None:
            clusters = np.hstack([self.design.effective_clusters(own) for own in self.cells])
            treated, controls = np.where(degrees == 0, 1.0, clusters)
            control_degrees = np.where(degrees[1] > 0, degrees[1], lent_degrees)
            sides = Sides(treated, controls, degrees[0], control_degrees)
        return CohortCells(
            labels=self.design.timing.periods.labels,
            cohort=np.concatenate([np.full(len(own), own.cohort) for own in self.cells]),
            period=np.concatenate([own.period for own in self.cells]),
            anticipation=self.anticipation,
            universal=self.universal,
            effects=replace(effects, degrees_of_freedom=own_degrees),
            borrowed=side_by_side(loans, len(effects)),
            sizes=sizes,
            size_of=size_of,
            cohort_size_of=cohort_size_of,
            sides=sides,
        )

    def _groups(self) -> tuple[Array, Array, Array]:
        """The groups whose sizes weight the cells, and the places among them for `CohortCells`.

        A cohort is those of its members that are in some cell.
        """
        members, size_of, cohort_size_of = list[Array](), [], []
        for own in self.cells:
            of_cells, start = self.design.weighted_as(own), len(members)
            members.append(of_cells.max(axis=0))
            cohort_size_of.append(np.full(len(own), start))
            if len(of_cells) == 1:
                size_of.append(cohort_size_of[-1])
            else:
                size_of.append(start + 1 + np.arange(len(own)))
                members.extend(of_cells)
        return np.array(members), np.concatenate(size_of), np.concatenate(cohort_size_of)

    def _effective_sizes(self, scores: Scores) -> dict[str, float]:
        """Kish's effective size of each cohort and of its controls, in its first treated period."""
        design, sizes, of_controls = self.design, {}, {}
        for own in self.cells:
            if not len(first := own.first_treated()):
                continue
            name = f"cohort {design.timing.periods.labels[own.cohort]}"
            treated, controls = (side[0] for side in design.sides(first))
            sizes[name] = _effective_size(design.members.weight[treated])
            weights = design.members.weight[controls]
            if self.order is not None:
                repeats = [parts.gather("StaggeredDiD")[0] for parts in scores.stages[name]]
                is_control = design.control_rows(repeats[0].problem)
                weights = (
                    weights * np.abs(np.mean([r.weights for r in repeats], axis=0))[is_control]
                )
            of_controls[f"controls for {name}"] = _effective_size(weights)
        if len(set(of_controls.values())) == 1:
            of_controls = {"controls": of_controls.popitem()[1]}
        return of_controls | sizes

    def _cautions(self, contrasts: Contrasts, cells: CohortCells) -> list[Caution]:
        design, found = self.design, list[Caution]()
        what = "rows" if design.members.cluster is None else "clusters"
        tiny = [
            design.timing.periods.labels[own.cohort]
            for own in self.cells
            if design.count_clusters(design.cohort == own.cohort) < TINY
        ]
        if tiny:
            linear = "" if self.order is None else " Its cells are adjusted by linear models."
            who = f"cohort {tiny[0]} has" if len(tiny) == 1 else f"cohorts {listing(tiny)} have"
            found.append(
                EstimationWarning(
                    f"The {who} under {TINY} {what}. An estimate that rests on such a cohort alone "
                    f"has a rough confidence interval.{linear}",
                    code="small-cohort",
                )
            )
        one = what.removesuffix("s")
        borrows = (contrasts.degrees == 0) & (cells.effects.degrees_of_freedom > 0)
        for side, alone in zip(("treated", "control"), borrows, strict=True):
            if alone.any():
                found.append(
                    EstimationWarning(
                        f"In {alone.sum():,} of the {len(alone):,} cells the {side} side is a "
                        f"single {one}. It is taken to be as noisy as the other {what}.",
                        code="variance-borrowed",
                    )
                )
        return found
