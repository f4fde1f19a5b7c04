"""Design-based standard errors for stratified surveys."""

import numpy as np
import pandas as pd
import pytest

import directdml as dd
from tests.simulated import linear

DESIGN = {"strata": "stratum", "cluster": "psu", "sample_weight": "w", "covariates": []}


@pytest.fixture
def survey():
    """Twelve strata of three sampling units each, numbered afresh in every stratum."""
    rng, n = np.random.default_rng(0), 900
    stratum, psu = rng.integers(12, size=n), rng.integers(3, size=n)
    d = rng.integers(2, size=n)
    y = d * (1 + stratum / 2 + rng.normal(size=(12, 3))[stratum, psu]) + rng.normal(size=n)
    return pd.DataFrame(
        {"stratum": stratum, "psu": psu, "w": rng.lognormal(size=n), "d": d, "y": y}
    )


def by_hand(table, psu="psu"):
    """The linearised variance of a difference between two weighted means."""
    share = table.w / table.groupby("d").w.transform("sum")
    mean = (share * table.y).groupby(table.d).transform("sum")
    totals = (share * (2 * table.d - 1) * (table.y - mean)).groupby([table.stratum, table[psu]])
    strata = totals.sum().groupby(level=0)
    alone = strata.sum()[strata.size() == 1]
    return np.sqrt((strata.var() * strata.size()).sum() + (alone**2).sum())


def test_the_standard_error_is_that_of_a_survey_package(survey):
    import polars
    import svy

    design = svy.Design(stratum="stratum", psu="psu", wgt="w")
    fitted = svy.Sample(polars.from_pandas(survey), design).glm.fit(y="y", x=["d"])
    theirs = fitted.to_polars().to_dicts()[-1]
    result = dd.estimate(survey, dd.ATE("d"), outcome="y", **DESIGN)
    assert result.estimate == pytest.approx(theirs["estimate"])
    assert result.std_error == pytest.approx(theirs["std_err"])
    assert result.degrees_of_freedom == 36 - 12


def test_rows_are_the_units_if_no_cluster_is_named(survey):
    result = linear(survey, **DESIGN | {"cluster": None})
    assert result.std_error == pytest.approx(by_hand(survey.assign(row=survey.index), "row"))


def test_a_unit_whose_weights_are_all_zero_counts_in_the_variance_alone(survey):
    survey.loc[(survey.stratum == 0) & (survey.psu == 0), "w"] = 0.0
    result = linear(survey, **DESIGN)
    assert result.std_error == pytest.approx(by_hand(survey))
    assert result.degrees_of_freedom == 35 - 12


def test_a_stratum_with_one_unit_is_centred_on_the_overall_mean(survey):
    survey.loc[survey.stratum == 5, "psu"] = 0
    with pytest.warns(dd.DataWarning, match="stratum to itself: '5'"):
        result = linear(survey, **DESIGN)
    assert result.std_error == pytest.approx(by_hand(survey))


def test_a_subgroup_is_a_domain_of_the_whole_design(survey):
    survey["old"] = survey.index % 3 == 0
    domain = survey.assign(w=survey.w * survey.old)
    groups = linear(survey, **DESIGN).by("old")
    assert groups.std_error[True] == pytest.approx(by_hand(domain), rel=0.05)


def test_a_design_that_cannot_be_right_is_refused(survey):
    with pytest.raises(dd.DataError, match="just one sampling unit"):
        linear(survey.assign(psu=0), **DESIGN)
    with pytest.raises(dd.DataError, match="stratum label 'stratum' is missing in row 3"):
        linear(survey.assign(stratum=survey.stratum.mask(survey.index == 3)), **DESIGN)
