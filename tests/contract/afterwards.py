"""What can be done with a result: analyses that suit it or not, and pooling."""

from functools import cache
from inspect import getmembers, isfunction

import numpy as np

import directdml as dd
from directdml.study.capabilities import LackingError
from tests.contract.running import (
    FIXED,
    as_table,
    members,
    require_same,
    run,
    usual_run,
    usual_table,
)

SHOWS = (
    "plot", "to_", "from_", "report", "summary", "table", "balance", "baseline_table", "conf_int",
)  # fmt: skip
UNSPLIT = FIXED | {"folds": 1}
"""Quick, and with weights that are tame enough in a small table to bound a bias."""
ARGUMENTS = {"aggregate": ["cohort"]}


def analyses_of(kind):
    """An analysis is any public method of a result that does not merely show or store it."""
    return [name for name, _ in getmembers(kind, isfunction) if not name.startswith(("_", *SHOWS))]


def compared_label(result):
    """The number whose subgroups are compared: the last of several, unless one sums them up."""
    if isinstance(result, dd.Result) or result._has("overall"):
        return None
    return list(result)[-1]


def _means(result):
    return result.means() if callable(result.means) else result.means


def _bounds(result):
    bounds = result.sensitivity()
    for each in bounds.values() if isinstance(bounds, dict) else [bounds]:
        assert each.conf_int[0] < each.bounds[0] < each.estimate < each.bounds[1] < each.conf_int[1]
    return bounds


def _value_of_rule(result):
    arms = (1, 0) if isinstance(result, dd.Result) else (list(result)[-1], 0)
    return result.policy_value(lambda table: np.where(table.kind == "a", *arms))


SHARED = {
    "subgroups": lambda result: result.subgroups("kind", of=compared_label(result)),
    "by": lambda result: result.by("kind"),
    "means": _means,
    "risk_ratio": lambda result: result.risk_ratio(),
    "odds_ratio": lambda result: result.odds_ratio(),
    "sensitivity": _bounds,
    "projection": lambda result: result.projection(["u"]),
    "cate": lambda result: result.cate(["kind"]).groups(),
    "policy": lambda result: result.policy(["x"], depth=1).value,
    "policy_value": _value_of_rule,
}
"""The analyses that every result has, unless its question lacks what they need."""
OF_ONE_TABLE = ("sensitivity", "cate", "policy")
"""These give bounds or a learnt function, for which Rubin's rules have no counterpart."""


def _analyse(result, name):
    if name == "contrast":
        return result.contrast({list(result)[-1]: 1})
    if name in SHARED:
        return SHARED[name](result)
    return getattr(result, name)(*ARGUMENTS.get(name, []))


def _attempt(result, name):
    """What an analysis gives, checked to be finite, or the error with which it is refused."""
    try:
        found = _analyse(result, name)
    except dd.DataError as error:
        assert len(str(error).split()) >= 5, f"{name} is refused with no cause: {error}"
        return error
    assert "nan" not in str(found).split(), f"{name} gives\n{found}"
    if name != "compare" and (numbers := as_table(found)) is not None:
        assert np.isfinite(numbers).all(axis=None), f"{name} gives\n{numbers}"
    return found


def _with_positive_outcome(entry, table):
    """A ratio needs positive means, which a table that was made for differences may not have."""
    if table.y.min() >= 0:
        return table
    return table.assign(
        **{name: table[name] + 20 for name in entry.in_outcome_units if name in table}
    )


@cache
def analysed_table(entry):
    return _with_positive_outcome(entry, usual_table(entry))


@cache
def live_analyses(entry):
    """A fit, and what each of its analyses gives."""
    result = run(entry, analysed_table(entry), **UNSPLIT).result
    names = dict.fromkeys([*SHARED, *analyses_of(type(result))])
    return result, {name: _attempt(result, name) for name in names}


