"""Follow-up with a row for each person and year gives the answer of the table it was split from."""

import numpy as np
import pandas as pd
import pytest

import directdml as dd

QUICK = {"riesz": "linear", "regressor": "linear", "repeats": 1, "folds": 2, "n_jobs": 1}
LONG = {"id": "id", "start": "start"}
pytestmark = pytest.mark.filterwarnings("error::directdml.DataWarning")


def cohort(n=400):
    rng = np.random.default_rng(0)
    age, arm = rng.normal(size=n), rng.integers(0, 2, n)
    times = [rng.uniform(2, 9, n), rng.exponential((5 + 4 * arm) * np.exp(-0.3 * age))]
    times = np.array([*times, rng.exponential(20, n)])
    people = pd.DataFrame({"id": 100 + np.arange(n), "arm": arm, "age": age, "stop": times.min(0)})
    return people.assign(
        status=times.argmin(0),
        died=1 * (times.argmin(0) == 1),
        site=np.arange(n) % 40,
        w=rng.uniform(1, 3, n),
    )


def split(people):
    rows = people.loc[people.index.repeat(np.ceil(people.stop).astype(int))]
    rows = rows.assign(start=rows.groupby("id").cumcount()).reset_index(drop=True)
    goes_on = rows.start + 1 < rows.stop
    rows.loc[goes_on, ["status", "died"]] = 0
    return rows.assign(stop=rows.stop.mask(goes_on, rows.start + 1)).sample(frac=1, random_state=0)


PEOPLE = cohort()
ROWS = split(PEOPLE)
LONGEST = int(PEOPLE.id[PEOPLE.stop.idxmax()])


def survival(table, covariates=(), long=LONG, **options):
    question = dd.Survival("arm", "died", [2, 5], **long)
    return dd.estimate(table, question, outcome="stop", covariates=covariates, **QUICK, **options)


def assert_same(one, other):
    assert one.n == other.n
    pd.testing.assert_frame_equal(one.table(), other.table())


def in_year(year):
    return (ROWS.id == LONGEST) & (ROWS.start == year)


def test_the_long_form_gives_the_wide_answer_with_clusters_weights_and_subgroups():
    design = {"covariates": ["age"], "cluster": "site"}
    wide = survival(PEOPLE, long={}, sample_weight="w", **design)
    long = survival(ROWS, sample_weight=ROWS.w.to_numpy(), **design)
    assert_same(long, wide)
    assert_same(*(each.subgroups("age", of=5, bins=2) for each in (long, wide)))


def test_the_start_is_optional_and_blanks_may_stand_for_what_other_rows_say():
    is_last = ROWS.stop == ROWS.groupby("id").stop.transform("max")
    sparse = ROWS.assign(died=ROWS.died.where(is_last), arm=ROWS.arm.where(ROWS.start == 0))
    assert_same(survival(sparse.set_index("id"), long={"id": "id"}), survival(PEOPLE, long={}))


def test_several_labels_may_mean_censored():
    ending = ROWS.status.map({0: "ongoing", 1: "relapse", 2: "death"})
    ending = ending.mask((ROWS.status == 0) & (ROWS.stop % 1 > 0), "-")
    ending = ending.mask((ending == "-") & (ROWS.id % 2 == 0), "moved")

    def incidence(table, *labels, **options):
        question = dd.CumulativeIncidence("arm", *labels, [2, 5], **options)
        return dd.estimate(table, question, outcome="stop", covariates=[])

    rows = ROWS.assign(ending=ending)
    long = incidence(rows, "ending", "relapse", censored=["ongoing", "-", "moved"], **LONG)
    assert_same(long, incidence(PEOPLE, "status", 1))
    with pytest.raises(dd.DataError, match="goes on after ending = ongoing"):
        incidence(rows, "ending", "relapse", censored=["-", "moved"], **LONG)


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        (ROWS[~in_year(0)], "begins at 1, and not at 0. Late entry"),
        (ROWS[~in_year(2)], "gap from 2 to 3"),
        (pd.concat([ROWS, ROWS[in_year(2)]]), "overlap from 2 to 3"),
        (ROWS.assign(arm=ROWS.arm ^ in_year(2)), "'arm' changes.*Regime"),
        (ROWS.assign(w=ROWS.w + in_year(2)), "weight 'w' changes"),
    ],
)
def test_broken_follow_up_is_refused_with_the_person_named(rows, fault):
    with pytest.raises(dd.DataError, match=fault) as refusal:
        survival(rows, sample_weight="w")
    assert f"id = {LONGEST}" in str(refusal.value)


def test_a_final_status_on_every_row_is_not_an_event_in_the_first():
    with pytest.raises(dd.DataError, match="on every row"):
        survival(ROWS.assign(died=ROWS.groupby("id").died.transform("max")))


def test_follow_up_ends_at_the_first_of_recurrent_events():
    after = PEOPLE[PEOPLE.died == 1].assign(start=lambda t: t.stop + 1, stop=lambda t: t.stop + 3)
    with pytest.warns(dd.DataWarning, match=f"Left out {len(after)} later rows"):
        assert_same(survival(pd.concat([ROWS, after])), survival(PEOPLE, long={}))


def test_a_covariate_that_changes_is_read_at_baseline():
    with pytest.warns(dd.DataWarning, match="'age' change between a person's rows"):
        long = survival(ROWS.assign(age=ROWS.age + ROWS.start * ROWS.arm), ["age"])
    assert_same(long, survival(PEOPLE, ["age"], long={}))


def test_exclusions_count_people():
    rows = ROWS.assign(arm=ROWS.arm.mask(ROWS.id < 103), stop=ROWS.stop.mask(in_year(2)))
    with pytest.warns(dd.DataWarning, match="Left out 4"):
        result = survival(rows)
    assert (result.n, result.exclusions.tolist()) == (396, [1, 3])


@pytest.mark.parametrize(
    ("rows", "advice"),
    [
        (ROWS, "id='id' and start='start'"),
        (ROWS.drop(columns="start").rename(columns={"id": "nhs"}), "id='nhs'"),
        (pd.concat([PEOPLE] * 2), "repeat one follow-up time"),
    ],
)
def test_a_table_that_looks_long_gets_a_notice(rows, advice):
    with pytest.warns(dd.DataWarning, match=advice):
        survival(rows, long={})


@pytest.mark.parametrize("size", [2, 10])
def test_people_in_clusters_do_not_look_long(size):
    families = PEOPLE.assign(id=PEOPLE.id // size, stop=np.ceil(PEOPLE.stop))
    assert not survival(families, long={}, cluster="id").warnings
