"""Ask an entry's question of a table, and collect every number that comes back."""

import warnings
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import pandas as pd

import directdml as dd
from tests.contract.people import COVARIATES, People

FIXED = {"riesz": dd.LinearRiesz(penalty=0.01), "regressor": "linear", "folds": "fold"}
"""With these options, nothing is left to chance or to tuning."""
LINEAR = {"riesz": "linear", "regressor": "linear", "folds": 3}
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


def as_table(found):
    """The estimates in anything that a fit or an analysis returns, or None if it holds none."""
    if isinstance(found, dd.Estimate):
        return pd.DataFrame([[found.estimate, found.std_error, *found.conf_int()]], None, COLUMNS)
    if isinstance(found, dd.ResultSet):
        found = found.table()
    if isinstance(found, pd.DataFrame) and set(COLUMNS) <= set(found):
        return found[COLUMNS].set_axis([str(label) for label in found.index])
    if isinstance(found, dict):
        tables = {name: as_table(each) for name, each in found.items()}
        named = [t.add_prefix(f"{name} ", axis=0) for name, t in tables.items() if t is not None]
        return pd.concat(named) if named else None
    return None


def own_members(result):
    """The properties that this kind of result adds to `Result` or `ResultSet`."""
    kind = type(result)
    shared = {*dir(dd.Result), *dir(dd.ResultSet)}
    names = [name for name in dir(kind) if name not in shared and not name.startswith("_")]
    return [name for name in names if isinstance(getattr(kind, name), property | cached_property)]


def members(result):
    """Their values. One may be refused where it has no meaning, as a first stage can be."""
    found = {}
    for name in own_members(result):
        try:
            found[name] = getattr(result, name)
        except (dd.DataError, AttributeError) as error:
            assert isinstance(error, dd.DataError), f"{name} raises {error!r}"
    return found


@dataclass
class Run:
    """A result, the numbers that were asked for, and every warning on the way to them."""

    result: object
    numbers: pd.DataFrame
    warned: list

    @cached_property
    def all_numbers(self):
        """With those of the result's own members, such as a first stage."""
        return as_table({"": self.numbers, **members(self.result)})

    @property
    def cautions(self):
        """The statistical cautions, without the notices about rows and columns."""
        kinds = (dd.OverlapWarning, dd.EstimationWarning)
        return [str(each.message) for each in self.warned if issubclass(each.category, kinds)]


def run(entry, table, estimand=None, convert=None, **options):
    """`convert` turns each pandas frame into the table that the library is given."""
    estimand = entry.estimand if estimand is None else estimand
    if entry.split is not None:
        table, estimand = entry.split(table, estimand)
    if convert is not None:
        frames = {k: v for k, v in vars(estimand).items() if isinstance(v, pd.DataFrame)}
        table = convert(table)
        estimand = replace(estimand, **{name: convert(frame) for name, frame in frames.items()})
    usual = {"outcome": entry.outcome, "covariates": COVARIATES, "repeats": 1, "n_jobs": 1}
    options = usual | options
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", dd.Caution)
        warnings.filterwarnings("error", category=RuntimeWarning, module="directdml")
        result = dd.estimate(table, estimand, **options)
        numbers = as_table(result if entry.analysis is None else entry.analysis(result))
    return Run(result, numbers, warned)


def usual_table(entry):
    return entry.simulate(People(entry.rows))


@cache
def usual_run(entry):
    return run(entry, usual_table(entry), **FIXED)


def require_same(found, expected, change, tolerance=1e-6):
    """Every number agrees to within this share of its standard error."""
    assert found.shape == expected.shape, f"{change} gives\n{found}\nand not\n{expected}"
    scale = np.fmax(expected[["std_error"]].to_numpy(), 1e-6)
    same = np.isclose(found / scale, expected / scale, rtol=0, atol=tolerance, equal_nan=True)
    differs = ~same.all(axis=1)
    assert same.all(), f"{change} gives\n{found[differs]}\nand not\n{expected[differs]}"
