"""What `Result.policy` returns."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Literal, Self

import numpy as np
import pandas as pd

from directdml.analyses.effect_scores import SeveralArms, effects_of_arms
from directdml.analyses.features import Features, new_rows
from directdml.analyses.policy_learning import Cost as Cost
from directdml.analyses.policy_learning import learn_policy
from directdml.analyses.policy_rules import Rule
from directdml.arrays.problem import Array
from directdml.errors import DataError, inert, issue, require_choice, require_count
from directdml.estimation.fit import Fit
from directdml.files.writing import write_atomically
from directdml.inference.estimate import Estimate, estimate_of
from directdml.report import words
from directdml.spelling import argument, option
from directdml.storage.numbers import load_estimate, store_estimate
from directdml.storage.sources import read_json
from directdml.storage.values import Record, plain
from directdml.tables.frames import TableLike

Goal = Literal["max", "min"]
FORMAT_VERSION = 1


def _read(source: str | Path | Mapping[str, object]) -> Record:
    """A stored policy from a dict, JSON text or a path, checked to be of a known format."""
    record = read_json(source, "policy")
    if not isinstance(record, Mapping) or record.get("kind") != "Policy":
        raise DataError("This is not a stored policy. Policy.to_json writes one.")
    if record.get("format_version") != FORMAT_VERSION:
        raise DataError(
            f"This policy has format {record.get('format_version')!r}, and this directdml reads "
            f"format {FORMAT_VERSION}. Upgrade directdml."
        )
    return dict(plain(record))


def _cost_text(cost: object) -> str:
    if isinstance(cost, dict):
        return ", ".join(f"{_cost_text(of_arm)} for {arm}" for arm, of_arm in cost.items())
    return f"{cost:g}" if isinstance(cost, int | float) else f"the column {cost}"


def _gain_text(gain: Estimate) -> str:
    if gain.estimate == 0 and gain.std_error == 0:
        return "0 exactly, because the held-out rules do just the same"
    return words.brief(gain)


class Policy:
    """A tree of rules for whom to treat, or for which arm to give. It prints as those rules.

    `Result.policy` and `MultiArmResult.policy` learn one, and `Policy.from_json` loads one. Its
    stored and pickled forms hold the rules, the labels of the categories that they read, the rows
    counted under each rule and the figures below. They hold no rows and no outcomes.

    Attributes
    ----------
    value : Estimate
        The mean gain over treating nobody, net of the cost. With ``goal="min"`` a gain is a fall
        in the outcome. Each row is treated as a tree grown on the other folds says, so a rule that
        only fits noise has no value.
    gain_over_treating_all : Estimate
        The same gain, over treating everybody. With several arms, that means giving everybody the
        one arm, other than the control, that does best on the other folds.
    share_treated : float
        The share of the population that the rules treat, with any arm but the control.
    columns : list
        The columns that the rules read.
    goal, cost, budget
        As they were given.
    warnings : list of str
        The cautions.

    References
    ----------
    Athey and Wager (2021). Policy learning with observational data. Econometrica 89.

    Zhou, Athey and Wager (2023). Offline multi-action policy learning. Operations Research 71.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame({"age": rng.integers(20, 40, 2000), "d": rng.integers(0, 2, 2000)})
    >>> table["y"] = table.d * np.where(table.age > 30, 2, -2) + rng.normal(size=2000)
    >>> result = dd.estimate(table, dd.ATE("d"), outcome="y", riesz="linear", regressor="linear")
    >>> stored = result.policy(depth=1).to_json()
    >>> dd.Policy.from_json(stored).predict(pd.DataFrame({"age": [25, 35]})).tolist()
    [0, 1]
    """

    value: Estimate
    gain_over_treating_all: Estimate
    share_treated: float
    columns: list[Hashable]
    goal: Goal
    cost: Cost
    budget: float | None
    warnings: list[str]

    def __init__(
        self,
        fit: Fit,
        columns: Iterable[object] | None,
        depth: int,
        cost: Cost,
        goal: Goal = "max",
        budget: float | None = None,
    ) -> None:
        require_count(depth, "depth")
        require_choice(goal, "goal", ("max", "min"))
        if budget is not None and not (isinstance(budget, Real) and 0 <= float(budget) <= 1):
            raise DataError(
                f"{argument('budget')} must be a share between 0 and 1, such as 0.2, not "
                f"{budget!r}."
            )
        effects, functional = effects_of_arms(fit), fit.stage.functional
        features = Features.of(fit, columns)
        sign = 1.0 if goal == "max" else -1.0
        learnt = learn_policy(effects, features, depth, cost, sign, budget)
        value, over_all = estimate_of(learnt.value), estimate_of(learnt.gain_over_treating_all)
        arms = list(functional.arm_codes) if isinstance(functional, SeveralArms) else [0, 1]
        record = {
            "kind": "Policy",
            "format_version": FORMAT_VERSION,
            "outcome": fit.study.outcome_text(fit.stage),
            "treatment": functional.treatment,
            "treated": fit.query.description.details.get("treated"),
            "goal": goal,
            "cost": cost,
            "budget": budget,
            "arms": arms,
            "gives_labels": isinstance(functional, SeveralArms),
            "candidate_columns": features.columns,
            "rules": learnt.rules.to_dict(arms),
            "shares": learnt.shares,
            "value": store_estimate(value),
            "gain_over_treating_all": store_estimate(over_all),
            "warnings": issue(learnt.cautions),
        }
        self._load(plain(record))
        self._arms: list[Hashable] = list(arms)
        # While the fit is at hand, these keep their influence values for `delta_method`.
        self.value, self.gain_over_treating_all = value, over_all

    def _load(self, record: Record) -> None:
        self._record = record
        # JSON has no tuples, so a pair such as (0, 1) was stored as a list.
        self._arms = [tuple(arm) if isinstance(arm, list) else arm for arm in record["arms"]]
        self._rules = Rule.from_dict(record["rules"], record["arms"])
        self.columns, self._candidates = self._rules.columns, list(record["candidate_columns"])
        self._label_columns = self._rules.label_columns
        self.value = load_estimate(record["value"])
        self.gain_over_treating_all = load_estimate(record["gain_over_treating_all"])
        self.share_treated = float(sum(record["shares"][1:]))
        self.goal, self.cost, self.budget = record["goal"], record["cost"], record["budget"]
        self.warnings = list(record["warnings"])

    def __getstate__(self) -> tuple[Record, list[Hashable]]:
        return self._record, self._arms

    def __setstate__(self, state: tuple[Record, list[Hashable]]) -> None:
        self._load(state[0])
        self._arms = state[1]

    def predict(self, table: TableLike) -> Array:
        """Apply the rules to the rows of a table.

        Parameters
        ----------
        table : table
            Rows with the `columns` that the rules read. A label that the fit never saw is treated
            as a missing value is, and a caution counts such rows.

        Returns
        -------
        numpy.ndarray
            1 for each row that the rules treat, and otherwise 0. For `MultiArm`, its arm's label,
            as the table held it. A policy that was loaded from JSON gives a date as text.
        """
        frame = new_rows(table, self._candidates, self.columns)
        return np.asarray(pd.Series(self._arms).to_numpy()[self._rules(frame)])

    def to_json(self, path: str | Path | None = None) -> str:
        """Store the rules and their value, with none of the rows.

        Parameters
        ----------
        path : str or Path, optional
            A file to write them to.

        Returns
        -------
        str
            The JSON text, which has a ``format_version``.
        """
        text = json.dumps(self._record, indent=2, allow_nan=False)
        if path is not None:
            write_atomically(path, text.encode())
        return text

    @classmethod
    def from_json(cls, source: str | Path | Mapping[str, object]) -> Self:
        """Load a policy that `to_json` stored.

        Parameters
        ----------
        source : str, Path or dict
            A path, JSON text, or that text already parsed.

        Returns
        -------
        Policy
            The policy, which prints and predicts as it did.
        """
        record, policy = _read(source), cls.__new__(cls)
        try:
            policy._load(record)
            repr(policy)  # Whatever printing needs must be there too.
        except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
            raise DataError(f"This policy is incomplete or damaged: {error!r}.") from error
        return policy

    def _facts(self) -> words.Facts:
        record = self._record
        outcome, arms = record["outcome"], record["arms"]
        goal = f"raise {outcome}: higher is better ({option('goal', 'min')} lowers it)"
        if self.goal == "min":
            goal = f"lower {outcome}: a gain is a fall in it"
        treats = f"{self.share_treated:.1%} of the population"
        if self.budget is not None:
            treats += f" (the budget is {self.budget:.1%})"
        if record["gives_labels"]:
            shares = zip(arms, record["shares"], strict=True)
            action = "Gives", ", ".join(f"{arm} to {share:.1%}" for arm, share in shares)
            baselines = f"Over {arms[0]}", "Over the best arm"
        else:
            action = "To treat", f"sets {record['treatment']} = {record['treated']}"
            baselines = "Over nobody", "Over everybody"
        gains = map(_gain_text, (self.value, self.gain_over_treating_all))
        return [
            ("Goal", goal),
            action,
            ("Treats", treats),
            ("Cost", _cost_text(self.cost)),
            *zip(baselines, gains, strict=True),
        ]

    def __repr__(self) -> str:
        actions = ["do not treat", "treat"]
        if self._record["gives_labels"]:
            actions = [f"give {arm}" for arm in self._record["arms"]]
        facts = self._facts()
        width = max(len(name) for name, _ in facts) + 1
        lines = [*self._rules.lines(actions), ""]
        lines += [f"{name:<{width}} {text}" for name, text in facts]
        lines += [f"Caution: {caution}" for caution in self.warnings]
        return "\n".join(map(inert, lines))
