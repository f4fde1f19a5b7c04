"""The stages that a staggered design needs, and the way from their scores to its answer."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from directdml.arrays.problem import Array
from directdml.errors import Caution, EstimationWarning, listing
from directdml.estimands.panels.adoption import TINY, Adoption, effective_size
from directdml.estimands.panels.timing import Comparisons
from directdml.inference.components import SINGLE_CLUSTER, SINGLE_ROW, Source
from directdml.inference.event_study import CohortCells
from directdml.inference.influence import Influence
from directdml.inference.satterthwaite import AMPLE_DEGREES
from directdml.inference.scores import Scores
from directdml.inference.units import indicators, narrowed
from directdml.results.panels import MOST_LISTED_CELLS, CellsAnswer
from directdml.study.sources import Learnt
from directdml.study.stage import Stage


def _borrowed(parts: list[Influence]) -> dict[Source, sparse.csr_array]:
    """What each single cluster or row borrows, in the cells of all the parts: (cells, columns)."""
    pieces: dict[Source, list[tuple[Array, Array]]] = {}
    n_cells = 0
    for part in parts:
        for source, errors in part.added.items():
            if source.name in (SINGLE_CLUSTER, SINGLE_ROW):
                cells = np.flatnonzero(errors[0].any(axis=1))
                pieces.setdefault(source, []).append((n_cells + cells, errors[0, cells]))
        n_cells += len(part)
    borrowed = {}
    for source, each in pieces.items():
        cells, errors = map(np.concatenate, zip(*each, strict=True))
        columns = sparse.csr_array(narrowed(errors[:, errors.any(axis=0)]))
        borrowed[source] = sparse.csr_array(indicators(cells, n_cells).T @ columns)
    return borrowed


def _without_borrowed(part: Influence) -> Influence:
    """Cells without what they borrow, which is kept apart."""
    apart = (SINGLE_CLUSTER, SINGLE_ROW)
    return replace(part, added={s: each for s, each in part.added.items() if s.name not in apart})


def _cohort_name(design: Adoption, cells: Comparisons) -> str:
    return f"cohort {design.timing.periods.labels[cells.cohort]}"


def _stages_of_cohort(design: Adoption, cells: Comparisons, groups: list[Array]) -> list[Stage]:
    """One stage for each group of a cohort's cells.

    The stage with the first treated period has the cohort's own name. It is the one that the
    diagnostics read, and the others reuse its tuning.
    """
    labels = design.timing.periods.labels
    first_treated = np.searchsorted(cells.period, cells.cohort)
    cohort, stages = _cohort_name(design, cells), []
    for group in groups:
        name = cohort if first_treated in group else f"{cohort} in {labels[cells.period[group[0]]]}"
        stages.append(design.stage(name, cells.take(group)))
    if not any(stage.name == cohort and not stage.simple for stage in stages):
        return stages
    alike = Learnt(tuned_like=cohort)
    return [
        stage if stage.name == cohort or stage.simple else replace(stage, gamma=alike, alpha=alike)
        for stage in stages
    ]


@dataclass(frozen=True)
class Plan:
    """Each cohort's `cells`, and the stages that serve them.

    `served` has each stage's cells, and `order` puts those in the order of all the cells. It is
    None with no covariates, when nothing is fitted.
    """

    design: Adoption
    cells: list[Comparisons]
    anticipation: int
    universal: bool
    stages: tuple[Stage, ...]
    served: tuple[Comparisons, ...]
    order: Array | None

    @staticmethod
    def of(design: Adoption, cells: list[Comparisons], anticipation: int, universal: bool) -> Plan:
        if not design.members.has_regressors:
            followed = [each for each in cells if len(each.first_treated())]
            largest = max(followed, key=lambda each: np.count_nonzero(design.cohort == each.cohort))
            stage = design.plain_stage(largest.first_treated())
            return Plan(design, cells, anticipation, universal, (stage,), (), None)
        stages, served, places, start = [], [], [], 0
        for of_cohort in cells:
            groups = design.sharing(of_cohort)
            stages += _stages_of_cohort(design, of_cohort, groups)
            served += [of_cohort.take(group) for group in groups]
            places += [start + group for group in groups]
            start += len(of_cohort)
        order = np.argsort(np.concatenate(places))
        return Plan(design, cells, anticipation, universal, tuple(stages), tuple(served), order)

    @property
    def compared(self) -> tuple[str, ...]:
        """The stages that the diagnostics read: one for each cohort, if anything is fitted."""
        cohorts = {_cohort_name(self.design, cells) for cells in self.cells}
        names = [stage.name for stage in self.stages]
        return tuple(name for name in names if name in cohorts or self.order is None)

    def answer(self, scores: Scores) -> CellsAnswer:
        cells = self._cohort_cells(scores)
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
            cautions=tuple(self._cautions(cells)),
            cells=cells,
        )

    def _effects(self, scores: Scores) -> Iterator[Influence]:
        if self.order is None:
            for cells in self.cells:
                yield from self.design.unadjusted(scores, cells)
        else:
            for stage, cells in zip(self.stages, self.served, strict=True):
                yield self.design.adjusted(scores, stage.name, cells)

    def _cohort_cells(self, scores: Scores) -> CohortCells:
        design, parts = self.design, list(self._effects(scores))
        groups, size_of, cohort_size_of = self._groups()
        borrowed, parts = _borrowed(parts), list(map(_without_borrowed, parts))
        both = design.joined([*parts, design.shares(scores, groups)])
        if both.degrees_of_freedom.min() >= AMPLE_DEGREES:
            both = replace(both, working=both.working.in_one_column())
        lengths = list(map(len, self.cells))
        order = np.arange(sum(lengths)) if self.order is None else self.order
        columns = sparse.hstack([*borrowed.values(), sparse.csr_array((len(order), 0))], "csr")
        treated_clusters = None
        if scores.units.clusters is not None and scores.units.strata is None:
            by_cohort = [design.effective_clusters(cells.cohort) for cells in self.cells]
            treated_clusters = np.repeat(by_cohort, lengths)
        return CohortCells(
            labels=design.timing.periods.labels,
            cohort=np.repeat([cells.cohort for cells in self.cells], lengths),
            period=np.concatenate([cells.period for cells in self.cells]),
            anticipation=self.anticipation,
            universal=self.universal,
            effects=both.take(order).by_mean(),
            borrowed=columns[order],
            borrowed_as=min(borrowed, default=Source(SINGLE_CLUSTER)),
            sizes=replace(both.take(np.arange(len(order), len(both))), added={}),
            size_of=size_of,
            cohort_size_of=cohort_size_of,
            treated_clusters=treated_clusters,
        )

    def _groups(self) -> tuple[Array, Array, Array]:
        """The groups whose sizes weight the cells, and the places among them for `CohortCells`.

        A cohort is those of its members that are in some cell.
        """
        members, size_of, cohort_size_of = list[Array](), [], []
        for of_cohort in self.cells:
            of_cells, start = self.design.weighted_as(of_cohort), len(members)
            members.append(of_cells.max(axis=0))
            cohort_size_of.append(np.full(len(of_cohort), start))
            if len(of_cells) == 1:
                size_of.append(cohort_size_of[-1])
            else:
                size_of.append(start + 1 + np.arange(len(of_cohort)))
                members.extend(of_cells)
        return np.array(members), np.concatenate(size_of), np.concatenate(cohort_size_of)

    def _effective_sizes(self, scores: Scores) -> dict[str, float]:
        """Kish's effective size of each cohort and of its controls, in its first treated period."""
        design, sizes, of_controls = self.design, {}, {}
        for of_cohort in self.cells:
            if not len(first := of_cohort.first_treated()):
                continue
            name = f"cohort {design.timing.periods.labels[of_cohort.cohort]}"
            treated, controls = (side[0] for side in design.sides(first))
            sizes[name] = effective_size(design.members.weight[treated])
            weights = design.members.weight[controls]
            if self.order is not None:
                repeats = [parts.gather("StaggeredDiD")[0] for parts in scores.stages[name]]
                is_control = design.control_rows(repeats[0].problem)
                weights = (
                    weights * np.abs(np.mean([r.weights for r in repeats], axis=0))[is_control]
                )
            of_controls[f"controls for {name}"] = effective_size(weights)
        if len(set(of_controls.values())) == 1:
            of_controls = {"controls": of_controls.popitem()[1]}
        return of_controls | sizes

    def _borrowers(self, cells: CohortCells) -> Array:
        """Whether each cell's treated side borrows its variance, and its controls: (2, cells)."""
        borrows = (np.diff(cells.borrowed.indptr) > 0) & (cells.effects.degrees_of_freedom > 0)
        counts = np.zeros((2, len(cells)))
        for of_cohort in self.cells:
            places = np.flatnonzero(cells.cohort == of_cohort.cohort)
            which = np.flatnonzero(borrows[places])
            for side, members in enumerate(self.design.sides(of_cohort.take(which))):
                counts[side, places[which]] = [self.design.count_clusters(row) for row in members]
        return np.asarray(borrows & (counts == counts.min(axis=0)))

    def _cautions(self, cells: CohortCells) -> list[Caution]:
        design, cautions = self.design, list[Caution]()
        what = "rows" if design.members.cluster is None else "clusters"
        tiny = [
            design.timing.periods.labels[of_cohort.cohort]
            for of_cohort in self.cells
            if design.count_clusters(design.cohort == of_cohort.cohort) < TINY
        ]
        if tiny:
            linear = "" if self.order is None else " Its cells are adjusted by linear models."
            who = f"cohort {tiny[0]} has" if len(tiny) == 1 else f"cohorts {listing(tiny)} have"
            cautions.append(
                EstimationWarning(
                    f"The {who} under {TINY} {what}. An estimate that rests on such a cohort alone "
                    f"has a rough confidence interval.{linear}",
                    code="small-cohort",
                )
            )
        one = what.removesuffix("s")
        for side, alone in zip(("treated", "control"), self._borrowers(cells), strict=True):
            if alone.any():
                cautions.append(
                    EstimationWarning(
                        f"In {alone.sum():,} of the {len(alone):,} cells the {side} side is a "
                        f"single {one}. It is taken to be as noisy as the other {what}.",
                        code="variance-borrowed",
                    )
                )
        return cautions
