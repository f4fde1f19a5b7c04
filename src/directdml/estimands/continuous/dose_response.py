"""The mean outcome if everyone had each dose."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from directdml.arrays.problem import Arm, Array, Bounds, Problem, Term
from directdml.arrays.rows import Rows
from directdml.arrays.splits import content_order
from directdml.errors import Caution, DataError, EstimationWarning, OverlapWarning, listing
from directdml.estimands.continuous.dose_smoothing import Smoother
from directdml.estimands.continuous.dose_splines import grid_doses
from directdml.estimands.continuous.marginal_effects import dose_spread
from directdml.estimands.grids import as_points, round_points
from directdml.inference.influence import Influence
from directdml.inference.scores import Scores
from directdml.models.dose import DoseModel
from directdml.results.dose_response import DoseResponseResult
from directdml.study.capabilities import Capabilities, Lacks
from directdml.study.estimand import UNCONFOUNDED, Answer, Description, OfTreatment, Query
from directdml.study.functional import LinearFunctional, constant
from directdml.study.stage import Fitted
from directdml.study.study import Study

STAGE = "dose"
MOST_DOSES = 1000
MOST_LISTED_VALUES = 20
"""By default, a dose with up to this many values is reported at each."""
HISTOGRAM_BARS = 60
PERMUTATIONS = 2
GOLDEN_RATIO = (5**0.5 - 1) / 2
UNSUPPORTED_SHARE = 0.25
"""The share of rows for which a dose may be all but impossible."""
FEWEST_NEAR = 5
"""The rows that a dose needs within a quarter of a standard deviation of it."""
METHOD = (
    "The curve regresses a doubly robust pseudo-outcome on a natural cubic spline in the dose "
    "(Kennedy, Ma, McHugh and Small, 2017). The spline is undersmoothed, and the confidence "
    "intervals allow for its distance from a richer one."
)


@dataclass(frozen=True)
class DoseResponse(OfTreatment[DoseResponseResult]):
    """The dose-response curve: the mean outcome if everyone had each dose.

    It is θ(d) = E[γ(d, Z)], where γ is the mean outcome given the dose and the covariates. Its
    Riesz representer is the ratio f(d)·f(z)/f(d, z): the weights that make the table look like
    one in which the doses were shuffled.

    Parameters
    ----------
    treatment : column
        The dose. It needs at least three values.
    at : float or list of float, optional
        Up to 1,000 doses at which to report the curve. By default they are round numbers that
        span the middle 90% of the doses, or every value of a dose that has at most 20.

    References
    ----------
    Kennedy, Ma, McHugh and Small (2017), "Non-parametric methods for doubly robust estimation of
    continuous treatment effects", Journal of the Royal Statistical Society, Series B.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> x, e, u = np.random.default_rng(0).normal(size=(3, 1000))
    >>> dose = 0.3 * x + e
    >>> table = pd.DataFrame({"x": x, "dose": dose, "y": 3 + 2 * dose + x + u})
    >>> linear = {"riesz": "linear", "regressor": "linear", "repeats": 1}
    >>> curve = dd.estimate(table, dd.DoseResponse("dose", at=[-1, 0, 1]), outcome="y", **linear)
    >>> curve.table()["estimate"].round().tolist()
    [1.0, 3.0, 5.0]
    """

    result_class = DoseResponseResult
    at: float | Iterable[float] | None = None
    has_weights = False

    def __post_init__(self) -> None:
        if self.at is None:
            return
        doses = as_points(self.at, "at")
        if len(doses) > MOST_DOSES:
            raise DataError(
                f"at has {len(doses):,} doses, and the limit is {MOST_DOSES:,}. The curve is "
                "smooth, so a few dozen are enough to draw it."
            )
        object.__setattr__(self, "at", doses)

    def bind(self, study: Study) -> Query:
        dose_spread(study)
        column = study.columns["treatment"]
        functional = LinearFunctional(arms=(Arm("all", 1.0),), treatment=column, dosed=True)
        base = study.stage(STAGE, functional)
        whole = base.rows.gather("DoseResponse")
        dose, n = whole.x[:, 0], len(whole)
        if not base.covariates and whole.observed.all():
            # There is nothing to adjust for, so the curve smooths the outcomes themselves.
            whole = replace(whole, arms=(Arm("all", 1.0, known=1.0),))
            base = replace(base, simple=True)
        shuffled = tuple(
            Term(constant(1 / PERMUTATIONS, n), whole.arm, dose=other, permuted=True)
            for other in _shuffled_doses(whole)
        )
        # These terms add nothing to the functional. They have γ evaluated at the grid's doses.
        grid = grid_doses(dose)
        on_grid = tuple(Term(constant(0.0, n), whole.arm, dose=constant(d, n)) for d in grid)
        at = _usual_doses(dose) if self.at is None else as_points(self.at, "at")
        curve = _Curve(
            replace(whole, terms=shuffled),
            grid,
            at,
            str(column),
            _unsupported(base.rows, at),
            base.bounds,
        )
        stage = base.on(replace(whole, terms=shuffled + on_grid))
        stage = replace(stage, alpha_problem=curve.rows)
        outcome = study.outcome_text(stage)
        description = Description(
            f"mean of {outcome}",
            f"mean of {outcome} if everyone had each dose of {column}",
            (
                *UNCONFOUNDED[:2],
                "Overlap: every kind of row could have had each dose.",
                "Smoothness: the curve has no jump between doses.",
            ),
            details={"at": at},
            null=None,
            curve=True,
            method=METHOD,
        )
        declares = Capabilities(
            Lacks("it is a curve of means, of which contrast() compares any two"),
            Lacks("a row has one dose, and so has no score for the mean at another"),
            Lacks("the mean at one dose has no Riesz representer of finite variance"),
            # α weights to the table's distribution of doses, and a subgroup has another.
            bind_subgroup=replace(self, at=at).bind,
        )
        return Query((stage,), description, curve.combine, ("one-step",), declares=declares)


def _order_by_dose(whole: Problem) -> Array:
    """Rows with one dose are told apart by their values, and then by their fold's and cluster's."""
    values = [whole.y]
    for labels in (whole.fold, whole.cluster):
        if labels is not None:
            group = np.unique(labels, return_inverse=True)[1]
            for column in (whole.y, *whole.x.T[:2]):
                values.append((np.bincount(group, column) / np.bincount(group))[group])
    order = content_order(replace(whole, y=np.array(values)))
    return order[np.argsort(whole.x[order, 0], kind="stable")]


def _shuffled_doses(whole: Problem) -> Array:
    """Other rows' doses, in proportion to their sampling weights: (permutations, rows).

    Rows are taken in order of their dose, and go round the doses' distribution in steps of the
    golden ratio. Those with like doses then get an even spread, whatever the table's order.
    """
    dose, n = whole.x[:, 0], len(whole)
    order = _order_by_dose(whole)
    cumulative = np.cumsum(whole.weight[order]) / whole.weight.sum()
    turns = np.argsort(np.argsort(np.arange(n) * GOLDEN_RATIO % 1))
    shuffled = np.empty((PERMUTATIONS, n))
    for k in range(PERMUTATIONS):
        levels = ((turns + k * n // PERMUTATIONS) % n + 0.5) / n
        shuffled[k, order] = dose[order][np.searchsorted(cumulative, levels - 1e-12)]
    return shuffled


def _usual_doses(dose: Array) -> tuple[float, ...]:
    values = np.unique(dose)
    if len(values) <= MOST_LISTED_VALUES:
        return tuple(values.tolist())
    low, high = np.quantile(dose, [0.05, 0.95])
    if low == high:
        low, high = values[0], values[-1]
    return round_points(low, high, at_least=12)


def _unsupported(rows: Rows, at: tuple[float, ...]) -> list[float]:
    """Doses that few rows with an outcome are near, or that many kinds of row never approach."""
    whole, model = rows.gather(), DoseModel.fit(rows.tuning_sample)
    dose, scaled = whole.x[whole.observed, 0], model.scale(whole.x[:, 0])
    expected = model.expected(whole.x)
    low, high = np.quantile(scaled - expected, [0.001, 0.999])
    slack, window = 1e-9 * scaled.std(), scaled.std() / 4
    unsupported = []
    for point, place in zip(at, model.scale(np.array(at)), strict=True):
        residuals = place - expected
        impossible = np.mean((residuals < low - slack) | (residuals > high + slack))
        near = np.sum(np.abs(scaled[whole.observed] - place) <= window)
        inside = dose.min() <= point <= dose.max()
        if impossible > UNSUPPORTED_SHARE or near < FEWEST_NEAR or not inside:
            unsupported.append(point)
    return unsupported


def _named(doses: list[float]) -> str:
    numbers = [int(dose) if dose.is_integer() else dose for dose in doses]
    return f"the {'dose' if len(doses) == 1 else 'doses'} {listing(numbers)}"


def _histogram(whole: Problem, at: tuple[float, ...]) -> dict[str, Array]:
    """The doses around those asked for. Each bar holds equally many values of a rounded dose."""
    dose = whole.x[:, 0]
    low, high = (at[0], at[-1]) if len(at) > 1 else np.quantile(dose, [0.002, 0.998])
    margin, resolution = 0.05 * (high - low), np.diff(np.unique(dose)).min()
    width = resolution * max(1, np.ceil((high - low + 2 * margin) / HISTOGRAM_BARS / resolution))
    start = dose.min() + resolution * (np.floor((low - margin - dose.min()) / resolution) - 0.5)
    edges = np.arange(start, high + margin + width, width)
    return {"edges": edges, "counts": np.histogram(dose, edges, weights=whole.weight)[0]}


@dataclass(frozen=True)
class _Curve:
    """`whole` has the terms that define α, and `bounds` are the values of a binary outcome."""

    whole: Problem
    grid: Array
    at: tuple[float, ...]
    name: str
    unsupported: list[float]
    bounds: Bounds

    def rows(self, fitted: Fitted) -> Problem:
        return self.whole

    def _within_bounds(self, curve: Influence) -> tuple[Influence, list[Caution]]:
        """The true curve is within them, so holding the estimate there only brings it nearer."""
        if self.bounds is None:
            return curve, []
        low, high = self.bounds
        excess = curve.estimate - np.clip(curve.estimate, low, high)
        if not excess.any():
            return curve, []
        caution = EstimationWarning(
            f"At {_named(np.array(self.at)[excess != 0].tolist())} of {self.name!r} the fitted "
            f"curve left the outcome's range, {low:g} to {high:g}, and was held at that limit. "
            "The standard errors are those of the curve as fitted.",
            code="curve-constrained",
        )
        held = np.where(excess == 0, curve.estimates, np.clip(curve.estimate, low, high))
        return replace(curve, estimates=held), [caution]

    def combine(self, scores: Scores) -> Answer:
        smoother = Smoother(scores, [each[STAGE] for each in scores.repeats()], self.grid)
        curve, spline = smoother.curve(np.array(self.at))
        curve, cautions = self._within_bounds(curve)
        if (bounds := scores.bounds[STAGE]) is not None:
            curve = curve.within(*bounds)
        if self.unsupported:
            cautions.append(
                OverlapWarning(
                    f"The data do not support {_named(self.unsupported)} of {self.name!r}: few "
                    "rows are near, or many kinds of row never are. The curve is extrapolated "
                    "there.",
                    code="dose-unsupported",
                )
            )
        notes = {
            "unsupported": self.unsupported,
            "histogram": _histogram(self.whole, self.at),
            "bounds": self.bounds,
        }
        return Answer(
            curve.labelled(self.at, self.name),
            notes=notes,
            facts=(("Curve", str(spline)),),
            cautions=tuple(cautions),
        )
