"""The result of a `Regime`."""

from __future__ import annotations

from directdml.report import page, words
from directdml.results.result import Result
from directdml.results.result_set import ResultSet
from directdml.results.stored import NoSuchMemberError
from directdml.spelling import option
from directdml.storage.contents import Section


class PeriodRisks(ResultSet):
    """The risks of an event under a policy, by the end of each period."""

    @property
    def _effect_axis(self) -> str:
        return "Risk of the event by the period's end"


class RegimeResult(Result, estimand="Regime"):
    """The mean outcome under a policy, which `estimate` returns for a `Regime`.

    With `events`, the estimate is the risk by the last period, and `risks` has every period's.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> a1, a2 = rng.integers(0, 2, (2, 4000))
    >>> dead1 = rng.random(4000) < 0.2
    >>> dead2 = dead1 | (rng.random(4000) < 0.25)
    >>> table = pd.DataFrame({"a1": a1, "a2": a2, "dead1": dead1, "dead2": dead2})
    >>> regime = dd.Regime(["a1", "a2"], 1, events=["dead1", "dead2"])
    >>> result = dd.estimate(table, regime, outcome="dead2", repeats=1)
    >>> result.risks.table()["estimate"].round(1).tolist()
    [0.2, 0.4]
    """

    @property
    def risks(self) -> ResultSet:
        """The risk of the event by the end of each period, if the regime has `events`.

        Returns
        -------
        ResultSet
            The risks, labelled by period from 1, or by the `time` of a long table.
            `delta_method` compares two regimes' entries.
        """
        if not self._has("risks"):
            raise NoSuchMemberError(
                f"This Regime has no risks, because it was not given {option('events')}."
            )
        subject = f"risk of {self._question.details['event_text']} by each period under the policy"
        return self._derived(self._numbers("risks"), kind=PeriodRisks, subject=subject, null=None)

    def _own_facts(self) -> words.Facts:
        if not self._has("risks"):
            return []
        risks = self.risks
        return [(f"Risk by period {period}", words.brief(risks[period])) for period in risks]

    def _extra_plots(self) -> list[page.Plot]:
        if not self._has("risks"):
            return []
        caption = "The wider intervals hold for all periods at once."
        return [page.Plot("Risk by each period", caption, self.risks.plot)]

    def _sections(self) -> list[Section]:
        if not self._has("risks"):
            return []
        table = self.risks.table().drop(columns="p_value")
        return [Section("Risk by each period", words.estimate_rows(table))]
