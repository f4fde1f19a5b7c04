"""Given the folds, how a table is written changes nothing."""

import sys
from contextlib import contextmanager
from functools import cache, partial
from inspect import isfunction

import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import directdml as dd
from tests.contract.entry import FACTOR, LABELS
from tests.contract.running import FIXED, require_same, run, usual_run, usual_table

LOWERED = 100
"""What every size threshold is lowered to, so that a small table lies beyond it."""
OTHER_THRESHOLDS = ("BLOCK", "LARGE", "PART_CELLS", "FEW_LINEAR_CELLS")
TUNED_ANALYSES = {"cate"}
UNPENALISED = FIXED | {"riesz": dd.LinearRiesz(penalty=0)}
"""A fixed penalty has the units of α and of the tuning sample's standard deviations."""


@cache
def unpenalised_run(entry):
    return run(entry, usual_table(entry), **UNPENALISED)


def shuffled(table):
    return table.sample(frac=1, random_state=0)


def relabelled(entry, table):
    """The table with words for its treatments, clusters and folds, and the question to match."""
    words = {0: "no", 1: "yes"} if entry.named is None else LABELS
    coded = [name for name in entry.treatments if table[name].isin(words).all()]
    table = table.assign(**{name: table[name].map(words) for name in coded})
    return table.assign(g=[f"site {-g}" for g in table.g], fold=-table.fold), entry.named


def in_other_units(table):
    return table.assign(x=table.x * 1e4 + 3e5, u=table.u / 7e3)


def in_other_dtypes(table):
    """Whole numbers become nullable, other numbers are held by Arrow, and text is a category."""
    dtypes = {"i": "Int32", "f": "float64[pyarrow]", "O": "category"}
    return table.astype({name: dtypes.get(table[name].dtype.kind, object) for name in table})


def in_any_order(numbers):
    return numbers.sort_values(["estimate", "std_error"], key=lambda values: values.round(7))


def check_row_order(entry):
    table, expected = usual_table(entry), usual_run(entry).all_numbers
    require_same(run(entry, shuffled(table), **FIXED).all_numbers, expected, "Shuffling")


def check_row_order_with_ties(entry):
    """Rounded values, sorted by the outcome, leave many ties for the order of the rows to break."""
    table = usual_table(entry)
    table = table.assign(x=table.x.round(), y=np.ceil(table.y))
    first, second = (run(entry, t, **FIXED) for t in (table.sort_values("y"), shuffled(table)))
    require_same(first.all_numbers, second.all_numbers, "Sorting by a tied outcome")


def check_labels(entry):
    found = run(entry, *relabelled(entry, usual_table(entry)), **FIXED)
    require_same(in_any_order(found.numbers), in_any_order(usual_run(entry).numbers), "Relabelling")


def check_units(entry):
    """Each number is in the outcome's units, or else has none."""
    table, expected = in_other_units(usual_table(entry)), unpenalised_run(entry).all_numbers
    table = table.assign(**{name: FACTOR * table[name] for name in entry.in_outcome_units})
    found = run(entry, table, entry.rescaled, **UNPENALISED).all_numbers
    assert found.shape == expected.shape, f"Other units give\n{found}\nand not\n{expected}"
    sizes = [numbers.abs().sum(axis=1).to_numpy() for numbers in (found, expected)]
    factors = np.where(sizes[0] > np.sqrt(FACTOR) * sizes[1], FACTOR, 1.0)
    require_same(found / factors[:, None], expected, "A change of units", 1e-4)


