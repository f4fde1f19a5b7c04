"""The two halves of an estimand: what the user asks, and that question bound to a table."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import Rows
from directdml.errors import Caution, DataError
from directdml.inference.influence import Influence
from directdml.inference.scores import METHODS, Scores
from directdml.study.capabilities import Arms, Capabilities, of_linear_functional
from directdml.study.role_labels import RoleLabels
from directdml.study.sources import Given, Learnt
from directdml.study.stage import Stage
from directdml.study.study import Study, open_study
from directdml.tables.frames import TableLike

UNCONFOUNDED = (
    "No unmeasured confounding: the covariates hold every common cause of treatment and outcome.",
    "The covariates were fixed before the treatment, and one row's treatment affects no other row.",
    "Overlap: rows like those of the target population occur under each treatment compared.",
)


PARALLEL_TRENDS = (
    "Parallel trends: given the covariates, the groups would have changed alike if untreated.",
    "No anticipation: earlier outcomes were not affected by the treatment.",
    UNCONFOUNDED[2],
)
SAME_REGRESSION = (
    "Transportability: given the covariates, the source and the target have the same mean outcome.",
    "Overlap: rows like those of the target occur in the source.",
)
ResultType = TypeVar("ResultType", covariant=True)
"""The class of result that `estimate` returns for an estimand."""


@dataclass(frozen=True)
class Description:
    """An estimand in its own words. All of it is stored with the result.

    `subject` completes "The ... is 1.3". `null` is the value that means no effect, or None for a
    mean. `facts` are lines for the summary. A `curve` is drawn as a line with bands.
    `method` is what a paper should say of this estimand in particular, with its citation.
    """

    title: str
    subject: str
    assumptions: tuple[str, ...] = UNCONFOUNDED
    details: Mapping[str, object] = field(default_factory=dict)
    facts: tuple[tuple[str, str], ...] = ()
    null: float | None = 0.0
    curve: bool = False
    method: str = ""


@dataclass(frozen=True)
class Answer:
    """The numbers asked for, and `parts` that the result offers by name, as it does `notes`.

    A `quotient` gives the two estimates of which the answer is the ratio. `notes` are plain
    values that are stored with the result, and `facts` are lines for its summary.
    """

    numbers: Influence
    parts: Mapping[str, Influence | Mapping[str, Influence]] = field(default_factory=dict)
    quotient: tuple[Influence, Influence] | None = None
    notes: Mapping[str, object] = field(default_factory=dict)
    facts: tuple[tuple[str, str], ...] = ()
    cautions: tuple[Caution, ...] = ()


@dataclass(frozen=True)
class Query:
    """Stages, and the map from their scores to the answer. With no map, it is the stage's mean.

    Folds are drawn on the first stage's rows, or on `split_on` if it has only some of them. The
    per-row weights are those of the stage at `weights_of`. The diagnostics compare the groups of
    that stage and of those named in `compares`. By default these are all that have both a
    regression and an α of their own.

    `unadjusted_from` names the stages whose plain means give the answer with no covariates, if the
    others serve only to adjust it.

    `also_caused` is for the check on leakage. It pairs the role of each further column that the
    treatment affects with rows that have that column as their outcome.

    `declares` says which analyses the question can serve. A plain mean of one stage's score need
    not say, because that follows from the stage.

    `row_groups` is for Table 1, where no one stage has everyone. For each of the study's rows it
    is 0 among the treated, 1 among the controls, and −1 if the row takes no part.
    """

    stages: tuple[Stage, ...]
    description: Description
    combine: Callable[[Scores], Answer] | None = None
    methods: tuple[str, ...] = METHODS
    split_on: Rows | None = None
    weights_of: int = 0
    compares: tuple[str, ...] | None = field(default=None, kw_only=True)
    unadjusted_from: tuple[str, ...] = field(default=(), kw_only=True)
    also_caused: tuple[tuple[str, Problem], ...] = ()
    declares: Capabilities | None = None
    row_groups: Array | None = field(default=None, kw_only=True)

    @property
    def compared(self) -> list[Stage]:
        """The stages whose balance, overlap and effective rows the user is shown."""
        names = self.compares
        if names is None:
            with_weights = [each for each in self.stages if isinstance(each.alpha, Learnt | Given)]
            names = tuple(stage.name for stage in with_weights if stage.regressed)
        main = self.stages[self.weights_of]
        return [stage for stage in self.stages if stage is main or stage.name in names]

    @property
    def is_one_functional(self) -> bool:
        """Whether the answer is the mean of a single stage's score."""
        return self.combine is None and self.stages[0].alpha_problem is None

    @property
    def capabilities(self) -> Capabilities:
        if self.declares is not None:
            return self.declares
        return of_linear_functional(self.stages[0]) if self.is_one_functional else Capabilities()

    def answer(self, scores: Scores) -> Answer:
        if self.combine is None:
            answer = Answer(scores.mean(self.stages[0].name))
        else:
            answer = self.combine(scores)
        arms = self.capabilities.arms
        if isinstance(arms, Arms) and arms.are_chances:
            return replace(answer, numbers=answer.numbers.within_if_possible(-1.0, 1.0))
        return answer


