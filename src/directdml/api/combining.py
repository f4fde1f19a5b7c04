"""From the fits of single columns to the fit of a ratio of two, or of several outcomes.

Either is an ordinary `Fit` whose query holds every column's stages, each under a prefix of its own.
Whatever can be asked of a fit, such as subgroups, then works on it too.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from directdml.analyses.arm_means import adding_up_to
from directdml.errors import DataError
from directdml.estimation.fit import Fit
from directdml.estimation.many_outcomes import every_stage, side_by_side
from directdml.inference.influence import Influence, combine
from directdml.inference.scores import Scores
from directdml.study.capabilities import Arms, Capabilities, Lacks
from directdml.study.estimand import Answer, Description, Query
from directdml.study.outcomes import Ratio, columns_in
from directdml.study.stage import Stage
from directdml.study.study import Study

Found = TypeVar("Found")
DENOMINATOR = "denominator: "
RATE_METHOD = (
    "A rate is the adjusted mean of {0.numerator} over that of {0.denominator}, and its standard "
    "error comes from the delta method (Deng, Knoblich and Lu, 2018)."
)
SEVERAL_METHOD = (
    "The {} outcomes were adjusted for the same covariates, and those that were missing in the "
    "same rows shared one set of weights."
)
STEP_DOWN_METHOD = (
    "The p-values were adjusted for multiplicity by the step-down method of Romano and Wolf (2005)."
)
OF_A_RATE = Lacks("its outcome here is a Ratio of two means, and no row has a score for a ratio")
ONE_AT_A_TIME = Lacks("it has several outcomes, each of which has a result of its own in `fits`")


def _renamed(prefix: str, stages: Sequence[Stage]) -> list[Stage]:
    """The first column's weights stand for all, and each column has had its own checks."""
    if not prefix:
        return list(stages)
    return [replace(stage, name=prefix + stage.name, counts_events=False) for stage in stages]


def _on_own_stages(
    prefix: str, query: Query, function: Callable[[Scores], Found], scores: Scores
) -> Found:
    """Give one column's function the scores of its stages, under the names that it knows."""
    names = [stage.name for stage in every_stage(query)]
    stages = {name: scores.stages[prefix + name] for name in names}
    bounds = {name: scores.bounds[prefix + name] for name in names}
    return function(replace(scores, stages=stages, bounds=bounds))


def _holding(queries: Mapping[str, Query], description: Description) -> Query:
    """A query on all the stages. The one with no prefix comes first, and has the weights."""
    first = queries[""]
    stages = [
        stage
        for prefix in sorted(queries, key=bool)
        for stage in _renamed(prefix, every_stage(queries[prefix]))
    ]
    methods = [m for m in first.methods if all(m in query.methods for query in queries.values())]
    return replace(
        first,
        stages=tuple(stages),
        description=description,
        methods=tuple(methods),
        weights_of=first.weights_of % len(first.stages),
        compares=tuple(stage.name for stage in first.compared),
        unadjusted_from=(),
    )


def _means_or_answer(query: Query, scores: Scores) -> Sequence[Influence]:
    """Each arm's mean, or the one mean that a question with no arms asks for."""
    arms = query.capabilities.arms
    return arms.means(scores) if isinstance(arms, Arms) else [query.answer(scores).numbers]


@dataclass(frozen=True)
class _Rates:
    ratio: Ratio
    numerator: Query
    denominator: Query

    def each(self, scores: Scores) -> list[Influence]:
        """Each arm's rate, or the one rate of a question that has no arms."""
        tops, bottoms = (
            _on_own_stages(prefix, query, partial(_means_or_answer, query), scores)
            for prefix, query in (("", self.numerator), (DENOMINATOR, self.denominator))
        )
        if not all((bottom.estimates > 0).all() for bottom in bottoms):
            raise DataError(
                f"The mean of {self.ratio.denominator!r} is not above zero in every arm, so "
                f"{self.ratio} has no value."
            )
        return [
            combine(np.divide, top, bottom).labelled(top.labels, *top.axis)
            for top, bottom in zip(tops, bottoms, strict=True)
        ]

    def answer(self, scores: Scores) -> Answer:
        rates = self.each(scores)
        if len(rates) == 1:
            return Answer(rates[0])
        effect = combine(np.subtract, *rates).labelled(rates[0].labels, *rates[0].axis)
        # The two arms' skews largely cancel, as they do in the effect on either column.
        degrees = [
            _on_own_stages(
                prefix, query, partial(_own_answer, query), scores
            ).numbers.degrees_of_freedom
            for prefix, query in (("", self.numerator), (DENOMINATOR, self.denominator))
        ]
        # A constant column has no error, and so no say.
        of_denominator = np.where(degrees[1] > 0, degrees[1], np.inf)
        return Answer(replace(effect, degrees_of_freedom=np.minimum(degrees[0], of_denominator)))


