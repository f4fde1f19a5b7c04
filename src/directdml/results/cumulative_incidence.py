"""The result of a `CumulativeIncidence` study."""

from __future__ import annotations

from directdml.results.events import EventCurves


class CumulativeIncidenceResult(EventCurves, estimand="CumulativeIncidence"):
    """The differences in the chance of one cause by time, from a `CumulativeIncidence`.

    Besides all that a `ResultSet` has, it has each arm's `curves` and `unadjusted_curves`,
    `at_risk` and `risk_ratio`. Its `restricted_means` are the mean times lost to the cause, and
    `restricted_mean` is their difference.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> status = np.r_[np.tile([1, 2, 2, 2], 25), np.tile([1, 2], 50)]
    >>> years = np.tile(np.arange(1, 101), 2)
    >>> table = pd.DataFrame({"drug": np.repeat([1, 0], 100), "years": years, "status": status})
    >>> question = dd.CumulativeIncidence("drug", "status", cause=1, at=80, censored=None)
    >>> result = dd.estimate(table, question, outcome="years")
    >>> [round(float(curve.estimate[80]), 2) for curve in result.curves.values()]
    [0.2, 0.4]
    """

    _curve = "{}"
    _curve_axis = "Cumulative incidence ({})"
    _area = "mean time lost to the cause"
