"""What a result holds: its labels, its variance's parts, and their way through a file."""

import copy
import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import directdml as dd

PLAIN = {"outcome": "y", "riesz": "linear", "regressor": "linear", "folds": 1}
ARMS = {
    "intervals": list(pd.interval_range(0, 30, 3)),
    "dates": list(pd.date_range("2020-01-01", periods=3)),
    "pairs": [(0, 0), (0, 1), (1, 0)],
}


def trial(labels=(0, 1, 2)):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=300), "d": [labels[k % 3] for k in range(300)]})
    return table.assign(y=np.arange(300) % 3 + table.x + rng.normal(size=300))


@pytest.mark.parametrize("labels", ARMS.values(), ids=ARMS)
def test_labels_keep_their_type_and_are_also_found_by_their_text(labels):
    live = dd.estimate(trial(labels), dd.MultiArm("d", control=labels[0]), **PLAIN)
    assert list(live) == labels[1:] == live.to_frame().label.tolist()
    assert list(live.means) == labels and len(live.pairwise.table()) == 3
    loaded = dd.ResultSet.from_json(live.to_json())
    assert str(loaded) == str(live)
    for result in (live, loaded, dd.pool([live, loaded])):
        for label in (labels[2], str(labels[2])):
            assert result[label].estimate == pytest.approx(live.table().estimate.iloc[1])
            assert result.contrast({label: 2}).estimate == pytest.approx(2 * live[label].estimate)


def test_the_components_sum_to_the_variance_live_loaded_and_pooled():
    tables = [trial().assign(y=lambda t, s=s: t.y + s * t.d) for s in (0, 0.1)]
    for question in (dd.MultiArm("d"), dd.ATE("d", treated=1, control=0)):
        rows = slice(None) if isinstance(question, dd.MultiArm) else tables[0].d < 2
        fits = [dd.estimate(table[rows], question, **PLAIN) for table in tables]
        for result in (fits[0], dd.pool(fits)):
            components = result.variance_components
            total = components.sum(axis=components.ndim - 1)
            np.testing.assert_allclose(total, result.to_frame().std_error ** 2)
            assert ("imputations" in components) == (result is not fits[0])
            assert type(result).from_json(result.to_json()).variance_components.equals(components)


def test_an_interval_stays_within_what_the_quantity_can_be():
    table = pd.DataFrame({"d": [1] * 12 + [0] * 12, "y": [1] * 11 + [0] * 12 + [1]})
    with warnings.catch_warnings(action="ignore", category=dd.Caution):
        live = dd.estimate(table, dd.ATE("d"), outcome="y")
        results = live, dd.Result.from_json(live.to_json()), dd.pool([live, live])
    for result in results:
        assert result.estimate + 1.96 * result.std_error > 1 == result.conf_int()[1]


def test_cautions_keep_their_codes():
    table = trial().query("d < 2").assign(y=lambda t: t.y.mask(t.index == 0))
    with pytest.warns(dd.DataWarning):
        live = dd.estimate(table, dd.ATE("d"), missing="drop", **PLAIN)
    for result in (dd.Result.from_json(live.to_json()), dd.pool([live, live])):
        assert [caution.code for caution in result.warnings] == ["rows-left-out"]


@pytest.fixture(scope="module")
def record():
    fits = [dd.estimate(trial().assign(x=lambda t, p=p: t.x**p), dd.MultiArm("d"), **PLAIN)
            for p in (1, 3)]  # fmt: skip
    return json.loads(dd.pool(fits).to_json())


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["numbers", "std_error"], [0.1]),
        (["numbers", "std_error"], [0.1, -0.1]),
        (["numbers", "estimate"], [1.0, "2"]),
        (["numbers", "correlation"], [[1, 2], [2, 1]]),
        (["numbers", "correlation"], [[1, 0], [1]]),
        (["numbers", "labels"], [{}, 2]),
        (["numbers", "imputations", "estimates"], [[1.0, 2.0]]),
        (["numbers", "variance_components", "sampling"], []),
        (["parts", "means", "freedom"], None),
        (["settings", "method"], "guess"),
        (["wording", "facts"], [["alone"]]),
        (["warning_codes"], ["one too many"] * 9),
        (["fraction_missing"], [0.1]),
        (["balance"], [{"covariate": "x"}]),
        (["n"], -1),
        (["fit_tables", "exclusions"], "none"),
    ],
    ids=lambda each: ".".join(each) if isinstance(each, list) and "numbers" in each else "",
)
def test_damage_is_refused_by_its_key(record, path, value):
    damaged = holder = copy.deepcopy(record)
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] = value
    with pytest.raises(dd.DataError, match=f"damaged at '{re.escape('.'.join(path))}"):
        dd.ResultSet.from_json(damaged)


def test_a_file_that_was_cut_short_or_lost_a_key_is_refused(record):
    with pytest.raises(dd.DataError, match="could not be read"):
        dd.ResultSet.from_json(json.dumps(record)[:-40])
    with pytest.raises(dd.DataError, match="lacks wording"):
        dd.ResultSet.from_json({key: value for key, value in record.items() if key != "wording"})
