"""Which rows an event study uses, and which periods it compares."""

import pytest

import directdml as dd
from tests.estimands.panels.studies import fit, panel

EITHER = pytest.mark.parametrize("unit", ["id", None], ids=["panel", "cross-sections"])


@EITHER
def test_rows_in_no_cell_are_not_counted(unit):
    """Ten units are treated from the start, and from period 5 on nobody is untreated."""
    result = fit(panel([1] * 10 + [3] * 20 + [5] * 20), unit)
    assert result.exclusions.to_dict() == {
        "treated with no earlier period to compare": 10 * 6,
        "in a period with no controls": 40 * 2,
    }
    assert result.n == 40 * 4


def test_a_unit_seen_once_is_in_no_comparison():
    result = fit(panel().query("id > 0 or t == 1"))
    assert result.exclusions.to_dict() == {"in no comparison of two periods": 1}


@EITHER
@pytest.mark.parametrize("lead", [2, 3])
def test_periods_of_anticipation_are_compared_with_the_base_period(unit, lead):
    table = panel([6] * 10 + [8] * 10 + [0] * 10, periods=9, noise=1e-4, effect=0)
    table["y"] += 2 * (table.g > 0) * (table.t >= table.g - lead)
    result = fit(table, unit, anticipation=lead)
    assert result.overall.estimate == pytest.approx(2, abs=1e-3)
    assert list(result.table().estimate.loc[-lead - 1 : 0].round(2)) == [0] + [2] * (lead + 1)


@pytest.mark.parametrize(
    ("option", "role"), [({"strata": "part"}, "stratum"), ({"cluster": ["id", "part"]}, "cluster")]
)
def test_a_grouping_that_changes_within_a_unit_is_named(option, role):
    table = panel().assign(part=lambda t: (t.id + (t.t > 3)) % 2)
    with pytest.raises(dd.DataError, match=f"{role} 'part' changes within the unit"):
        fit(table, **option)