def check_dtypes_and_libraries(entry):
    table, expected = usual_table(entry), usual_run(entry).all_numbers
    forms = {
        "A frame of extension dtypes": in_other_dtypes,
        "Polars, with covariates in other units": lambda t: pl.from_pandas(in_other_units(t)),
        "Arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    }
    for name, convert in forms.items():
        require_same(run(entry, table, convert=convert, **FIXED).all_numbers, expected, name)


def is_threshold(name, value):
    is_named_so = name.endswith("_ROWS") or name in OTHER_THRESHOLDS
    return is_named_so and isinstance(value, int) and value >= 5 * LOWERED


@contextmanager
def lowered_thresholds():
    """Lower each constant that counts many rows, also where it is a function's default."""
    modules = [module for name, module in sys.modules.items() if name.startswith("directdml.")]
    with pytest.MonkeyPatch.context() as patch:
        for module in modules:
            own = {name: value for name, value in vars(module).items() if is_threshold(name, value)}
            for name in own:
                patch.setattr(module, name, LOWERED)
            for function in _functions(module):
                defaults = function.__defaults__ or ()
                lowered = [LOWERED if any(d is v for v in own.values()) else d for d in defaults]
                patch.setattr(function, "__defaults__", tuple(lowered) or None)
        yield


def _functions(module):
    own = [v for v in vars(module).values() if getattr(v, "__module__", None) == module.__name__]
    methods = [method for kind in own if isinstance(kind, type) for method in vars(kind).values()]
    plain = [getattr(each, "__func__", each) for each in own + methods]
    return [each for each in plain if isfunction(each)]


def check_size_thresholds(entry):
    """A table beyond every threshold, written in another way, gives what a small one does.

    An analysis that tunes a learner of its own does so on a sample, so it is compared with the
    table as first written, beyond the thresholds too.
    """
    table, reference = usual_table(entry), unpenalised_run(entry)
    rewritten, question = relabelled(entry, in_other_units(table.sort_values("y")))
    with lowered_thresholds():
        large = run(entry, rewritten, question, pl.from_pandas, **UNPENALISED)
        if TUNED_ANALYSES & set(entry.covers):
            reference = run(entry, table, **UNPENALISED)
    found, expected = in_any_order(large.numbers), in_any_order(reference.numbers)
    require_same(found, expected, "Lowering the size thresholds", 1e-3)
    assert len(large.cautions) == len(reference.cautions), (large.cautions, reference.cautions)


def check_small_fault_in_a_large_table(entry):
    """A few people, all with one treatment, have a mark that nobody else has.

    A sample of the table has too few of them to tell. So the cautions, with every figure that they
    quote, must be the same beyond the size thresholds as within them.
    """
    table = usual_table(entry)
    is_marked = table.person % 12 == 0
    for name in entry.treatments[:1]:
        codes = pd.factorize(table[name], sort=True)[0]
        is_marked &= codes > np.quantile(codes, 0.4)
    table = table.assign(u=1.0 * is_marked)
    # Under so large a penalty the weights are the same, whichever rows they are tuned on.
    options = FIXED | {"riesz": dd.LinearRiesz(penalty=1e6)}
    small = run(entry, table, **options)
    with lowered_thresholds():
        large = run(entry, table, **options)
    assert large.cautions == small.cautions
    return small.cautions


def check_two_way_clusters(entry):
    """A second way that nests in the first cancels, unless its own variance is the larger."""
    table = usual_table(entry).assign(part=lambda t: 2 * t.g + t.person % 2)
    one_way = run(entry, table, cluster="g", **FIXED).numbers
    two_way = run(entry, table, cluster=["g", "part"], **FIXED).numbers
    assert np.allclose(two_way.estimate, one_way.estimate, atol=0.05 * one_way.std_error.max())
    ratios = (two_way.std_error / one_way.std_error).dropna()
    assert ratios.between(0.97, 1.3).all(), ratios


def check_default_learners(entry):
    """The default tunes itself on samples and inner folds, which must not go by the rows' order.

    Its trees and its search for terms can turn a rounding error into another choice. So it is
    allowed a twentieth of a standard error, and is not checked in other units or labels.
    """
    table = usual_table(entry)
    with lowered_thresholds():
        expected = run(entry, table, folds="fold").numbers
        found = run(entry, table.sort_values("y"), convert=pl.from_pandas, folds="fold").numbers
    assert np.isfinite(expected).all(axis=None), expected
    compared = ["estimate", "std_error"]
    require_same(found[compared], expected[compared], "Sorting the table", 0.05)


def check_dask(entry):
    """An estimand that needs all its rows in one place may refuse the table."""
    in_parts = partial(dask.dataframe.from_pandas, npartitions=2)
    try:
        found = run(entry, usual_table(entry), convert=in_parts, **UNPENALISED)
    except dd.DataError as error:
        assert "Dask" in str(error)
    else:
        require_same(found.all_numbers, unpenalised_run(entry).all_numbers, "Dask", 1e-3)


def check_weights(entry):
    """Weights have no units, and a person who weighs nothing is as good as absent."""
    table = usual_table(entry)
    is_kept = table.person % 10 > 0
    without = run(entry, table[is_kept], sample_weight="w", **FIXED)
    weightless = run(entry, table.assign(w=1e3 * table.w * is_kept), sample_weight="w", **FIXED)
    require_same(weightless.all_numbers, without.all_numbers, "A weight of zero", 0.01)


def check_table_is_left_alone(entry):
    table = usual_table(entry)
    given = table.copy()
    found = run(entry, given, **FIXED)
    pd.testing.assert_frame_equal(given, table)
    require_same(found.all_numbers, usual_run(entry).all_numbers, "A second run", 1e-9)
