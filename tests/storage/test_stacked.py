"""Imputations that are stacked in one table."""

import warnings

import dask.dataframe
import numpy as np
import pandas as pd
import pytest

import directdml as dd

PLAIN = {"outcome": "y", "riesz": "linear", "regressor": "linear", "folds": 1}
N = 200


def tables():
    """The original, with blanks in x, and three completions of it."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    table = pd.DataFrame({"x": x, "d": 1 * (x + 2 * rng.normal(size=N) > 0)})
    table["y"], blank = table.d + x + rng.normal(size=N), np.arange(N) % 5 == 0
    filled = [table.assign(x=np.where(blank, rng.normal(size=N), x)) for _ in range(3)]
    return [table.assign(x=table.x.mask(blank)), *filled]


def stacked(name="m", parts=None, marks=range(4)):
    marked = [part.assign(**{name: m}) for m, part in zip(marks, parts or tables(), strict=True)]
    return pd.concat(marked, ignore_index=True)


def fit(table, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = dd.estimate(table, dd.ATE("d"), **(PLAIN | options))
    assert sorted(str(each.message) for each in caught) == sorted(result.warnings)
    return result


def codes(result):
    return [caution.code for caution in result.warnings]


def in_stata_style_mlong():
    original, *filled = (table.assign(_mi_id=np.arange(N) + 1) for table in tables())
    blank = original.x.isna()
    return stacked("m", [original.assign(_mi_miss=1 * blank), *(t[blank] for t in filled)])


FORMS = {
    "in order": stacked,
    "shuffled": lambda: stacked().sample(frac=1, random_state=0),
    "labelled by SPSS": lambda: stacked(marks=["Original data", "1", "2", "3"]),
    "in the index": lambda: pd.concat(dict(enumerate(tables())), names=["m", None]),
    "Stata's mlong": in_stata_style_mlong,
    "on Dask": lambda: dask.dataframe.from_pandas(stacked(), npartitions=3),
}


@pytest.fixture(scope="module")
def by_hand():
    return dd.pool(fit(table) for table in tables()[1:])


@pytest.mark.parametrize("form", FORMS)
def test_it_is_the_pool_of_its_tables_without_the_original(form, by_hand):
    result = fit(FORMS[form](), imputation="m")
    assert result.conf_int() == pytest.approx(by_hand.conf_int(), rel=1e-3)
    assert (result.n, result.covariates, result.settings["imputations"]) == (N, ["x"], 3)
    assert "original-rows-skipped" in codes(result) and "not-imputations" not in codes(result)


def test_a_complete_table_numbered_zero_is_an_imputation(by_hand):
    result = fit(stacked(parts=tables()[1:], marks=range(3)), imputation="m")
    assert result.conf_int() == pytest.approx(by_hand.conf_int()) and not result.warnings


def test_values_for_each_row_and_positions_of_columns_follow_the_rows():
    table, weights = stacked()[["m", "y", "x", "d"]], 1 + np.arange(4 * N) % 3
    result = fit(table, imputation=0, outcome=1, sample_weight=weights, folds=weights)
    each = [fit(t, sample_weight=w, folds=w) for t, w in zip(tables(), weights.reshape(4, N))]  # noqa: B905
    assert result.conf_int() == pytest.approx(dd.pool(each[1:]).conf_int())


def test_people_are_counted_once_and_each_caution_is_given_once():
    table = stacked()
    table["d"] = table.d.mask(table.index % N < 7)
    result = fit(table, imputation="m")
    assert (result.n, result.exclusions.sum()) == (N - 7, 7)
    assert codes(result).count("rows-left-out") == 1


@pytest.mark.parametrize("name", ["Imputation_", ".imp", "_mi_m", "_Imputation_", "implicate"])
def test_a_table_that_looks_stacked_is_noticed(name):
    (caution,) = (text for text in fit(stacked(name)).warnings if text.code == "looks-stacked")
    assert f"imputation={name!r}" in caution


def test_one_imputation_or_an_ordinary_column_is_not_taken_for_a_stack():
    table = tables()[1].assign(Imputation_=1, imp=1 * (np.arange(N) < 30))
    assert "looks-stacked" not in codes(fit(table))


def test_tables_of_different_people_are_not_pooled_in_silence():
    sites = tables()[1].assign(site=1 + np.arange(N) % 2)
    assert "not-imputations" in codes(fit(sites, imputation="site"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t[t.m < 2], "at least two imputed tables"),
        (lambda t: t.assign(m=t.m.mask(t.index == 5)), "'m' numbers the imputations, but it is"),
        (lambda t: t[(t.m == 0) | (t.index % 5 == 0)], "Each must hold everyone"),
        (lambda t: t[(t.m < 3) | (t.index % 2 == 0)], "not imputations of one table"),
        (lambda t: t.assign(d=t.d * (t.m < 3)), "Where 'm' is 3"),
    ],
)
def test_what_is_not_a_stack_is_refused(change, message):
    with pytest.raises(dd.DataError, match=message):
        fit(change(stacked()), imputation="m")
