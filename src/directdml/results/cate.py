"""What `Result.cate` returns."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd

from directdml.analyses.effect_function import EffectFunction
from directdml.analyses.effect_scores import Effect, effects_of, small_level_cautions
from directdml.analyses.features import Features, encode, new_rows
from directdml.analyses.ranking import Ranking, RateKind
from directdml.analyses.support import fewest_by_level, support_cautions
from directdml.arrays.problem import Array
from directdml.compute.runtime import workers
from directdml.diagnostics.checks import interval_cautions
from directdml.errors import DataError, inert, issue, listing, require_choice
from directdml.estimation.fit import Fit
from directdml.inference.estimate import Estimate, estimate_from, estimate_of
from directdml.report import effect_plots, sections, words
from directdml.spelling import call
from directdml.storage.contents import Section
from directdml.tables.encoding import Category
from directdml.tables.frames import TableLike
from directdml.tables.labels import Levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS: tuple[RateKind, ...] = get_args(RateKind)


def _without_rows(estimate: Estimate) -> Estimate:
    """An estimate without its influence values, from which the outcomes could be recovered."""
    return estimate if estimate._influence is None else estimate_from(estimate._influence)


class _ArmEffect:
    """One arm's effect function and its held-out figures. Pickling leaves the rows behind."""

    def __init__(self, effect: Effect, features: Features) -> None:
        function = EffectFunction.learn(effect, features)
        ranking = Ranking.of(effect, function.held_out, function.folds)
        groups, fewest = ranking.groups()
        self._features, self._function, self._ranking = features, function, ranking
        self.model, self.shares, self.average = function.model, function.shares, effect.estimate
        self.groups, self.calibration = groups.summarise(), estimate_of(ranking.calibration())
        self.rates = {kind: estimate_of(ranking.rate(kind)) for kind in KINDS}
        whose = "CATE" if effect.arm is None else f"{effect.arm} CATE"
        self.cautions = interval_cautions(groups.labelled(groups.labels, f"{whose} group"))
        self.cautions += support_cautions(f"The {whose} groups {{}}", groups.labels, fewest)
        for codec in features.encoder.codecs:
            if isinstance(codec, Category) and not codec.has_many_levels:
                rows = fewest_by_level(features.frame[codec.column], effect.rows)
                subject, empty = (
                    f"For the {whose}, the levels {{}} of {codec.column!r}",
                    rows[rows == 0],
                )
                self.cautions += support_cautions(
                    subject, empty.index.tolist(), empty.to_numpy(), "so they are extrapolated"
                )

    @cached_property
    def importance(self) -> Array:
        return self._function.importance(self._features, self._ranking.effect.fit.seed)

    @cached_property
    def curves(self) -> dict[RateKind, pd.DataFrame]:
        return {kind: self._ranking.curve(kind) for kind in KINDS}

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return state | {
            "importance": self.importance,
            "curves": self.curves,
            "calibration": _without_rows(self.calibration),
            "rates": {kind: _without_rows(rate) for kind, rate in self.rates.items()},
        }