@dataclass(frozen=True)
class Reshaped:
    """A table with one row for each person, and the estimand, roles and covariates that suit it."""

    data: TableLike
    estimand: Estimand[Any]
    roles: Mapping[str, object]
    covariates: object
    notices: tuple[Caution, ...] = ()


class Estimand(ABC, Generic[ResultType]):
    """A question that `estimate` can answer."""

    result_class: type[ResultType]
    """A `Result` for one number or a `ResultSet` for several, or a subclass with more members."""
    keeps_missing_outcomes: ClassVar[bool] = True
    """Whether a row with no outcome can stay in the population."""

    has_weights: ClassVar[bool] = True
    """Whether `balancing_weights` can give one set of weights for it, with no outcome."""

    takes_fixed_effects: ClassVar[bool] = False
    """Whether it is a slope or an average contrast, in which the levels' intercepts cancel."""

    def roles(self) -> dict[str, object]:
        """The columns that have a role of their own, by the role's name."""
        return {}

    def roles_that_may_be_missing(self) -> tuple[str, ...]:
        """The roles in which a missing value does not leave the row out."""
        return ()

    def role_labels(self) -> tuple[RoleLabels, ...]:
        """The labels that the user named, and the roles that share a coding."""
        return ()

    def default_cluster(self) -> Hashable:
        return None

    def second_sample(self) -> TableLike:
        return None

    def reshaped(
        self, data: TableLike, roles: Mapping[str, object], covariates: object, event: Hashable
    ) -> Reshaped | None:
        """The same question with one row for each person, if this table has several."""
        return None

    @abstractmethod
    def bind(self, study: Study) -> Query:
        """Check the table, and pose the stages."""

    def __sklearn_clone__(self) -> Self:
        return self


@dataclass(frozen=True)
class OfTreatment(Estimand[ResultType]):
    treatment: Hashable

    is_for_mean_effects: ClassVar[bool] = False
    """Whether `MultiArm` or `AME` asks the same question of a treatment with more levels."""

    def role_labels(self) -> tuple[RoleLabels, ...]:
        named = tuple(getattr(self, name, None) for name in ("treated", "control", "level"))
        return (RoleLabels(("treatment",), named, self.is_for_mean_effects),)

    def roles(self) -> dict[str, object]:
        return {"treatment": self.treatment}


def prepare(
    data: TableLike,
    estimand: Estimand[Any],
    roles: Mapping[str, object],
    *,
    covariates: object = None,
    categorical: object = None,
    missing: str = "handle",
    smooth: bool = True,
    automatic_regressor: bool = False,
    absorbs: bool = False,
    event: Hashable = None,
) -> tuple[Study, Query]:
    """Validate and encode. `roles` maps the outcome, weight, cluster and fold to their columns."""
    study, estimand = study_for(
        data,
        estimand,
        roles,
        covariates=covariates,
        categorical=categorical,
        missing=missing,
        smooth=smooth,
        automatic_regressor=automatic_regressor,
        event=event,
    )
    study = replace(study, absorbs=absorbs)
    return study, estimand.bind(study)


def study_for(
    data: TableLike,
    estimand: Estimand[Any],
    roles: Mapping[str, object],
    *,
    covariates: object,
    categorical: object,
    missing: str,
    smooth: bool,
    automatic_regressor: bool,
    event: Hashable,
    optional_roles: tuple[str, ...] = (),
) -> tuple[Study, Estimand[Any]]:
    """The study, and the estimand that suits it once a long table has been reshaped."""
    if not isinstance(estimand, Estimand):
        raise DataError(f"Give an estimand such as ATE('treatment'), not {estimand!r}.")
    wide = estimand.reshaped(data, roles, covariates, event)
    if wide is not None:
        data, estimand, roles, covariates = wide.data, wide.estimand, wide.roles, wide.covariates
    wanted = {**estimand.roles(), **roles}
    if wanted.get("cluster") is None and estimand.default_cluster() is not None:
        wanted["cluster"] = estimand.default_cluster()
    may_be_missing = {*estimand.roles_that_may_be_missing(), *optional_roles}
    if missing == "handle" and estimand.keeps_missing_outcomes:
        may_be_missing |= {"outcome", "earlier outcome"}
    study = open_study(
        data,
        estimand.second_sample(),
        wanted,
        may_be_missing,
        labels_of_roles=estimand.role_labels(),
        covariates=covariates,
        categorical=categorical,
        missing=missing,
        smooth=smooth,
        automatic_regressor=automatic_regressor,
        event=event,
    )
    if wide is not None:
        study = replace(study, flow=replace(study.flow, counted="people"))
        study.notices.extend(wide.notices)
    return study, estimand
