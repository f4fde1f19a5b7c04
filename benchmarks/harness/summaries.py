"""Summaries of draws, with their Monte Carlo uncertainty."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.stats import norm


def wilson(flags: pd.Series) -> tuple[float, float]:
    """Wilson's 95% interval for a share, which is sound even where no draw missed.

    A draw with several intervals may give the share of them that covered. It counts as one draw.
    """
    flags = pd.Series(flags).dropna().astype(float)
    share, pseudo_share = flags.mean(), norm.ppf(0.975) ** 2 / len(flags)
    centre = (share + pseudo_share / 2) / (1 + pseudo_share)
    reach = np.sqrt(pseudo_share * (share * (1 - share) + pseudo_share / 4)) / (1 + pseudo_share)
    return max(float(centre - reach), 0.0), min(float(centre + reach), 1.0)


def percent_with_interval(flags: pd.Series) -> str:
    """A share and its Wilson interval, as in "94.5 (92.1 to 96.2)"."""
    low, high = wilson(flags)
    share = pd.Series(flags).dropna().astype(float).mean()
    return f"{100 * share:.1f} ({100 * low:.1f} to {100 * high:.1f})"


def rmse(errors: pd.Series) -> float:
    return float((errors**2).mean() ** 0.5)


def rmse_ratio(errors: np.ndarray, rivals: np.ndarray, designs: np.ndarray) -> tuple[float, float]:
    """The geometric mean over designs of one RMSE over another, and its Monte Carlo error.

    The two methods' errors are on the same draws. The delta method gives the standard error, with
    the designs held fixed.
    """
    squares = pd.DataFrame({"ours": np.square(errors), "rival": np.square(rivals)})
    squares.index = pd.Index(designs)
    means = squares.groupby(level=0).mean()
    ratio = np.exp(np.log(means.ours / means.rival).mean() / 2)
    relative = squares / squares.groupby(level=0).transform("mean")
    influence = ((relative.ours - relative.rival) / 2).groupby(level=0)
    log_error = np.sqrt((influence.var() / influence.size()).sum()) / len(means)
    return float(ratio), float(ratio * log_error)
