"""The list of checks, and those on the numbers, the diagnostics and the stored result."""

import json
import pickle
import tempfile
from dataclasses import fields, replace
from pathlib import Path
from unittest.mock import patch

import joblib
import numpy as np
import pandas as pd

from tests.contract import afterwards, awkward, command_line, grouped, invariance
from tests.contract.people import CLUSTER_SIZE, People
from tests.contract.running import (
    FIXED,
    LINEAR,
    as_table,
    members,
    require_same,
    run,
    usual_run,
    usual_table,
)
from tests.contract.textbook import columns_of, sandwich_error

TRIAL_CLUSTERS = 48


def _compare_with_textbook(entry, table, unit, error_tolerance, **options):
    found = run(entry, table, **{"covariates": [], **options, **entry.textbook_options}).numbers
    columns = columns_of(table)
    if entry.textbook_error is None:
        error = sandwich_error(entry.textbook, columns, unit)
    else:
        error = entry.textbook_error(columns, unit)
    expected = found.assign(estimate=entry.textbook(columns), std_error=error)
    shown = f"\n{found.iloc[:, :2]}\nThe textbook has\n{expected.iloc[:, :2]}"
    distance = (found.estimate - expected.estimate).abs()
    assert (distance <= 0.05 * expected.std_error + 1e-9).all(), f"The estimate differs:{shown}"
    close = np.isclose(found.std_error, expected.std_error, rtol=error_tolerance, atol=1e-9)
    assert close.all(), f"The standard error differs:{shown}"


def check_textbook(entry):
    """With no covariates, the estimate and its standard error are the textbook's."""
    table = usual_table(entry).assign(w=1.0)
    _compare_with_textbook(entry, table, table.person.to_numpy(), 0.04)


def check_textbook_with_clusters_and_weights(entry):
    """The textbook's standard error has no correction for leverage, so it may be a little lower."""
    table = usual_table(entry)
    _compare_with_textbook(entry, table, table.g.to_numpy(), 0.07, cluster="g", sample_weight="w")


def check_textbook_with_strata(entry):
    """The strata differ in their clusters' outcomes, so they lower most standard errors."""
    table = usual_table(entry)
    table["stratum"] = (
        pd.qcut(table.groupby("g").y.mean().rank(method="first"), 3).cat.codes[table.g].to_numpy()
    )
    options = {"cluster": "g", "sample_weight": "w", "strata": "stratum"}
    _compare_with_textbook(entry, table, table.g.to_numpy(), 0.07, **options)


def check_planted_confounder(entry):
    """The groups differ in `x`, and weighting brings them closer. Sizes count people."""
    result = usual_run(entry).result
    balance = result.balance()
    own = balance[balance.index.get_level_values("covariate") == "x"]
    before, after = own.smd_before.abs().max(), own.smd_after.abs().max()
    assert before > 0.3, f"The confounder x does not show:\n{balance}"
    assert after < before / 2, f"The weights do not balance x:\n{balance}"
    sizes = result.effective_sample_size
    assert 0 < sizes.min() <= sizes.max() <= entry.rows, f"These are not people:\n{sizes}"


def check_randomised_tables(entry, seeds=2):
    """At most one of these trials, of people and of clusters, draws a caution."""
    cautioned = []
    for seed in range(seeds):
        for cluster in (None, "g"):
            n = max(entry.rows, TRIAL_CLUSTERS * CLUSTER_SIZE)
            people = People(n, seed, confounding=0, assigned_by_cluster=cluster is not None)
            found = run(entry, entry.simulate(people), cluster=cluster, **LINEAR)
            cautioned += [(seed, cluster, found.cautions)] if found.cautions else []
    assert len(cautioned) <= 1, "\n".join(map(str, cautioned))


def _recorded_estimand(entry, question):
    """The estimand that the record describes. Functions and tables cannot be stored."""
    arguments = {}
    for argument in fields(entry.estimand):
        given = getattr(entry.estimand, argument.name)
        key = entry.recorded_as.get(argument.name, argument.name)
        if callable(given) or isinstance(given, pd.DataFrame):
            continue
        assert key in question or given is argument.default, f"{key!r} is not in {question}"
        arguments[argument.name] = question.get(key, given)
    return replace(entry.estimand, **arguments)


