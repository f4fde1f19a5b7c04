"""Tables that come in groups: fixed effects, and categories with very many levels."""

import numpy as np
import pytest

import directdml as dd
from tests.contract.awkward import faults_in
from tests.contract.people import People
from tests.contract.running import LINEAR, require_same, run, usual_table

SITES = 12
MANY_LEVELS = 1000


def _with_effects_of(table, column):
    """The same table, with a large effect of each level on the outcome."""
    effects = np.random.default_rng(0).normal(size=table[column].max() + 1)
    return table.assign(y=table.y + 5 * effects[table[column]])


def _require_absorbed(entry, table, column, **options):
    """Whatever a level adds to all its outcomes changes no effect."""
    plain, shifted = (run(entry, t, **options) for t in (table, _with_effects_of(table, column)))
    before, after = (each.numbers[["estimate", "std_error"]] for each in (plain, shifted))
    if not isinstance(entry.outcome, dd.Ratio):  # What is added to a numerator changes a rate.
        require_same(after, before, f"An effect of each {column}", tolerance=1e-4)
    assert not list(faults_in(entry, plain))
    assert f"{column} ({table[column].nunique():,} levels)" in " ".join(str(plain.result).split())


def check_fixed_effects(entry):
    """Groups of two and five are absorbed exactly. Groups of one, or the estimand, are refused."""
    table = usual_table(entry)
    if not entry.estimand.takes_fixed_effects:
        with pytest.raises(dd.DataError, match=r"cannot use fixed_effects: \w+ is (not a|about a)"):
            run(entry, table, fixed_effects="g", **LINEAR)
        return
    with pytest.raises(dd.DataError, match="does not vary within the levels of 'person'"):
        run(entry, table, fixed_effects="person", **LINEAR)
    for size, options in ((2, LINEAR), (5, LINEAR | {"cluster": "group", "sample_weight": "w"})):
        grouped = table.assign(group=table.person // size)
        _require_absorbed(entry, grouped, "group", fixed_effects="group", **options)


def check_category_that_nests_in_the_clusters(entry):
    """Folds hold whole clusters, so a cluster's own effect cannot be learnt from the others."""
    table = usual_table(entry).assign(site=lambda t: t.g % SITES)
    options = {"covariates": ["x", "site"], "cluster": "site", **LINEAR}
    if entry.estimand.takes_fixed_effects:
        _require_absorbed(entry, table, "site", **options)
    else:
        assert not list(faults_in(entry, run(entry, table, **options)))


def check_category_of_a_thousand_levels(entry):
    """Its levels have one, two or five people. It is absorbed unasked, where that has a meaning."""
    level = np.repeat(np.arange(MANY_LEVELS), np.resize([1, 2, 5, 2], MANY_LEVELS))
    table = entry.simulate(People(len(level)))
    table["store"] = level[table.person]
    options = {"covariates": ["x", "store"], "categorical": "store", **LINEAR}
    if entry.estimand.takes_fixed_effects:
        _require_absorbed(entry, table, "store", **options)
    else:
        assert not list(faults_in(entry, run(entry, table, **options)))
