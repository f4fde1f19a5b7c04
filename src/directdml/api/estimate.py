"""One call from a table to a debiased estimate."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from directdml.core.runtime import workers
from directdml.diagnostics.checks import assumption_cautions, refuse_copies
from directdml.errors import Caution, DataError, EstimationWarning, issue
from directdml.estimands.study import Study, prepare
from directdml.estimation.fit import Average, Fit, Setup
from directdml.estimation.folds import Folds, automatic_repeats, draw_folds, given_folds
from directdml.estimation.plan import all_smooth, check_regressor, describe, riesz_learner
from directdml.estimation.scores import METHODS
from directdml.estimation.targeting import WEIGHTINGS, unequal_noise
from directdml.report.record import describe_fit, plain
from directdml.report.result import Result
from directdml.report.rowwise import Rowwise
from directdml.riesz.base import require_count
from directdml.tables.frames import is_dask


def _choice(value: Any, name: str, allowed: tuple[Any, ...]) -> None:
    if not isinstance(value, str | None) or value not in allowed:
        raise DataError(f"{name} must be one of {', '.join(map(repr, allowed))}; not {value!r}.")


def fixed_seed(random_state: Any) -> int:
    """A whole number that can be stored with the result, even if none was given."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**31))
    require_count(random_state, "random_state", 0)
    return int(random_state)


def _splits(study: Study, folds: Any, repeats: Any, rng: np.random.Generator) -> list[Folds]:
    given = study.recipe.folds
    if repeats != "auto":
        require_count(repeats, "repeats")
    if given is None and folds > 1:
        n = int(study.rows.sizes.sum())
        count = automatic_repeats(n) if repeats == "auto" else repeats
        return [draw_folds(study.rows, folds, rng) for _ in range(count)]
    if repeats not in ("auto", 1):
        raise DataError("Repeats need random splits. With given folds or folds=1, use repeats=1.")
    return [
        draw_folds(study.rows, 1, rng) if given is None else given_folds(study.rows, len(given))
    ]


def _bounds(study: Study, given: Any) -> tuple[float, float] | None:
    if given is None:
        return study.bounds
    if np.shape(given) != (2,) or not -np.inf < given[0] < given[1] < np.inf:
        raise DataError(f"outcome_bounds must be two finite numbers, low then high, not {given!r}.")
    low, high = float(given[0]), float(given[1])
    if n := study.rows.total(lambda p: np.sum(((p.y < low) | (p.y > high)) & (p.mass > 0))):
        raise DataError(
            f"The outcome {study.columns['outcome']!r} lies outside outcome_bounds in {n} rows."
        )
    return low, high


def _method_cautions(fit: Fit, method: str) -> list[Caution]:
    found: list[Caution] = []
    if fit.setup.weighting == "residual":
        found += unequal_noise(fit.average(fit.problem))
    if fit.setup.splits[0].count == 1 and not all_smooth(None, fit.setup.regressor, False):
        found.append(
            EstimationWarning(
                "With folds=1, a flexible regressor fits its own rows too well, and the standard "
                "error may be too small."
            )
        )
    if method == "weighting":
        (weighted, _), (debiased, error) = fit.answer(method), fit.answer("one-step")
        if abs(weighted - debiased) > error > 0:
            found.append(
                EstimationWarning(
                    "The weights do not balance the outcome regression: the one-step estimate is "
                    f"{debiased:.5g}. The standard error allows for the gap."
                )
            )
    return found


