"""Designs whose covariates and outcomes are both real, and whose true effect is exact.

A chance of treatment is fitted to one of a public table's yes-or-no columns, and that column is
dropped. A draw samples rows without replacement, assigns the treatment by that chance, and changes
the treated rows' real outcome by a known amount. No model made the outcome, so no method is
flattered by sharing its form.

The tables come in pairs of like outcome, effect and size. The first of each pair may be used to
tune the default. The second is held out, and is run only to report a figure.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from benchmarks.designs.real_covariates import LEAST_PROPENSITY, fitted_mean, public_table
from benchmarks.designs.simulated import Draw, generator, table

Kind = Literal["binary", "count", "skewed", "symmetric"]
Effect = Literal["constant", "proportional", "uneven"]
SHIFT = 0.3
"""The mean of a constant or uneven effect, in standard deviations of the outcome."""
REDUCTION = 0.3
"""The share of the outcome that a proportional effect takes away."""


class Source(NamedTuple):
    """A package and its table, the two columns in question, and the others that are not used."""

    table: str
    treatment: str
    outcome: str
    unused: str = ""


class Population(NamedTuple):
    """Every row's covariates, chance of treatment, untreated outcome and expected effect."""

    x: np.ndarray
    chance: np.ndarray
    y: np.ndarray
    effect: np.ndarray


