import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import directdml as dd
from tests.simulated import linear


def arrow(values, kind=None):
    return pd.arrays.ArrowExtensionArray(pa.array(values, kind))


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.assign(d=[Decimal(f"{v:.10f}") for v in t.d], y=list(map(Decimal, t.y))),
        lambda t: t.assign(d=np.where(t.d, "+", "-")),
        lambda t: t.assign(person=range(600)).set_index(["person", "d"]),
        lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
        lambda t: t.assign(d=arrow(pa.array(np.where(t.d, "yes", "no")).dictionary_encode())),
        lambda t: t.assign(b=arrow([Decimal(int(v)) for v in t.b], pa.decimal128(9, 2))),
        lambda t: t.assign(
            b=arrow(t.b.astype("int32"), pa.int32()).astype(pd.ArrowDtype(pa.date32()))
        ),
        lambda t: t.assign(b=arrow(pd.to_timedelta(t.b, "D"))),
        lambda t: t.assign(b=pd.PeriodIndex.from_ordinals(t.b.astype(int), freq="D")),
    ],
)
def test_other_types_give_the_same_answer(table, change):
    table = table.assign(b=(100 * table.b).round())
    assert linear(change(table)).estimate == pytest.approx(linear(table).estimate)


def test_two_digit_years_that_straddle_a_century_are_refused(table):
    born = pd.Timestamp("1975-01-01") + pd.to_timedelta((table.a * 9000).round(), "D")
    with pytest.raises(dd.DataError, match=r"'a'.*century"):
        linear(table.assign(a=born.dt.strftime("%d-%b-%y")))


def test_a_confounder_left_in_the_index_is_mentioned(table):
    with pytest.warns(dd.DataWarning, match="index holds 'a'"):
        linear(table.set_index("a"))
    assert linear(table.set_index("a"), covariates=["a", "b"]).estimate == linear(table).estimate


def test_a_later_edit_to_the_frame_changes_nothing(table):
    expected, result = linear(table.copy()), linear(table)
    table.loc[:, ["a", "b", "y"]] = 0.0
    pd.testing.assert_frame_equal(result.by("a"), expected.by("a"))
    assert result.unadjusted.estimate == expected.unadjusted.estimate


def test_names_and_cells_are_never_run(table, tmp_path):
    code = f"__import__('pathlib').Path({str(tmp_path / 'ran')!r}).touch()"
    data = table.assign(**{code: table.b**2, "g": np.resize([code, "plain", "{1/0}"], 600)})
    result = linear(data, riesz=dd.LinearRiesz(basis="bs(a, df=4) + g"))
    assert (
        len(result.projection([code, "g"]))
        == len(result.projection("a + g"))
        == len(result.projection(code)) + 2
    )
    assert not (tmp_path / "ran").exists()


def test_plain_covariates_are_copied_only_once():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(200_000, 40))).add_prefix("x")
    table["d"] = rng.integers(2, size=len(table))
    dd.balancing_weights(table.head(1000), dd.ATT("d"))  # Imports are not counted.
    tracemalloc.start()
    weights = dd.balancing_weights(table, dd.ATT("d"))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 1.7 * table.memory_usage().sum()
    before = weights.balance()
    table.iloc[:, 0] = 0.0
    pd.testing.assert_frame_equal(weights.balance(), before)
