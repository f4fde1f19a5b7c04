"""Differences between the quantiles of two potential outcomes."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.errors import DataError, listing
from directdml.estimands.discrete.arms import Contrast
from directdml.estimands.grids import as_points
from directdml.inference.influence import Influence
from directdml.inference.intervals import quantile
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores
from directdml.results.quantiles import QuantileEffectResult
from directdml.study.capabilities import Arms, Capabilities, Lacks
from directdml.study.estimand import Answer, Description, OfTreatment, Query
from directdml.study.stage import Fitted
from directdml.study.study import Study

Caveats = tuple[frozenset[str], ...]

STAGE = "quantiles"
MOST_QUANTILES = 500
FEW_BEYOND = 5
"""Effective rows that an arm should have on each side of a quantile."""
METHOD = (
    "Each arm's quantile is where its debiased distribution function crosses the level, with the "
    "regression fitted at a first estimate of that quantile (Kallus, Mao and Uehara, 2024). "
    "Standard errors come from inverting the confidence interval for the distribution function, "
    "and need no density estimate."
)


@dataclass(frozen=True)
class QuantileEffect(OfTreatment[QuantileEffectResult]):
    """The outcome's quantiles if everyone were treated, less its quantiles if nobody were.

    It compares two distributions, and is not the quantile of people's own effects. If many rows
    share one outcome, such as zero earnings, a quantile that falls among them is known exactly.
    Near the end of those rows it could jump to the next value, so the confidence interval
    includes that jump.

    Parameters
    ----------
    treatment : column
        The column that holds the arms.
    q : float or list of float, default (0.25, 0.5, 0.75)
        Up to 500 levels, each strictly between 0 and 1.
    treated, control : label, optional
        The two arms to compare, if the labels do not make that plain.

    References
    ----------
    Kallus, Mao and Uehara (2024), "Localized debiased machine learning: efficient inference on
    quantile treatment effects and beyond", Journal of Machine Learning Research.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> x, e, u = np.random.default_rng(0).normal(size=(3, 2000))
    >>> d = x + 2 * e > 0
    >>> table = pd.DataFrame({"x": x, "d": d, "y": x + u + 2 * d})
    >>> linear = {"riesz": "linear", "regressor": "linear", "repeats": 1}
    >>> result = dd.estimate(table, dd.QuantileEffect("d"), outcome="y", **linear)
    >>> round(result[0.5].estimate)
    2
    """

    result_class = QuantileEffectResult
    q: float | Iterable[float] = (0.25, 0.5, 0.75)
    _: KW_ONLY
    treated: Hashable = None
    control: Hashable = None

    has_weights = False

    def __post_init__(self) -> None:
        levels = as_points(self.q, "q")
        if len(levels) > MOST_QUANTILES:
            raise DataError(
                f"q has {len(levels):,} levels, and the limit is {MOST_QUANTILES}. Each needs a "
                "regression of its own, so ask for fewer."
            )
        if outside := [level for level in levels if not 0 < level < 1]:
            raise DataError(f"Each q must lie strictly between 0 and 1, not {listing(outside)}.")
        object.__setattr__(self, "q", levels)

    def bind(self, study: Study) -> Query:
        contrast = Contrast.read(study, self.treated, self.control)
        base = study.stage(STAGE, contrast)
        whole, levels = base.rows.gather("QuantileEffect"), as_points(self.q, "q")
        outcome = study.outcome_text(base)
        quantiles = _Quantiles(whole, contrast, levels, outcome)
        # The stage has an outcome for each level, which is known only once α has been fitted.
        placeholder = quantiles.as_outcomes(np.broadcast_to(whole.y, (len(levels), len(whole))))
        stage = replace(
            base.on(replace(whole, y=placeholder)),
            bounds=(0.0, 1.0),
            outcome=quantiles.below_first_estimates,
            counts_events=False,
        )
        description = Description(
            "quantile effect",
            f"effect of {contrast} on the quantiles of {outcome}",
            details={**contrast.details, "q": levels},
            method=METHOD,
        )
        pair = contrast.treated, contrast.control
        declares = Capabilities(
            Arms(quantiles.of_arms, STAGE, (pair,), noun="quantile", are_means=False),
            Lacks("a difference of quantiles is not an average of the rows' effects"),
            Lacks("the bound is for a mean, and a quantile is not one"),
        )
        return Query(
            (stage,),
            description,
            quantiles.combine,
            ("one-step",),
            also_caused=(("outcome", whole),),
            declares=declares,
        )


@dataclass(frozen=True)
class _Distribution:
    """One arm's distinct outcomes, the rows at each, and their running sum of weights.

    The debiased distribution function is that sum plus an offset, which differs between levels.
    """

    values: Array
    ties: Array
    cumulative: Array

    @staticmethod
    def of(y: Array, weights: Array) -> _Distribution:
        rows = weights != 0
        values, place, ties = np.unique(y[rows], return_inverse=True, return_counts=True)
        cumulative = np.cumsum(np.bincount(place, weights[rows]))
        return _Distribution(values, ties, np.maximum.accumulate(cumulative))

    def place(self, heights: Array) -> Array:
        """The first of the values at which the sum reaches each height."""
        return np.minimum(np.searchsorted(self.cumulative, heights - 1e-12), len(self.values) - 1)

    def quantiles(self, heights: Array) -> Array:
        return np.asarray(self.values[self.place(heights)])

    def nearest_cuts(self, heights: Array, levels: Array) -> Array:
        """The values at which a sampling error in the distribution could move each quantile.

        That is the quantile itself, unless it has only just reached a point mass.
        """
        place, n = self.place(heights), self.ties.sum()
        before = np.maximum(place - 1, 0)
        is_point_mass = self.ties[place] > np.maximum(1, np.sqrt(n * levels * (1 - levels)))
        just_reached = heights - self.cumulative[before] < self.cumulative[place] - heights
        return np.asarray(self.values[np.where(is_point_mass & just_reached, before, place)])

    def rises(self, heights: Array, margins: Array) -> tuple[Array, Array]:
        """How far each quantile moves within a margin of error, and which are at a point mass.

        At a point mass the quantile may be free to jump one way only, and that counts in full.
        """
        places = np.array([self.place(heights + side * margins) for side in (-1, 0, 1)])
        low, middle, high = self.values[places]
        at_point_mass = self.ties[places].max(axis=0) > np.maximum(1, margins * self.ties.sum())
        # The interval must hold the next value in spite of rounding.
        jumps = np.maximum(middle - low, high - middle) * (1 + 1e-7)
        return np.where(at_point_mass, jumps, (high - low) / 2), at_point_mass


@dataclass(frozen=True)
class _Quantiles:
    """An arm's quantile solves F(y) = q, where F(y) is its debiased mean of 1[Y ≤ y]."""

    whole: Problem
    contrast: Contrast
    levels: tuple[float, ...]
    outcome: str

    def as_outcomes(self, values: Array) -> Array:
        """Values for each level and row as a stage's outcomes. One level is a plain stage."""
        return values if len(self.levels) > 1 else values[0]

    def below_first_estimates(self, fitted: Fitted) -> Array:
        """Whether each row lies at or below its arm's weighted quantiles."""
        whole, alpha = self.whole, fitted.alpha(STAGE)[0]
        below = np.zeros((len(self.levels), len(whole)))
        for arm in whole.active:
            in_arm = (whole.arm == arm) & whole.observed
            weights = np.where(in_arm, whole.weight * whole.arms[arm].sign * alpha, 0.0)
            distribution = _Distribution.of(whole.y, weights / weights.sum())
            below[:, in_arm] = (
                whole.y[in_arm] <= distribution.quantiles(np.array(self.levels))[:, None]
            )
        return self.as_outcomes(below)

    def _of_arm(self, scores: Scores, role: str, arm: int) -> Influence:
        whole, levels = self.whole, np.array(self.levels)
        weight = whole.weight * scores.in_subgroup(whole)
        share = weight / weight.sum()
        repeats = [each[STAGE].one_arm(arm) for each in scores.repeats()]
        solved, rows = [], []
        for predictions in repeats:
            offsets = (predictions.plug_in - predictions.weights * predictions.gamma[0]) @ share
            distribution = _Distribution.of(whole.y, share * predictions.weights)
            heights = levels - offsets
            solved.append((distribution, heights))
            below = 1.0 * (whole.y <= distribution.nearest_cuts(heights, levels)[:, None])
            problem = replace(predictions.problem, y=self.as_outcomes(below))
            rows.append(RowScores.of(replace(predictions, problem=problem)))
        chances = scores.average(rows).by_mean()
        margins = np.nan_to_num(quantile(0.975, chances.degrees_of_freedom) * chances.std_error)
        rises, tied = zip(*(each.rises(heights, margins) for each, heights in solved), strict=True)
        at_point_mass = np.any(tied, axis=0)
        rise = np.where(at_point_mass, np.max(rises, axis=0), np.mean(rises, axis=0))
        slopes = np.divide(rise, margins, out=np.zeros_like(rise), where=margins > 0)
        # The repeats' spread is already in the margins, so they are given one estimate.
        estimate = np.median([each.quantiles(heights) for each, heights in solved], axis=0)
        numbers = chances.moved(np.tile(estimate, (len(repeats), 1)), np.diag(-slopes))
        weights = weight * repeats[0].weights
        beyond = np.minimum(levels, 1 - levels) * weights.sum() ** 2 / (weights @ weights)
        return replace(
            numbers.labelled(self.levels, "q"),
            counts=chances.counts,
            degrees_of_freedom=chances.degrees_of_freedom,
            caveats=self._caveats(role, slopes == 0, at_point_mass, beyond < FEW_BEYOND),
        )

    def _caveats(self, role: str, exact: Array, tied: Array, sparse: Array) -> Caveats:
        """For each level, why its standard error is zero, or may be too small."""
        reasons = {
            f"The {role} arm's quantile lies well inside a point mass, where many rows share one "
            f"value of {self.outcome!r}. It is known exactly, and its standard error is zero.": (
                exact & tied
            ),
            f"The {role} arm's quantile rests on a single row, at the end of its outcomes or with "
            "a large weight. Its standard error of zero means that the data cannot measure it.": (
                exact & ~tied
            ),
            f"Under {FEW_BEYOND} effective rows of an arm lie beyond the quantile, so the "
            "confidence interval may not hold.": sparse,
        }
        return tuple(
            frozenset(reason for reason, applies in reasons.items() if applies[k])
            for k in range(len(self.levels))
        )

    def of_arms(self, scores: Scores) -> list[Influence]:
        arms = {"treated": self.contrast.treated, "control": self.contrast.control}
        return [self._of_arm(scores, role, arm) for role, arm in arms.items()]

    def combine(self, scores: Scores) -> Answer:
        quantiles = dict(zip(("treated", "control"), self.of_arms(scores), strict=True))
        identity = np.eye(len(self.levels))
        both = Influence.join(list(quantiles.values()))
        effects = both.linear(np.hstack([identity, -identity])).labelled(self.levels, "q")
        return Answer(effects, parts={"quantiles": quantiles})