class CATE:
    """The conditional average treatment effect: the effect as a function of some columns.

    `Result.cate` learns one. With no clear signal it is the average effect. Every figure that
    judges it comes from held-out rows. For `MultiArm` it holds a function for each arm, and
    ``cate[arm]`` is that arm's own `CATE`.

    A pickled `CATE` holds no outcomes, and its size is bounded however many rows there were. It
    holds the fitted models, each column's mean or labels, and the figures below. A kernel model
    keeps the covariates of a few hundred rows at most, as its centres.

    Attributes
    ----------
    columns : list
        What the effect may vary with.
    warnings : list of str
        The cautions.

    References
    ----------
    Nie and Wager (2021). Quasi-oracle estimation of heterogeneous treatment effects.
    Biometrika 108.

    Yadlowsky, Fleming, Shah, Brunskill and Wager (2021). Evaluating treatment prioritization rules
    via rank-weighted average treatment effects. arXiv:2111.07966.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["a", "b"])
    >>> table["d"] = rng.integers(0, 2, 1000)
    >>> table["y"] = table.d * table.b + table.a + 0.3 * rng.normal(size=1000)
    >>> result = dd.estimate(table, dd.ATE("d"), outcome="y", riesz="linear", regressor="linear")
    >>> cate = result.cate()
    >>> cate.predict(pd.DataFrame({"a": [0, 0], "b": [-1, 1]})).round().tolist()
    [-1.0, 1.0]
    >>> cate.importance().index[0], cate.rate().p_value < 0.001
    ('b', True)
    """

    def __init__(self, fit: Fit, columns: Iterable[object] | None) -> None:
        effects, features = effects_of(fit, "A CATE"), Features.of(fit, columns)
        if (features.x == features.x[0]).all():
            raise DataError(f"The columns {listing(features.columns)} do not vary. Name others.")
        self._arms = {effect.arm: _ArmEffect(effect, features) for effect in effects}
        self._by_arm = effects[0].arm is not None
        self._encoder, self._n_jobs = features.encoder, fit.n_jobs
        self._outcome = fit.study.outcome_text(fit.stage)
        self._treatment = fit.stage.functional.treatment
        self._all_arms = list(self._arms)
        self.columns: list[Hashable] = features.columns
        of_arms = [caution for arm in self._arms.values() for caution in arm.cautions]
        pulled = small_level_cautions(fit, features.x)
        self.warnings: list[str] = issue([*features.cautions, *pulled, *of_arms])

    def __getitem__(self, arm: Hashable) -> CATE:
        if not self._by_arm:
            raise DataError(
                f"This CATE is of one treatment. Only {call('MultiArm')} has one for each arm."
            )
        place = Levels.of_arms(self._arms).find(arm, self._treatment, "arm")
        label, of_arm = list(self._arms)[place], copy(self)
        of_arm._arms, of_arm._by_arm = {label: self._arms[label]}, False
        return of_arm

    def _only(self, member: str) -> _ArmEffect:
        first, *others = self._arms
        if others:
            raise DataError(
                f"Each arm has its own {member}. Choose one of {listing(self._arms, 20)}, as in "
                f"cate[{first!r}].{member}."
            )
        return self._arms[first]

    @property
    def calibration(self) -> Estimate:
        """The slope of the rows' scores on their held-out predictions, before shrinkage.

        Returns
        -------
        Estimate
            It is 1 if the predictions are calibrated and 0 if they hold no signal, so its p-value
            tests for heterogeneity.
        """
        return self._only("calibration").calibration

    @property
    def shares(self) -> pd.Series:
        """Each candidate model's share of the prediction.

        Returns
        -------
        pandas.Series
            The shares, by the candidates' names. The rest goes to the average effect.
        """
        return self._only("shares").shares

    def predict(self, table: TableLike) -> Array | pd.DataFrame:
        """Predict the effect at each row of a table.

        Parameters
        ----------
        table : table
            Rows with the `columns`. A label that the fit never saw is treated as a missing value
            is, and a caution counts such rows.

        Returns
        -------
        numpy.ndarray or pandas.DataFrame
            The effects. For `MultiArm` it is a frame, with a column for each arm but the control.
        """
        frame = new_rows(table, self.columns, self.columns)
        with workers(self._n_jobs):
            x = encode(self._encoder, frame)
            effects = {label: arm.model(x) for label, arm in self._arms.items()}
        if self._by_arm:
            # An arm of a factorial trial is a tuple, which is one label and not several levels.
            arms = pd.Index(list(effects), name=self._treatment, tupleize_cols=False)
            return pd.DataFrame(np.column_stack(list(effects.values())), frame.index, arms)
        return next(iter(effects.values()))

    def groups(self, level: float = 0.95) -> pd.DataFrame:
        """Estimate the effect in each fifth of the population, by held-out prediction.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            A row for each group, from the lowest predictions up, and for `MultiArm` for each arm.
            Tied rows that straddle two groups count in part in each.
        """
        tables = {label: arm.groups.table(level) for label, arm in self._arms.items()}
        if self._by_arm:
            index = [(arm, group) for arm, table in tables.items() for group in table.index]
            names = [self._treatment, "group"]
            return pd.concat(tables.values()).set_axis(
                pd.MultiIndex.from_tuples(index, names=names)
            )
        return next(iter(tables.values()))

    def importance(self) -> pd.Series:
        """Measure how much the predicted effect owes to each column.

        Returns
        -------
        pandas.Series
            The rise in the held-out squared error when a column is permuted, largest first, and
            for `MultiArm` summed over the arms. It is zero throughout if the CATE is constant.
            Columns that are correlated share the credit.
        """
        with workers(self._n_jobs):
            rises = sum(arm.importance for arm in self._arms.values())
        index = pd.Index(self.columns, name="column", tupleize_cols=False)
        return pd.Series(rises, index, name="importance").sort_values(
            ascending=False, kind="stable"
        )

    def rate(self, kind: RateKind = "autoc") -> Estimate:
        """Estimate the rank-weighted average treatment effect of the held-out ranking.

        It is zero if those ranked higher gain no more from the treatment than the rest.

        Parameters
        ----------
        kind : {"autoc", "qini"}, default "autoc"
            The area under the targeting operator characteristic stresses the top of the ranking.
            The Qini coefficient weighs both ends alike.

        Returns
        -------
        Estimate
            The area under the curve of that kind in `plot_uplift`, in the outcome's units.
        """
        require_choice(kind, "kind", KINDS)
        return self._only("rate()").rates[kind]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the effect in each of the `groups`, beside the average.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        tables = {label: arm.groups.table() for label, arm in self._arms.items()}
        averages = {label: arm.average for label, arm in self._arms.items()}
        return effect_plots.groups(tables, averages, self._all_arms, self._outcome, ax)

    def plot_uplift(self, ax: Axes | None = None, *, kind: RateKind = "qini") -> Axes:
        """Draw what treating the top of the held-out ranking gains over treating at random.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        kind : {"qini", "autoc"}, default "qini"
            The gain per row of the population, or per row that is treated.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        require_choice(kind, "kind", KINDS)
        with workers(self._n_jobs):
            curves = {label: arm.curves[kind] for label, arm in self._arms.items()}
        return effect_plots.uplift(curves, kind == "autoc", self._all_arms, self._outcome, ax)

    def _findings(self) -> list[tuple[str, words.Facts]]:
        """For each arm, a sentence and the figures that support it."""
        names, findings = words.listed([str(column) for column in self.columns]), []
        for label, arm in self._arms.items():
            subject = "The effect" if label is None else f"The effect of {label}"
            verb, some = "shows no sign of varying with", ""
            if arm.shares.any():
                verb = "varies with" if arm.calibration.p_value < 0.05 else "may vary with"
                some = "some of " if len(self.columns) > 1 else ""
            figures = [
                ("calibration slope", words.brief(arm.calibration)),
                ("AUTOC", words.brief(arm.rates["autoc"])),
                ("Qini coefficient", words.brief(arm.rates["qini"])),
            ]
            findings.append((f"{subject} {verb} {some}{names}.", figures))
        return findings

    def describe(self) -> str:
        """Say whether the effect varies, and how well the held-out rows are ranked.

        Returns
        -------
        str
            A short paragraph.
        """
        sentences = []
        for sentence, figures in self._findings():
            sentences += [sentence, *(f"The held-out {name} is {text}." for name, text in figures)]
        return " ".join(sentences)

    def _section(self, title: str) -> Section:
        """Its place in the report of the result that it came from."""
        return Section(
            title,
            words.estimate_rows(self.groups()),
            self.describe(),
            table=self.groups(),
            plots=sections.cate_plots(self.plot, self.plot_uplift),
            facts=[sections.importance_fact(self.importance())],
            cautions=self.warnings,
        )

    def __repr__(self) -> str:
        lines = []
        for sentence, figures in self._findings():
            lines += [sentence, *(f"  Held-out {name:<18} {text}" for name, text in figures), ""]
        lines += words.aligned(words.estimate_rows(self.groups()))
        lines += [f"Caution: {caution}" for caution in self.warnings]
        return "\n".join(map(inert, lines))
