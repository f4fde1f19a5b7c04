"""A study drawn at random: its size, its confounding, its outcome and how untidy its table is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

SHAPES = {
    "linear": lambda x: (x[:, 0] - 0.7 * x[:, 1] + 0.5 * x[:, 2]) / 1.3,
    "smooth": lambda x: np.cos(1.5 * x[:, 0]) + np.tanh(x[:, 1]) - 0.3,
    "steps": lambda x: 1.5 * (x[:, 0] > 0.3) - 1.2 * (x[:, 1] > 0) * (x[:, 2] > -0.5),
    "interaction": lambda x: np.tanh(x[:, 0] * x[:, 1]) * 1.5,
    "dense": lambda x: x.sum(axis=1) / np.sqrt(x.shape[1]),
}
OUTCOMES = (
    "normal", "normal", "quiet", "heavy", "unequal", "binary", "rare", "count", "skewed",
    "rounded", "mostly zero",
)  # fmt: skip
SMALL_GROUPS, MANY_LEVELS = "groups of one, two and five", "a thousand levels"
GROUPINGS = (
    "none", "none", "none", "none", "clusters", "clusters", "assigned by cluster", "fixed effects",
    "few treated clusters", SMALL_GROUPS, MANY_LEVELS,
)  # fmt: skip
FEW_TREATED = 6
"""About how many clusters are treated when they are few."""


@dataclass(frozen=True)
class Study:
    """`tied` rounds the covariates and sorts the table by its outcome. `ragged` makes the clusters
    very unequal, and drops a tenth of a panel's cells."""

    estimand: str
    n: int
    p: int
    shape: str
    outcome: str
    grouping: str
    groups: int
    weighted: bool
    missing: bool
    tied: bool
    ragged: bool

    @staticmethod
    def draw(estimand: str, rng: np.random.Generator) -> Study:
        n, grouping = int(200 * 100 ** (rng.random() ** 1.7)), str(rng.choice(GROUPINGS))
        if estimand == "covariate shift":
            grouping = "none"
        fewest = 30 if grouping == "few treated clusters" else 8
        most = 80 if grouping in ("fixed effects", "few treated clusters") else 400
        if grouping == MANY_LEVELS:
            n, fewest, most = max(n, 4000), 1000, 1000
        return Study(
            estimand=estimand,
            n=n,
            p=int(rng.choice([3, 5, 10, 20])),
            shape=str(rng.choice(list(SHAPES))),
            outcome=str(rng.choice(OUTCOMES)),
            grouping=grouping,
            groups=int(np.clip(n / rng.uniform(5, 40), fewest, most)),
            weighted=bool(rng.random() < 0.25),
            missing=bool(rng.random() < 0.25),
            tied=bool(rng.random() < 0.3),
            ragged=bool(rng.random() < 0.4),
        )

    @property
    def is_binary(self) -> bool:
        return self.outcome in ("binary", "rare")

    @property
    def adjusts_for_group(self) -> bool:
        """Whether the group confounds the treatment, and so is listed as a covariate."""
        return self.grouping in ("fixed effects", SMALL_GROUPS, MANY_LEVELS)

    @property
    def is_assigned_by_cluster(self) -> bool:
        return self.grouping in ("assigned by cluster", "few treated clusters")


class Population:
    """Rows of a study. A few make its table, and very many give its true answer.

    `lean` is how far the covariates push a row towards treatment. `shock` is its cluster's effect
    on the outcome, and `noise` its own, on which its chance of being sampled depends.
    """

    def __init__(self, study: Study, rng: np.random.Generator, n: int, n_groups: int) -> None:
        self.study, self.rng, self.n = study, rng, n
        sizes = rng.gamma(1 if study.ragged else 6, size=n_groups)
        self.group = (
            rng.choice(n_groups, n, p=sizes / sizes.sum()) if n_groups < n else np.arange(n)
        )
        if study.grouping == SMALL_GROUPS and n_groups < n:
            self.group = np.repeat(np.arange(n), rng.choice([1, 2, 5], n))[:n]
        self.x, self.noise = rng.normal(size=(n, study.p)), rng.normal(size=n)
        if study.is_assigned_by_cluster:
            self.x = self.x[self.group]
            self.x[:, 3:] = rng.normal(size=(n, study.p - 3))
        if study.tied:
            self.x = self.x.round()
        self.shock = self.cluster_shock()
        # What is assigned to a whole cluster can depend only on the cluster's own covariates.
        causes = self.x[:, :3] if study.is_assigned_by_cluster else self.x
        self.lean = 0.7 * SHAPES[study.shape](causes)
        if study.adjusts_for_group:
            self.lean += 0.4 * self.shock
        self._confounding = SHAPES[study.shape](self.x) + 0.3 * self.x[:, 2]

    def cluster_shock(self) -> np.ndarray:
        return self.rng.normal(size=self.n)[self.group] * (self.study.grouping != "none")

    def _luck(self, draws: np.ndarray) -> np.ndarray:
        return draws[self.group] if self.study.is_assigned_by_cluster else draws

    @property
    def propensity(self) -> np.ndarray:
        if self.study.grouping == "few treated clusters":
            return expit(self.lean / 2 + np.log(FEW_TREATED / (self.study.groups - FEW_TREATED)))
        return expit(self.lean - 0.2)

    def treatment(self) -> np.ndarray:
        return 1 * (self._luck(self.rng.random(self.n)) < self.propensity)

    def arms(self, count: int) -> np.ndarray:
        """0 for the untreated, and otherwise any of the other arms."""
        return self.treatment() * self._luck(self.rng.integers(1, count, self.n))

    def dose_noise(self) -> np.ndarray:
        shared, own = self.rng.normal(size=(2, self.n))
        return (self._luck(shared) + own) / np.sqrt(2)

    def chance(self, probability: np.ndarray | float) -> np.ndarray:
        return 1 * (self.rng.random(self.n) < probability)

    def index(self, response: np.ndarray | float, more: np.ndarray | float = 0.0) -> np.ndarray:
        effect = response * (0.6 + 0.3 * self.x[:, 0])
        return self._confounding + 0.6 * self.shock + effect + more

    def mean(self, response: np.ndarray | float, more: np.ndarray | float = 0.0) -> np.ndarray:
        """Each row's mean outcome under a treatment, with `more` added on the scale of the link."""
        index, kind = self.index(response, more), self.study.outcome
        if self.study.is_binary:
            return expit(index - (4.5 if kind == "rare" else 0.5))
        return np.exp(0.35 * index) if kind in ("count", "skewed", "mostly zero") else index

    def outcome(self, mean: np.ndarray, noise: np.ndarray | None = None) -> np.ndarray:
        noise, rng = self.noise if noise is None else noise, self.rng
        draws = {
            "normal": lambda: mean + noise,
            "quiet": lambda: mean + 0.2 * noise,
            "heavy": lambda: mean + rng.standard_t(3, self.n),
            "unequal": lambda: mean + np.exp(0.4 * self.x[:, 1] + 0.3 * np.tanh(mean)) * noise,
            "binary": lambda: self.chance(mean),
            "rare": lambda: self.chance(mean),
            "count": lambda: rng.poisson(mean),
            "skewed": lambda: mean * np.exp(noise - 0.5),
            "rounded": lambda: np.floor(mean + noise + rng.random(self.n)),
            "mostly zero": lambda: mean * self.chance(0.4) * rng.gamma(2.5, size=self.n),
        }
        return 1.0 * draws[self.study.outcome]()
