"""The working model under sampling weights, which may be a survey's or a population's.

A survey's heavy rows are as noisy as its light ones. Under population weights a heavy row is the
mean of many people, and so is quieter, and equal variances would leave far too few degrees of
freedom. So a row's variance is taken to be a + b/weight, and the residuals say which of the two
matters (after Imbens and Kolesár, 2016).
"""

from __future__ import annotations

import numpy as np

from directdml.arrays.problem import Array

EQUAL_SHARES = np.r_[1.0, 0.7, 0.5 ** np.arange(1, 10), 0.0]
"""Candidates for a/(a + b), where a row of mean weight has the variance a + b."""
PLAUSIBLE = 0.25
"""How far below its maximum the log likelihood of a candidate may be."""


def relative_variances(errors: Array, if_equal: Array, if_inverse: Array) -> Array:
    """The variance of each cluster's rows, up to a factor. All arrays are (numbers, clusters).

    The last two are each cluster's variance if its rows' are equal, and if they are 1/weight. Of
    the plausible candidates, that nearest to equal variances is the cautious one.
    """
    present = (if_equal > 0) & (errors != 0)
    n = np.maximum(present.sum(axis=1), 1)
    weights = np.where(if_equal > 0, if_equal / if_inverse, 1.0)
    inverse = (np.sum(weights * present, axis=1) / n)[:, None] / weights
    squares, likelihoods = np.where(present, errors**2 / if_equal, 0.0), []
    for share in EQUAL_SHARES:
        variances = np.where(present, share + (1 - share) * inverse, 1.0)
        scale = np.sum(squares / variances, axis=1) / n
        likelihoods.append(-(n * np.log(scale) + np.log(variances).sum(axis=1)) / 2)
    is_plausible = np.array(likelihoods) >= np.max(likelihoods, axis=0) - PLAUSIBLE
    share = EQUAL_SHARES[is_plausible.argmax(axis=0), None]
    return np.asarray(share + (1 - share) * inverse)