def _imputed(table):
    """The table with other values of `x` for a third of the people."""
    return table.assign(x=table.x.where(table.person % 3 > 0, table.x / 2 + table.u / 20))


@cache
def _imputed_runs(entry):
    return usual_run(entry), run(entry, _imputed(usual_table(entry)), **FIXED)


def check_analyses(entry):
    """Each shared analysis works, or the question has declared why it cannot. Odds need events."""
    result, analyses = live_analyses(entry)
    for name in SHARED.keys() - {"odds_ratio"}:
        outcome = analyses[name]
        is_refused = isinstance(outcome, dd.DataError)
        assert not is_refused or isinstance(outcome, LackingError), f"{name} fails: {outcome}"
    if not isinstance(means := analyses["means"], dd.DataError) and isinstance(means, dict):
        treated, control = (as_table(means[arm]).estimate for arm in ("treated", "control"))
        np.testing.assert_allclose(treated - control, as_table(result).estimate, atol=1e-8)
    loaded = type(result).from_json(result.to_json())
    assert set(loaded._contents.analyses) == set(result._contents.analyses)
    for name in analyses:
        _attempt(loaded, name)
    subgroups = analyses["subgroups"]
    assert str(dd.ResultSet.from_json(subgroups.to_json())) == str(subgroups)


def check_pooled_analyses(entry):
    """What has a covariance is pooled by Rubin's rules, and the rest is refused."""
    first, analyses = live_analyses(entry)
    second = run(entry, _imputed(analysed_table(entry)), **UNSPLIT).result
    pooled = dd.pool([first, second])
    for name, live in analyses.items():
        found = _attempt(pooled, name)
        if name not in SHARED:
            continue
        if name in OF_ONE_TABLE or isinstance(live, dd.DataError):
            assert isinstance(found, dd.DataError), f"{name} is pooled, and gives {found}"
            continue
        assert not isinstance(found, dd.DataError), f"{name} cannot be pooled: {found}"
        scale = np.log if name.endswith("ratio") else np.asarray
        each = [scale(as_table(one).estimate) for one in (live, _analyse(second, name))]
        np.testing.assert_allclose(
            scale(as_table(found).estimate), np.mean(each, axis=0), atol=1e-8
        )


def check_subgroup_alone(entry):
    """Adjusted for its own column, a subgroup is as an unadjusted fit to that subgroup alone.

    A regression on a dose or on a later column shares that slope between the subgroups. The two
    then differ by a product of errors, which is why they need only agree to a tenth of an error.
    """
    table = usual_table(entry).assign(half=lambda t: np.where(t.kind == "a", "a", "rest"))
    options = {"riesz": "linear", "regressor": "linear", "folds": 1}
    groups = run(entry, table, covariates=["half"], **options).result.by("half")
    found = groups[groups.index.get_level_values(-1) == "rest"]
    alone = run(entry, table[table.half == "rest"], covariates=[], **options).numbers
    found = as_table(found).set_axis(alone.index)
    require_same(found[["estimate", "std_error"]], alone[["estimate", "std_error"]], "by", 0.1)


def check_pool(entry):
    """The result and its members follow Rubin's rules, and the pooled result can be stored."""
    runs = _imputed_runs(entry)
    pooled = dd.pool([each.result for each in runs])
    assert type(pooled) is type(runs[0].result)
    loaded = type(pooled).from_json(pooled.to_json())
    assert str(loaded) == str(pooled)
    found = as_table({"": as_table(loaded), **members(loaded)})
    first, second = (each.all_numbers.loc[found.index] for each in runs)
    within = (first.std_error**2 + second.std_error**2) / 2
    between = (first.estimate - second.estimate) ** 2 / 2
    np.testing.assert_allclose(found.estimate, (first.estimate + second.estimate) / 2, atol=1e-9)
    np.testing.assert_allclose(found.std_error, np.sqrt(within + 1.5 * between), 1e-4, 1e-9)
