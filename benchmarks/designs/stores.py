"""Customers of many stores. A store's hidden trait moves both the treatment and the outcome."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import directdml as dd


@dataclass(frozen=True)
class Stores:
    """`table` has the store and one covariate. `d` follows each row's store's `trait`."""

    table: pd.DataFrame
    trait: np.ndarray
    strength: float
    d: np.ndarray
    rng: np.random.Generator

    def noise(self) -> np.ndarray:
        return self.rng.normal(size=len(self.table))

    @property
    def level(self) -> np.ndarray:
        """The mean outcome without treatment."""
        return self.trait + self.table.x.to_numpy()


class Question(NamedTuple):
    table: pd.DataFrame
    estimand: Any
    truth: float


def stores(seed: int, n_stores: int, size: int, strength: float = 0.8) -> Stores:
    rng = np.random.default_rng(seed)
    store = rng.integers(0, n_stores, n_stores * size)
    trait = rng.normal(size=n_stores)[store]
    x = rng.normal(size=len(store)) + trait / 2
    d = 1 * (rng.random(len(store)) < expit(strength * (trait + 0.4 * x)))
    table = pd.DataFrame({"x": x, "store": [f"s{k}" for k in store]})
    return Stores(table, trait, strength, d, rng)


def _with_effect(estimand: object) -> Callable[[Stores], Question]:
    return lambda s: Question(s.table.assign(d=s.d, y=s.d + s.level + s.noise()), estimand, 1.0)


def _late(s: Stores) -> Question:
    eagerness = s.noise()
    took = s.d * (eagerness > -0.7)
    y = took + s.level + eagerness / 2 + s.noise()
    return Question(s.table.assign(offered=s.d, d=took, y=y), dd.LATE("d", "offered"), 1.0)


def _covariate_shift(s: Stores) -> Question:
    source, target = s.table.assign(y=s.level + s.noise())[s.d == 0], s.table[s.d == 1]
    return Question(source, dd.CovariateShift(target), s.level[s.d == 1].mean())


def _survival(s: Stores) -> Question:
    """The stores with the higher risks also lose more people to follow-up."""
    rate, horizon, ratio = np.exp(0.7 * s.trait + 0.2 * s.table.x.to_numpy()), 0.7, np.exp(-0.5)
    time = s.rng.exponential(1 / (rate * ratio**s.d))
    lost = s.rng.exponential(2 / np.exp(s.trait / 2))
    table = s.table.assign(d=s.d, y=np.minimum(time, lost), died=1 * (time <= lost))
    truth = np.mean(np.exp(-horizon * rate * ratio) - np.exp(-horizon * rate))
    return Question(table, dd.Survival("d", "died", at=[horizon]), truth)


def _regime(s: Stores) -> Question:
    health = s.d / 2 + s.noise()
    chance = expit(s.strength * s.trait + 0.3 * health + s.d - 0.5)
    again = 1 * (s.rng.random(len(chance)) < chance)
    y = s.d + again + health + s.level + s.noise()
    table = s.table.assign(first=s.d, health=health, second=again, y=y)
    regime = dd.Regime(["first", "second"], 1, time_varying=[[], ["health"]])
    return Question(table, regime, 2.5 + s.level.mean())


def _event_study(s: Stores) -> Question:
    """Each store has a trend of its own."""
    units = s.table[["store"]].assign(unit=np.arange(len(s.d)), first=2 * s.d)
    waves = [units.assign(wave=k, y=k * s.trait + s.d * (k == 2) + s.noise()) for k in (1, 2)]
    return Question(pd.concat(waves), dd.StaggeredDiD("unit", "wave", "first"), 1.0)


def _dose_response(s: Stores) -> Question:
    dose = s.strength * s.trait + s.noise()
    table = s.table.assign(d=dose, y=dose + s.level + s.noise())
    return Question(table, dd.DoseResponse("d", at=[1.0]), 1 + s.level.mean())


QUESTIONS: dict[str, Callable[[Stores], Question]] = {
    "ATO": _with_effect(dd.ATO("d")),
    "QuantileEffect": _with_effect(dd.QuantileEffect("d", q=[0.5])),
    "LATE": _late,
    "CovariateShift": _covariate_shift,
    "Survival": _survival,
    "Regime": _regime,
    "StaggeredDiD": _event_study,
    "DoseResponse": _dose_response,
}


def last_number(result: dd.Result | dd.ResultSet) -> tuple[float, float]:
    """The estimate and standard error to which a question's truth refers."""
    if isinstance(result, dd.Result):
        return result.estimate, result.std_error
    last = result.table().iloc[-1]
    return last["estimate"], last["std_error"]
