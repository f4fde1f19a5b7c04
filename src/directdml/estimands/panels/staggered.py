"""Difference in differences when units adopt a treatment at different times."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Literal, get_args

import numpy as np

from directdml.arrays.problem import Arm
from directdml.arrays.rows import Rows
from directdml.compute.memory import require_memory
from directdml.errors import DataError, count, require_choice, require_count
from directdml.estimands.panels.adoption import Adoption
from directdml.estimands.panels.compression import COLUMNS_PER_CELL, MOST_UNCOMPRESSED
from directdml.estimands.panels.covariates import treated_controls_notices, with_default_covariates
from directdml.estimands.panels.panel import Panel
from directdml.estimands.panels.plan import Plan
from directdml.estimands.panels.repeated import CrossSections, ManyCrossSections
from directdml.estimands.panels.timing import Timing
from directdml.inference.units import Units
from directdml.results.panels import StaggeredDiDResult
from directdml.spelling import option
from directdml.study.capabilities import Capabilities, Lacks
from directdml.study.estimand import PARALLEL_TRENDS, Description, Estimand, Query
from directdml.study.functional import LinearFunctional
from directdml.study.study import Study
from directdml.tables.columns import factorize

Control = Literal["never", "not-yet"]
BasePeriod = Literal["varying", "universal"]
COPIES = 4
"""About how many arrays of cells by clusters are held at once."""


def _within_memory(design: Adoption, units: Units, n_cells: int, may_compress: bool) -> Adoption:
    """The design, in its compressed form if that is called for. Refuse one that cannot be held."""
    columns, compressed = units.count, COLUMNS_PER_CELL * n_cells
    is_large = n_cells * columns > MOST_UNCOMPRESSED and compressed < columns
    if may_compress and is_large and units.clusters is None:
        design = ManyCrossSections(design.timing, design.table, design.members, design.cohort)
        columns = compressed
    require_memory(
        COPIES * n_cells * columns,
        f"The covariance of {n_cells:,} cells over {units.count:,} sampling units",
        f"Use longer periods, or name coarser groups in {option('cluster')}.",
    )
    return design


@dataclass(frozen=True)
class StaggeredDiD(Estimand[StaggeredDiDResult]):
    """An event study: the effect on the treated by periods since treatment.

    A cohort is the units first treated in one period, and a cell is a cohort in a period. Each
    cell compares the cohort's change since its base period with that of untreated units. It
    assumes that, given the base period's covariates, they would have changed alike if untreated.

    Parameters
    ----------
    unit : column name or None
        The table has one row for each unit and period, and units are the default clusters. None
        means repeated cross-sections, in which each row is a different person.
    time : column name
        Numbers, dates, labels such as 2020Q1, 2020-01 or 2019-20, or an ordered category.
    first_treated : column name
        The first treated period. It is 0, blank, infinite or "never" for those never treated.
    control : {"never", "not-yet"}
        Compare with units never treated, or also with those that are treated later.
    base_period : {"varying", "universal"}
        What a period before treatment is compared with: the one before it, or the cohort's base
        period, which is then shown as zero. Treated periods are the same under both.
    anticipation : int
        The number of periods before the first treated one in which units may already respond.
        The base period moves back by that many, and they count as treated in overall effects.

    References
    ----------
    Callaway and Sant'Anna (2021), "Difference-in-differences with multiple time periods", Journal
    of Econometrics 225.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> unit, year = np.divmod(np.arange(1500), 5)
    >>> table = pd.DataFrame({"unit": unit, "year": 2001 + year})
    >>> table["first"] = np.array([2003, 2004, np.inf])[unit % 3]
    >>> noise = np.random.default_rng(0).normal(size=1500)
    >>> table["y"] = year + 2 * (table.year >= table["first"]) + noise
    >>> result = dd.estimate(table, dd.StaggeredDiD("unit", "year", "first"), outcome="y")
    >>> list(result), round(result.overall.estimate)
    ([-2, -1, 0, 1, 2], 2)
    """

    result_class = StaggeredDiDResult
    unit: Hashable
    time: Hashable
    first_treated: Hashable
    control: Control = "never"
    _: KW_ONLY
    base_period: BasePeriod = "varying"
    anticipation: int = 0

    has_weights = keeps_missing_outcomes = False

    def __post_init__(self) -> None:
        require_choice(self.control, "control", get_args(Control))
        require_choice(self.base_period, "base_period", get_args(BasePeriod))
        object.__setattr__(
            self, "anticipation", require_count(self.anticipation, "anticipation", 0)
        )

    def roles(self) -> dict[str, object]:
        roles: dict[str, object] = {"time": self.time, "first treated period": self.first_treated}
        return roles if self.unit is None else {"unit": self.unit, **roles}

    def roles_that_may_be_missing(self) -> tuple[str, ...]:
        return ("first treated period",)

    def default_cluster(self) -> Hashable:
        return self.unit

    def bind(self, study: Study) -> Query:
        return self._bind(study, may_compress=True)

    def _bind_subgroup(self, study: Study) -> Query:
        """The covariance between subgroups needs each row's own share of the errors."""
        return self._bind(study, may_compress=False)

    def _bind(self, study: Study, may_compress: bool) -> Query:
        design, universal = self._read(study), self.base_period == "universal"
        asked = design.timing.comparisons(self.control == "not-yet", universal, self.anticipation)
        design = _within_memory(design, study.units, sum(map(len, asked)), may_compress)
        cells = [seen for of_cohort in asked if len(seen := design.with_rows(of_cohort))]
        design.timing.account_for(study, cells, self.anticipation)
        is_used = design.rows_used(cells)
        design.timing.count_exclusions(study, is_used, self.anticipation)
        plan = Plan.of(design, cells, self.anticipation, universal)
        return Query(
            plan.stages,
            self._describe(study, design),
            plan.answer,
            ("one-step",),
            split_on=Rows.of(design.members),
            row_groups=np.where(is_used, design.timing.cohort >= design.timing.last_cohort, -1),
            declares=Capabilities(
                Lacks("each cell compares changes, and cohorts have no common level to report"),
                Lacks("a unit has a score in each of many cells, and none for one effect"),
                Lacks("each cell has a regression and weights of its own"),
                # Trends are assumed parallel within the subgroup, so its controls must be its own.
                bind_subgroup=self._bind_subgroup,
            ),
            weights_of=[stage.name for stage in plan.stages].index(plan.compared[0]),
            compares=plan.compared,
        )

    def _read(self, study: Study) -> Adoption:
        timing, frame = Timing.read(study), study.chunk("StaggeredDiD").frame
        unit = None if self.unit is None else factorize(frame[study.columns["unit"]])[0]
        study.notices.extend(treated_controls_notices(study, frame, timing))
        study = with_default_covariates(study, frame, timing.is_control, timing.periods.codes, unit)
        controls = LinearFunctional(arms=(Arm("control", 1.0),))
        table = study.stage("all cohorts", controls, treatment=timing.cohort)
        if np.ptp(table.rows.gather("StaggeredDiD").y) == 0:
            outcome = study.columns["outcome"]
            raise DataError(f"The outcome {outcome!r} is constant, so there is nothing to explain.")
        if self.unit is None:
            return CrossSections.read(timing, table)
        return Panel.read(study, timing, table)

    def _describe(self, study: Study, design: Adoption) -> Description:
        timing, labels = design.timing, design.timing.periods.labels
        controls = "the never treated" if self.control == "never" else "those not yet treated"
        if self.control == "never" and timing.last_cohort < len(labels):
            controls = "the last cohort to be treated"
        periods = f"{len(labels):,} periods, {labels[0]} to {labels[-1]}"
        layout = ("Panel", f"{count(len(design.members), 'unit')} in {periods}")
        if self.unit is None:
            layout = ("Cross-sections", periods)
        base = "the last period before treatment"
        assumptions: tuple[str, ...] = PARALLEL_TRENDS
        if self.anticipation:
            ahead = count(self.anticipation, "period")
            base = f"the last period before {ahead} of anticipation"
            limited = f"Limited anticipation: the treatment has no effect more than {ahead} ahead."
            assumptions = (assumptions[0], limited, *assumptions[2:])
        outcome = study.outcome_text(design.table)
        earlier = "the period before" if self.base_period == "varying" else "that period too"
        return Description(
            "effect on the treated",
            f"effect of treatment on {outcome}, by periods since treatment",
            assumptions,
            details={
                "unit": study.columns.get("unit"),
                "time": study.columns["time"],
                "treatment": study.columns["first treated period"],
                "control": self.control,
                "base_period": self.base_period,
                "anticipation": self.anticipation,
            },
            facts=(layout, ("Controls", controls)),
            method=(
                "Following Callaway and Sant'Anna (2021), we estimated the average effect on each "
                "adoption cohort in each period by difference in differences"
                f"{' in repeated cross-sections' if self.unit is None else ''}, with {controls} as "
                f"controls, assuming parallel trends given any covariates. Changes are from "
                f"{base}, and each earlier period is compared with {earlier}. Averages weight the "
                "cohorts by size, and their standard errors allow for the sizes being estimated."
            ),
        )