def estimate(
    data: Any,
    estimand: Any,
    *,
    outcome: Any,
    covariates: Any = None,
    riesz: Any = "auto",
    regressor: Any = "auto",
    method: str = "one-step",
    weighting: str | None = None,
    iterations: int = 0,
    folds: Any = 5,
    repeats: Any = "auto",
    cluster: Any = None,
    sample_weight: Any = None,
    missing: str = "handle",
    event: Any = None,
    outcome_bounds: tuple[float, float] | None = None,
    random_state: Any = 0,
    n_jobs: int | None = None,
) -> Result:
    """Estimate θ = E[m(W, γ)] from the score m(W, γ) + α·(Y − γ) − θ, with cross-fitting.

    Parameters
    ----------
    data
        A pandas, Polars, Arrow or Dask table, or a NumPy array with columns by position.
    estimand
        What is asked, such as `ATE("treated")`.
    outcome, covariates
        Columns. By default the covariates are all columns with no other role.
    riesz
        "auto", "linear", "kernel", "boosting", "forest", "neural", "matching", or a learner.
    regressor
        "auto", "linear", or a scikit-learn regressor or classifier, fitted within each arm.
    method
        "one-step", "tmle", "weighting" or "plug-in". `Result.compare` shows all four.
    weighting, iterations
        Neyman targeting: "residual" or "variance", and the rounds of the iterative procedure.
        Iterations alone imply "variance".
    folds
        A count (1 for no splitting), or one label per row, or the column that holds them.
    repeats
        The number of random splits. "auto" takes more for small tables.
    cluster, sample_weight
        Columns, or one value per row.
    missing
        "handle" imputes covariates and leaves out rows with no outcome or treatment, with a
        warning. "raise" refuses them.
    event
        The label of a binary outcome that counts as 1, if no convention decides it.
    outcome_bounds
        The range of a bounded outcome, which TMLE then respects.
    random_state, n_jobs
        The answer depends on the first alone. By default every core is used.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=4000)
    >>> d = rng.random(4000) < 1 / (1 + np.exp(-x))
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + rng.normal(size=4000)})
    >>> round(dd.estimate(table, dd.ATE("d"), outcome="y").estimate, 1)
    2.0
    """
    _choice(method, "method", METHODS)
    _choice(weighting, "weighting", (None, *WEIGHTINGS))
    require_count(iterations, "iterations", 0)
    check_regressor(regressor)
    counted = np.isscalar(folds) and not isinstance(folds, str)
    if counted or folds is None:
        require_count(folds, "folds")
    weighting = "variance" if iterations and weighting is None else weighting
    seed, learner = fixed_seed(random_state), riesz_learner(riesz, estimand)
    remote = is_dask(data) or is_dask(getattr(estimand, "target", None))
    flexible = not remote and not (counted and folds == 1)
    smooth = all_smooth(learner, regressor, flexible)
    roles = {"outcome": outcome, "cluster": cluster, "sampling weight": sample_weight}
    roles["fold"] = None if counted else folds

    with workers(n_jobs):
        study = prepare(
            data,
            estimand,
            roles,
            covariates=covariates,
            missing=missing,
            smooth=smooth,
            event=event,
        )
        rng, rows = np.random.default_rng(seed), study.rows
        splits, bounds = _splits(study, folds, repeats, rng), _bounds(study, outcome_bounds)
        refuse_copies(rows.pilot, study.columns["outcome"])
        flexible = flexible and splits[0].count > 1
        setup = Setup(
            learner, regressor, flexible, weighting, iterations, bounds, splits,
            int(rng.integers(2**31)),
        )  # fmt: skip
        fit = Fit.run(study, setup)
        value, error = fit.answer(method)
        rowwise = Rowwise(study, fit.parts, fit.average)
        adapts = all_smooth(learner, regressor, False)
        cautions = [
            *study.cautions,
            *(replace(rowwise, scorer=Average(fit.uncapped)) if fit.moved else rowwise).cautions(),
            *assumption_cautions(rows.pilot, rows.complete, study.bounds, adapts),
            *_method_cautions(fit, method),
            *fit.cautions,
        ]
    settings = {
        "riesz": describe(riesz),
        "regressor": describe(regressor),
        "riesz_used": describe(riesz if learner is not None else "auto" if flexible else "linear"),
        "regressor_used": describe(
            regressor if flexible or hasattr(regressor, "fit") else "linear"
        ),
        "method": method,
        "weighting": weighting,
        "iterations": iterations,
        "folds": splits[0].count,
        "fold_labels": study.columns.get("fold"),
        "repeats": len(splits),
        "cluster": study.columns.get("cluster"),
        "sample_weight": study.columns.get("sampling weight"),
        "missing": missing,
        "outcome_bounds": outcome_bounds,
        "random_state": seed,
    }
    answer = {"estimate": value, "std_error": error, "n": rowwise.n, "warnings": issue(cautions)}
    answer["effective_sample_size"] = rowwise.sizes
    return Result(plain(answer) | describe_fit(fit, settings), fit, rowwise)