def check_record_repeats_the_run(entry):
    """This is the one check with tuned penalties, random folds and repeats together."""
    table = entry.simulate(People(entry.rows // 2)).assign(stratum=lambda t: t.g % 2)
    design = {"cluster": "g", "strata": "stratum", "sample_weight": "w"}
    first = run(entry, table, **LINEAR, **design, repeats=2, random_state=7)
    assert np.isfinite(first.numbers).all(axis=None), first.numbers
    record = json.loads(first.result.to_json())
    question, settings = record["question"], record["settings"]
    names = "covariates riesz regressor method folds repeats cluster strata sample_weight missing"
    options = {name: settings[name] for name in [*names.split(), "random_state"]}
    estimand = _recorded_estimand(entry, question)
    if entry.outcome == "y":
        options["outcome"] = question["outcome"]
    again = run(entry, table, estimand, **options)
    require_same(again.all_numbers, first.all_numbers, "Repeating the recorded run")


def check_json_and_report(entry):
    result = usual_run(entry).result
    loaded = type(result).from_json(result.to_json())
    assert type(loaded) is type(result)
    assert str(loaded) == str(result) == str(pickle.loads(pickle.dumps(result)))
    stored, live = (as_table({"": each, **members(each)}) for each in (loaded, result))
    require_same(stored, live, "Loading from JSON", 1e-9)
    pd.testing.assert_frame_equal(loaded.balance(), result.balance())
    with tempfile.TemporaryDirectory() as folder:
        for each in (result, loaded):
            page = each.report(Path(folder) / "report.html").read_text()
            assert "Assumptions" in page and "Balance" in page


def check_n_jobs(entry):
    """With one job nothing runs in parallel, then or later. Two jobs give the same numbers."""
    table = usual_table(entry)
    with patch.object(joblib, "Parallel", wraps=joblib.Parallel) as parallel:
        alone = run(entry, table, **FIXED)
        str(alone.result)
    asked = [call.kwargs.get("n_jobs") for call in parallel.call_args_list]
    assert set(asked) <= {1}, f"n_jobs=1 was given, and joblib was asked for {asked}"
    require_same(run(entry, table, n_jobs=2, **FIXED).all_numbers, alone.all_numbers, "n_jobs=2")


TEXTBOOK_CHECKS = (
    check_textbook,
    check_textbook_with_clusters_and_weights,
    check_textbook_with_strata,
)
FIT_CHECKS = (
    check_planted_confounder,
    grouped.check_fixed_effects,
    grouped.check_category_that_nests_in_the_clusters,
    grouped.check_category_of_a_thousand_levels,
    check_record_repeats_the_run,
    check_json_and_report,
    afterwards.check_pool,
    afterwards.check_analyses,
    afterwards.check_pooled_analyses,
    afterwards.check_subgroup_alone,
    command_line.check_command_line,
    invariance.check_default_learners,
    invariance.check_dask,
    invariance.check_small_fault_in_a_large_table,
    invariance.check_table_is_left_alone,
)
"""These concern the fit, so its analyses do not repeat them."""
CHECKS = (
    *TEXTBOOK_CHECKS,
    invariance.check_row_order,
    invariance.check_row_order_with_ties,
    invariance.check_labels,
    invariance.check_units,
    invariance.check_dtypes_and_libraries,
    invariance.check_size_thresholds,
    invariance.check_weights,
    invariance.check_two_way_clusters,
    awkward.check_awkward_tables,
    check_randomised_tables,
    check_n_jobs,
    *FIT_CHECKS,
)


def checks_of(entry):
    left_out = TEXTBOOK_CHECKS if entry.textbook is None else ()
    left_out += FIT_CHECKS if entry.analysis is not None else ()
    return [check for check in CHECKS if check not in left_out]


def check_estimand(entry):
    """Run every check on one `Entry`, and raise the first failure."""
    for check in checks_of(entry):
        check(entry)
