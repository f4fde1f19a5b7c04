"""Tables that come in groups, each of which has a level of its own. The true effect is 1."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

X = ["x0", "x1", "x2", "x3", "x4"]


def _grouped(rng: np.random.Generator, n: int, size: int, curved: bool) -> pd.DataFrame:
    """A group's `level` moves its covariates, and `index` is the confounding through those."""
    group = np.arange(n) // size
    level = rng.normal(size=group[-1] + 1)[group]
    x = rng.normal(size=(n, len(X))) + 0.5 * level[:, None]
    if curved:
        index = np.sin(1.5 * x[:, 0]) + 0.4 * (x[:, 1] ** 2 - 1.25) + 0.5 * x[:, 2] * (x[:, 3] > 0)
    else:
        index = x @ np.array([0.7, 0.5, -0.4, 0.2, 0.0])
    table = pd.DataFrame(x, columns=X)
    return table.assign(group=group, wave=np.arange(n) % size, level=level, index=index)


def panel(rng: np.random.Generator, n: int, waves: int, curved: bool) -> pd.DataFrame:
    """A dose, with unit and period effects. Each unit's errors follow an autoregression."""
    table = _grouped(rng, n, waves, curved)
    shock, noise = rng.normal(size=(2, n // waves, waves))
    for wave in range(1, waves):
        for series in (shock, noise):
            series[:, wave] = 0.4 * series[:, wave - 1] + np.sqrt(1 - 0.4**2) * series[:, wave]
    period = rng.normal(size=waves)[table.wave]
    d = table["index"] + table.level + 0.5 * period + shock.ravel()
    y = d + table["index"] + 0.5 * table.x4 + 2 * table.level + period + noise.ravel()
    return table.assign(d=d, y=y)


def groups(
    rng: np.random.Generator, n: int, size: int, curved: bool, effect_varies: bool = False
) -> pd.DataFrame:
    """A treatment that is commoner in groups with a high level, whose effect may be larger too."""
    table = _grouped(rng, n, size, curved)
    d = 1 * (rng.random(n) < expit(0.8 * table["index"] + 0.7 * table.level - 0.5))
    effect = 1 + effect_varies * (table.level - table.level.mean())
    y = effect * d + table["index"] + 0.5 * table.x4 + 2 * table.level + rng.normal(size=n)
    return table.assign(d=d, y=y)


def cases(
    rng: np.random.Generator, n: int, judges_a_court: int, n_judges: int = 60
) -> pd.DataFrame:
    """Cases go at random to a court's judges. What a judge sees in them confounds the sentence."""
    judge, (x, hidden, noise) = rng.integers(n_judges, size=n), rng.normal(size=(3, n))
    court = judge // judges_a_court
    of_court = rng.normal(size=court.max() + 1)[court]
    d = 0.5 * rng.normal(size=n_judges)[judge] + of_court + 0.5 * x + hidden
    y = d + 2 * of_court + x + 0.8 * hidden + 0.6 * noise
    return pd.DataFrame({"judge": judge, "court": court, "x0": x, "d": d, "y": y})