@dataclass(frozen=True)
class RealOutcome:
    """`trees` says whether boosted trees or a logistic regression give the chance of treatment."""

    source: Source
    kind: Kind
    effect: Effect
    n: int
    trees: bool

    @property
    def name(self) -> str:
        return self.source.table

    def draw(self, index: int) -> Draw:
        rng, population = generator(self.name, index), _population(self)
        rows = rng.choice(len(population.y), self.n, replace=False)
        x, y, effect = population.x[rows], population.y[rows], population.effect[rows]
        d = (rng.random(self.n) < population.chance[rows]).astype(float)
        data = table(x[:, np.ptp(x, axis=0) > 0], y=y + d * self._change(y, effect, rng), d=d)
        return Draw(data, "ate", float(population.effect.mean()))

    def _change(self, y: np.ndarray, effect: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A change whose mean is `effect`, and which leaves an event or a count as such."""
        if self.kind in ("skewed", "symmetric"):
            return effect
        if self.effect == "proportional":
            return -rng.binomial(y.astype(int), REDUCTION)
        return rng.binomial(1, effect) if self.kind == "binary" else rng.poisson(effect)


def _as_numbers(column: pd.Series) -> np.ndarray:
    """A column of two values becomes 1 for the rarer."""
    if column.nunique() == 2:
        return (column == column.value_counts().idxmin()).to_numpy(float)
    return column.to_numpy(float)


def _effects(design: RealOutcome, u: np.ndarray, y: np.ndarray) -> np.ndarray:
    if design.effect == "proportional":
        return -REDUCTION * y
    effect = np.full(len(y), SHIFT * y.std())
    if design.effect == "uneven":
        # It runs from nothing to twice its mean along the covariate most related to the outcome.
        strongest = u[:, np.abs((y - y.mean()) @ u).argmax()]
        effect *= 2 * rankdata(strongest) / (len(y) + 1)
    # Only a row with no event can gain one.
    return effect * (1 - y) if design.kind == "binary" else effect


@cache
def _population(design: RealOutcome) -> Population:
    source = design.source
    data = public_table(*source.table.split("/")).drop(columns="rownames", errors="ignore")
    data = data.drop(columns=source.unused.split()).dropna()
    covariates = data.drop(columns=[source.treatment, source.outcome])
    x = pd.get_dummies(covariates, drop_first=True).to_numpy(float)
    x = x[:, np.ptp(x, axis=0) > 0]
    u, y = (x - x.mean(axis=0)) / x.std(axis=0), _as_numbers(data[source.outcome])
    chance = fitted_mean(u, _as_numbers(data[source.treatment]), design.trees)(u)
    chance = np.clip(chance, LEAST_PROPENSITY, 1 - LEAST_PROPENSITY)
    return Population(x, chance, y, _effects(design, u, y))


_PAIRS: list[tuple[Kind, Effect, int, Source, Source]] = [
    ("binary", "constant", 400,
     Source("AER/HealthInsurance", "married", "insurance"),
     Source("carData/CES11", "urban", "abortion", "id population weight")),
    ("binary", "uneven", 600,
     Source("Ecdat/Benefits", "head", "ui", "state"),
     Source("mlmRev/guImmun", "rural", "immun", "kid mom comm")),
    ("binary", "proportional", 2000,
     Source("modeldata/wa_churn", "paperless_billing", "churn"),
     Source("modeldata/credit_data", "Records", "Status")),
    ("binary", "constant", 300,
     Source("causaldata/black_politicians", "leg_democrat", "responded"),
     Source("stevedata/TV16", "collegeed", "votetrump", "uid state lrelig lcograc lemprac")),
    ("count", "proportional", 1000,
     Source("AER/DoctorVisits", "private", "visits", "freepoor freerepat"),
     Source("COUNT/rwm1984", "outwork", "docvis", "edlevel hospvis")),
    ("count", "uneven", 5000,
     Source("Ecdat/DoctorContacts", "physlim", "mdu"),
     Source("Ecdat/VietNamI", "insurance", "pharvis", "commune")),
    ("count", "constant", 500,
     Source("wooldridge/fertil2", "urban", "children",
            "yearborn ceb agefbrth monthfm yearfm agefm heduc agesq urb_educ"),
     Source("AER/GSS7402", "lowincome16", "kids", "agefirstbirth")),
    ("count", "proportional", 300,
     Source("wooldridge/crime1", "hispan", "narr86", "nfarr86 nparr86 black pcnvsq pt86sq inc86sq"),
     Source("wooldridge/recid", "alcohol", "rules", "follow durat cens ldurat")),
    ("skewed", "proportional", 400,
     Source("AER/CreditCard", "owner", "expenditure", "card share"),
     Source("mosaicData/SaratogaHouses", "centralAir", "price")),
    ("skewed", "constant", 300,
     Source("ISLR/Wage", "health_ins", "wage", "logwage"),
     Source("wooldridge/beauty", "female", "wage", "lwage belavg abvavg expersq")),
    ("skewed", "proportional", 800,
     Source("modeldata/stackoverflow", "OpenSource", "Salary"),
     Source("Ecdat/Workinghours", "owned", "income", "mortgage")),
    ("skewed", "uneven", 500,
     Source("wooldridge/labsup", "morekids", "labinc", "kids worked weeks hours faminc agesq"),
     Source("modeldata/attrition", "Attrition", "MonthlyIncome")),
    ("symmetric", "uneven", 1000,
     Source("AER/CollegeDistance", "fcollege", "score"),
     Source("wooldridge/catholic", "parcath", "math12", "id hsgrad")),
    ("symmetric", "constant", 400,
     Source("wooldridge/gpa2", "female", "colgpa", "hsizesq"),
     Source("Stat2Data/NCbirths", "Marital", "BirthWeightGm",
            "ID BirthWeightOz Low RaceMom HispMom")),
    ("symmetric", "uneven", 600,
     Source("Ecdat/Computers", "cd", "price"),
     Source("wooldridge/twoyear", "BA", "lwage", "id univ totcoll")),
]  # fmt: skip


def _half(which: int) -> dict[str, RealOutcome]:
    designs = [
        RealOutcome(sources[which], kind, effect, n, trees=place % 2 == 1)
        for place, (kind, effect, n, *sources) in enumerate(_PAIRS)
    ]
    return {design.name: design for design in designs}


TUNING, HELD_OUT = _half(0), _half(1)
