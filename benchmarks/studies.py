"""A different whole study for each seed: are the intervals that come with no caution honest?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import directdml as dd
from benchmarks.stored import OURS, Row, percent, run_draws
from benchmarks.tables import publish

STUDIES = 600
TRUTH_ROWS = 1_000_000
ESTIMANDS = ("ate", "ate", "att", "atc", "mean", "did", "ame", "shift", "covariate-shift")
SHAPES = {
    "linear": lambda x: (x[:, 0] - 0.7 * x[:, 1] + 0.5 * x[:, 2]) / 1.3,
    "smooth": lambda x: np.cos(1.5 * x[:, 0]) + np.tanh(x[:, 1]) - 0.3,
    "steps": lambda x: 1.5 * (x[:, 0] > 0.3) - 1.2 * (x[:, 1] > 0) * (x[:, 2] > -0.5),
    "interaction": lambda x: np.tanh(x[:, 0] * x[:, 1]) * 1.5,
    "dense": lambda x: x.sum(axis=1) / np.sqrt(x.shape[1]),
}
OUTCOMES = ("normal", "normal", "quiet", "heavy", "unequal", "binary", "count", "skewed")
GROUPINGS = ("none", "none", "none", "clusters", "assigned by cluster", "fixed effects")


@dataclass(frozen=True)
class Study:
    estimand: str
    n: int
    p: int
    shape: str
    outcome: str
    grouping: str
    groups: int
    weighted: bool
    lost: bool

    @staticmethod
    def draw(rng: np.random.Generator) -> Study:
        n = int(200 * 250 ** (rng.random() ** 1.5))
        estimand, grouping = str(rng.choice(ESTIMANDS)), str(rng.choice(GROUPINGS))
        return Study(
            estimand=estimand,
            n=n,
            p=int(rng.choice([3, 5, 10, 20])),
            shape=str(rng.choice(list(SHAPES))),
            outcome=str(rng.choice(OUTCOMES)),
            grouping="none" if estimand == "covariate-shift" else grouping,
            groups=int(
                np.clip(n / rng.uniform(15, 60), 8, 80 if grouping == "fixed effects" else 400)
            ),
            weighted=bool(rng.random() < 0.25),
            lost=bool(rng.random() < 0.25),
        )

    @property
    def dosed(self) -> bool:
        return self.estimand in ("ame", "shift")

    def mean(self, d: np.ndarray | float, x: np.ndarray, shock: np.ndarray) -> np.ndarray:
        response = d + 0.5 * np.sin(d) if self.dosed else d
        index = (
            SHAPES[self.shape](x) + 0.3 * x[:, 2] + 0.6 * shock + response * (0.6 + 0.3 * x[:, 0])
        )
        if self.outcome == "binary":
            return expit(index - 0.5)
        return np.exp(0.35 * index) if self.outcome in ("count", "skewed") else index

    def population(self, rng: np.random.Generator, n: int, n_groups: int) -> dict[str, np.ndarray]:
        sizes = rng.gamma(4, size=n_groups)
        group = rng.choice(n_groups, n, p=sizes / sizes.sum())
        x, (shock, lean) = rng.normal(size=(n, self.p)), rng.normal(size=(2, n_groups))[:, group]
        shock = shock * (self.grouping != "none")
        if self.grouping == "assigned by cluster":
            x[:, :3] = rng.normal(size=(n_groups, 3))[group]
        index = 0.7 * SHAPES[self.shape](x) + 0.4 * shock * (self.grouping == "fixed effects")
        by_cluster = self.grouping == "assigned by cluster"
        if self.dosed:
            d = index + (
                0.7 * lean + 0.7 * rng.normal(size=n) if by_cluster else rng.normal(size=n)
            )
        else:
            d = 1.0 * (
                (rng.random(n_groups)[group] if by_cluster else rng.random(n)) < expit(index - 0.2)
            )
        return {
            "group": group,
            "x": x,
            "shock": shock,
            "d": d * (self.estimand != "covariate-shift"),
        }

    def truth(self) -> float:
        rows = self.population(np.random.default_rng(0), TRUTH_ROWS // 2, TRUTH_ROWS // 2)
        d, x, shock = rows["d"], rows["x"], rows["shock"]
        if self.estimand == "covariate-shift":
            return float(self.mean(0.0, _moved(x), shock).mean())
        if self.estimand == "mean":
            return float(self.mean(1.0, x, shock).mean())
        if self.dosed:
            step = 0.5 if self.estimand == "shift" else 1e-5
            rise = np.mean(self.mean(d + step, x, shock) - self.mean(d, x, shock))
            return float(rise if self.estimand == "shift" else rise / step)
        among = {"att": d, "did": d, "atc": 1 - d}.get(self.estimand)
        return float(np.average(self.mean(1.0, x, shock) - self.mean(0.0, x, shock), weights=among))

    def table(self, rng: np.random.Generator) -> pd.DataFrame:
        n = 2 * self.n if self.weighted else self.n
        rows = self.population(rng, n, self.groups)
        d, x = rows["d"], rows["x"]
        mean, normal = self.mean(d, x, rows["shock"]), rng.normal(size=n)
        y = {
            "normal": lambda: mean + normal,
            "quiet": lambda: mean + 0.2 * normal,
            "heavy": lambda: mean + rng.standard_t(3, n),
            "unequal": lambda: mean + np.exp(0.4 * x[:, 1] + 0.4 * np.tanh(d)) * normal,
            "binary": lambda: 1.0 * (rng.random(n) < mean),
            "count": lambda: 1.0 * rng.poisson(mean),
            "skewed": lambda: mean * np.exp(normal - 0.5),
        }[self.outcome]()
        chance = 0.2 + 0.6 * expit(x[:, 0] + normal)
        if self.lost:
            y = np.where(rng.random(n) < expit(1.5 - 0.6 * x[:, 0] + 0.3 * d), y, np.nan)
        table = (
            pd.DataFrame(x)
            .add_prefix("x")
            .assign(d=d, y=y, w=1 / chance, before=rng.normal(size=n))
        )
        table["group"] = pd.Categorical(rows["group"])
        if self.estimand == "did":
            table["y"] += table["before"]
        return table[rng.random(n) < chance] if self.weighted else table


def _moved(x: np.ndarray) -> np.ndarray:
    """The covariates of the target population: shifted, and narrower if they are few."""
    spread = 0.9 if x.shape[1] < 6 else 1.0
    return spread * x + 0.4 * (np.arange(x.shape[1]) < 2)


def one(design: str, method: str, seed: int) -> Row:
    rng = np.random.default_rng([1, seed])
    study = Study.draw(rng)
    table, covariates = study.table(rng), [f"x{j}" for j in range(study.p)]
    target = pd.DataFrame(_moved(rng.normal(size=(study.n, study.p))), columns=covariates)
    estimand = {
        "ate": dd.ATE("d"),
        "att": dd.ATT("d"),
        "atc": dd.ATC("d"),
        "mean": dd.PotentialOutcomeMean("d", 1),
        "did": dd.DiD("d", "before"),
        "ame": dd.AME("d"),
        "shift": dd.Shift("d", 0.5),
        "covariate-shift": dd.CovariateShift(target),
    }[study.estimand]
    result = dd.estimate(
        table,
        estimand,
        outcome="y",
        covariates=[*covariates, "group"] if study.grouping == "fixed effects" else covariates,
        cluster=None if study.grouping == "none" else "group",
        sample_weight="w" if study.weighted else None,
        random_state=seed,
        n_jobs=1,
    )
    truth, (low, high) = study.truth(), result.conf_int()
    arms = 0 if study.dosed else table.d
    clusters = table.groupby(arms + 0 * table.d).group.nunique().min()
    return vars(study) | {
        "covered": bool(low <= truth <= high),
        "t": (result.estimate - truth) / result.std_error,
        "few": bool(study.grouping != "none" and clusters < 10),
    }


def _line(kind: str, studies: pd.DataFrame) -> Row:
    calm = studies[studies.caution == ""]
    return {
        "Studies": kind,
        "Number": len(studies),
        "With a caution": f"{1 - len(calm) / len(studies):.0%}",
        "Coverage of the rest, %": percent(calm.covered),
        "Off by 4 errors": int((calm.t.abs() > 4).sum()),
    }


def run(quick: bool) -> None:
    jobs = [("study", OURS, seed) for seed in range(6 if quick else STUDIES)]
    draws = run_draws("studies", one, jobs, quick)
    fitted = draws[draws.covered.notna()]
    few = fitted.few.astype(bool)
    print(
        f"{len(draws) - len(fitted)} failed; with under ten clusters in an arm, {few.sum()} cover "
        f"{percent(fitted.covered[few])}"
    )
    draws = fitted[~few].assign(
        rows=lambda t: pd.cut(
            t.n, [0, 1000, 5000, 50_000], labels=["to 1,000", "to 5,000", "to 50,000"]
        )
    )
    lines = [_line("All", draws)]
    for column in ("estimand", "rows", "shape", "outcome", "grouping"):
        lines += [
            _line(f"{column}: {value}", own) for value, own in draws.groupby(column, observed=True)
        ]
    lines += [
        _line(name, draws[draws[column].astype(bool)])
        for name, column in (("survey weights", "weighted"), ("lost outcomes", "lost"))
    ]
    publish("studies", pd.DataFrame(lines), quick)
