"""The linear model of v = g′(α), whose gradient is the covariate imbalance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from directdml.arrays.level_columns import LevelColumns
from directdml.arrays.problem import Schema
from directdml.arrays.rows import Rows
from directdml.errors import DataError, OverlapWarning, listing
from directdml.learners.riesz.base import Represent, RieszLearner
from directdml.learners.riesz.forest import ForestRiesz
from directdml.learners.riesz.level_intercepts import level_intercepts
from directdml.models.bases import BasisOption, basis_is_named, basis_is_smooth, fit_basis
from directdml.risk.continuation import Continuation
from directdml.risk.divergences.generators import DivergenceOption
from directdml.risk.fitting import LinearFit, check_penalty
from directdml.risk.links import LINKS
from directdml.risk.representer import Representer
from directdml.spelling import Placeholder, argument, call, option
from directdml.study.estimand import Estimand


@dataclass(frozen=True)
class _FromStart:
    """Continues a tuned fit on a training set, or else fits `afresh`.

    A training set may lack the few rows that made the shared penalty enough.
    """

    start: Continuation
    afresh: Represent

    def __call__(self, rows: Rows, seed: int) -> Representer:
        fitted = self.start.fit(rows)
        return self.afresh(rows, seed) if fitted is None else fitted.capped()


class LinearRiesz(RieszLearner):
    """A linear model of the Riesz representer, which balances its features.

    It minimises mean[g*(Φβ) − m(W, Φβ)] + λ·(l1_ratio·‖β‖₁ + (1 − l1_ratio)·‖β‖²/2).
    With no penalty, Φ is balanced exactly. With the lasso, each imbalance is at most λ standard
    deviations. With ridge it is −λβ. Intercepts are never penalised.

    Parameters
    ----------
    divergence : str or divergence, default "auto"
        "auto" is "tailored" where the sign of α is known, and "squared" elsewhere.
    basis : str, formula, transformer or callable, default "linear"
        "linear", "polynomial" (degree 2), "cubic", "splines", "forest", a `ForestRiesz`, a
        formula such as "age + I(age**2)", a scikit-learn transformer, or a function of the
        encoded array, whose first column is the treatment if that is continuous.
    penalty : float or "cv", default "cv"
        With "cv", λ is chosen for each arm by held-out risk: by approximate leave-one-out for a
        ridge, and otherwise by cross-validation. New rows then get at most
        ten times the largest training weight, and a warning says when that binds.
    l1_ratio : float, default 0
        0 for ridge, 1 for the lasso, and anything between for the elastic net.
    by_arm : bool, default True
        Whether each arm has its own slopes and is balanced to the target population. Shared
        slopes balance the arms against each other.
    link : {"logistic", "inverse-propensity"}, optional
        None models v. "logistic" and "inverse-propensity" model α = ±(floor + exp f) under the
        chosen divergence, with one f for both arms or one for each, whatever `by_arm` is.
    estimand : estimand, optional
        What α is for. It is needed only to call `fit` yourself.
    random_state : int, optional
        The seed. By default it is that of `estimate`, or 0 when the learner is fitted alone.

    Attributes
    ----------
    penalty_, coef_ : dict
        For each arm, λ and the slopes of the standardised `feature_names_`.

    References
    ----------
    Kato, M. "Direct Debiased Machine Learning via Bregman Divergence Minimization".

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [1, 1, 1, 0, 0, 0], "x": [1, 1, 0, 1, 0, 0]})
    >>> dd.LinearRiesz("kl", penalty=0, estimand=dd.ATE("d")).fit(table).predict(table).round(6)
    array([ 1.5,  1.5,  3. , -3. , -1.5, -1.5])
    """

    def __init__(
        self,
        divergence: DivergenceOption = "auto",
        *,
        basis: BasisOption = "linear",
        penalty: Literal["cv", "none"] | float | None = "cv",
        l1_ratio: float = 0,
        by_arm: bool = True,
        link: Literal["logistic", "inverse-propensity"] | None = None,
        estimand: Estimand | None = None,
        random_state: int | None = None,
    ) -> None:
        self.divergence = divergence
        self.basis = basis
        self.penalty = penalty
        self.l1_ratio = l1_ratio
        self.by_arm = by_arm
        self.link = link
        self.estimand = estimand
        self.random_state = random_state

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return basis_is_smooth(self.basis)

    @property
    def streams(self) -> bool:  # type: ignore[override]
        return self.link is None

    def reads_labels(self, schema: Schema) -> bool:
        return not (basis_is_named(self.basis) or isinstance(self.basis, ForestRiesz))

    def level_columns(self, rows: Rows) -> LevelColumns:
        """With no penalty, every level is balanced exactly, as any other feature is."""
        schema = rows.layout.schema
        if check_penalty(self.penalty) != 0 or self.reads_labels(schema):
            return super().level_columns(rows)
        is_plain = self.basis == "linear" and self.link is None and self.by_arm
        exact = level_intercepts(rows, self.generator_for(rows.layout)) if is_plain else None
        if exact is not None:
            return exact
        names = listing(schema.factors[factor].name for factor in schema.unabsorbed)
        cause = "Only the linear basis, with slopes for each arm and no link, can do that."
        if is_plain:
            cause = "No weights can do that, as happens when a level has no rows in some arm."
        caution = OverlapWarning(
            f"The levels of {names} are not each balanced exactly. {cause} The weights balance "
            "the levels' shares of each arm instead.",
            code="levels-not-balanced",
        )
        summaries = super().level_columns(rows)
        return replace(summaries, cautions=(*summaries.cautions, caution))

    def _model(self, rows: Rows, rng: np.random.Generator) -> LinearFit:
        generator = self.generator_for(rows.tuning_sample)
        if not (isinstance(self.l1_ratio, int | float) and 0 <= self.l1_ratio <= 1):
            raise DataError(f"l1_ratio must lie between 0 and 1, not {self.l1_ratio!r}.")
        by_arm = self.by_arm
        if self.link is not None:
            if self.link not in LINKS:
                raise DataError(
                    f"{argument('link')} must be None or one of {LINKS}, not {self.link!r}."
                )
            if not rows.layout.signed:
                raise DataError(
                    f"The link {self.link!r} needs the sign of the Riesz representer, which this "
                    f"estimand does not fix. Use {option('link', None)} with "
                    f"{call('Hyperbolic', Placeholder('c'))} or 'squared'."
                )
            rows = Rows.unsampled(rows.gather())
            by_arm = self.link != "logistic"
        spec = self.basis
        if isinstance(spec, str) and spec == "forest":
            spec = ForestRiesz(self.divergence, n_estimators=20, max_depth=3)
        if isinstance(spec, ForestRiesz):
            basis = spec.leaf_basis(rows.tuning_sample, rng)
        else:
            basis = fit_basis(spec, rows.tuning_sample, int(rng.integers(2**31)))
        return LinearFit(
            rows,
            basis,
            generator,
            by_arm=by_arm,
            l1_ratio=self.l1_ratio,
            linked=self.link is not None,
            exact_scales=bool(check_penalty(self.penalty)),
        )

    def learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        model = self._model(rows, rng)
        fitted = model.solve(model.choose(self.penalty, rng))
        return fitted.capped() if check_penalty(self.penalty) is None else fitted

    def for_folds(self, rows: Rows, seed: int, like: Represent | None = None) -> Represent:
        """The penalty involves no outcome, so it is chosen once, and each fold starts there.

        A forest's leaves are cut to fit the treatments, so each fold must grow its own.
        """
        is_forest = isinstance(self.basis, ForestRiesz) or self.basis == "forest"
        is_fixed = check_penalty(self.penalty) is not None or not rows.layout.learnt
        if is_fixed or is_forest or self.link is not None:
            return self.represent
        rng = self.rng(seed)
        model = self._model(rows, rng)
        choices = model.like(like.start) if isinstance(like, _FromStart) else None
        return _FromStart(model.continuation(choices or model.choose("cv", rng)), self.represent)