@dataclass(frozen=True, kw_only=True)
class _RatioFit(Fit):
    ratio: Ratio
    columns: tuple[Fit, Fit]

    def unadjusted(self) -> Fit:
        return ratio_of(self.ratio, *(fit.unadjusted() for fit in self.columns))


def _unit_facts(ratio: Ratio, study: Study) -> list[tuple[str, str]]:
    durations = [str(name) for name in columns_in(ratio) if study.head[name].dtype.kind == "m"]
    return [("Counted in days", ", ".join(durations))] if durations else []


def ratio_of(ratio: Ratio, numerator: Fit, denominator: Fit) -> Fit:
    """The fit of a ratio, from those of its two columns."""
    rates, described = (
        _Rates(ratio, numerator.query, denominator.query),
        numerator.query.description,
    )
    details = {"outcome": str(ratio), "event": None, **vars(ratio)}
    description = replace(
        described,
        details={**described.details, **details},
        facts=(*described.facts, *_unit_facts(ratio, numerator.study)),
        method=f"{described.method} {RATE_METHOD.format(ratio)}".strip(),
    )
    arms = numerator.query.capabilities.arms
    if isinstance(arms, Arms):
        arms = replace(arms, means=rates.each, are_chances=False, further_stages=(), noun="rate")
    query = replace(
        _holding({"": numerator.query, DENOMINATOR: denominator.query}, description),
        combine=rates.answer,
        declares=Capabilities(arms=arms, row_effects=OF_A_RATE, bias_scales=OF_A_RATE),
    )
    fit = side_by_side({"": numerator, DENOMINATOR: denominator}, numerator.study, query)
    return _RatioFit(**vars(fit), ratio=ratio, columns=(numerator, denominator))


def _own_answer(query: Query, scores: Scores) -> Answer:
    in_subgroup = query.capabilities.subgroup_answer
    return query.answer(scores) if scores.groups is None or not in_subgroup else in_subgroup(scores)


@dataclass(frozen=True)
class _Outcomes:
    """Each outcome's query by its prefix, in the order of the labels."""

    queries: Mapping[str, Query]
    labels: Sequence[Hashable]

    def joined(self, numbers: Sequence[Influence]) -> Influence:
        return Influence.join(numbers).labelled(self.labels, "outcome")

    def _each(self, scores: Scores) -> list[Influence]:
        return [
            _on_own_stages(prefix, query, partial(_own_answer, query), scores).numbers
            for prefix, query in self.queries.items()
        ]

    def means(self, scores: Scores) -> list[Influence]:
        """The treated and the control means, which differ by each outcome's own estimate."""
        pairs = []
        for effect, (prefix, query) in zip(self._each(scores), self.queries.items(), strict=True):
            means = _on_own_stages(prefix, query, partial(_means_or_answer, query), scores)
            pairs.append(adding_up_to(effect, list(means)))
        return [self.joined(arm) for arm in zip(*pairs, strict=True)]

    def answer(self, scores: Scores) -> Answer:
        return Answer(self.joined(self._each(scores)))


def fullest(fits: Iterable[Fit]) -> Fit:
    """The fit of the outcome that most rows have."""
    return max(fits, key=lambda fit: fit.study.n_rows - fit.study.n_missing_outcomes)


def outcomes_of(
    fits: Mapping[Hashable, Fit], study: Study, description: Description, method: str
) -> Fit:
    """The fit of several outcomes. Its weights are those of the outcome that most rows have."""
    main = fullest(fits.values())
    by_prefix = {
        "" if fit is main else f"outcome {k}: ": fit for k, fit in enumerate(fits.values(), 1)
    }
    outcomes = _Outcomes({prefix: fit.query for prefix, fit in by_prefix.items()}, list(fits))
    sentences = [description.method, SEVERAL_METHOD.format(len(fits)) if len(fits) > 1 else ""]
    if description.null is not None and len(fits) > 1:
        sentences.append(STEP_DOWN_METHOD)
    arms = main.query.capabilities.arms
    if isinstance(arms, Arms):
        each = [fit.query.capabilities.arms for fit in fits.values()]
        are_chances = all(isinstance(declared, Arms) and declared.are_chances for declared in each)
        arms = Arms(outcomes.means, arms.stage, arms.pairs, are_chances)
    query = replace(
        _holding(outcomes.queries, replace(description, method=" ".join(filter(None, sentences)))),
        combine=outcomes.answer,
        declares=Capabilities(arms=arms, row_effects=ONE_AT_A_TIME, bias_scales=ONE_AT_A_TIME),
    )
    fit = side_by_side({"": main, **by_prefix}, study, query)
    # Each outcome's own answer is known, and need not be worked out again.
    effects = [member.answer(method).numbers for member in fits.values()]
    fit._answers[method] = Answer(outcomes.joined(effects))
    return fit
