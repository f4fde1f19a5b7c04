import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import directdml as dd
from tests.simulated import linear

HEADINGS = ["*R&D* #1 `x` ~~50%~~", r"[a](b) | $x^2$ \input{y} <b>", 'β ≥ 2 -- naïve_ "é"\nz']


@pytest.fixture(scope="module")
def event_study():
    unit, period = np.divmod(np.arange(60 * 4), 4)
    first = np.array([2, 3, 0])[unit % 3]
    y = 2.0 * ((first > 0) & (period >= first)) + np.random.default_rng(0).normal(size=240)
    panel = pd.DataFrame({"unit": unit, "period": 2000 + period, "y": y})
    panel["first"] = np.where(first > 0, 2000 + first, 0)
    return linear(panel, dd.StaggeredDiD("unit", "period", "first"), covariates=[])


@pytest.fixture(scope="module")
def awkward(hostile, mediation, event_study):
    return dd.results_table(dict(zip(HEADINGS, (hostile, mediation, event_study), strict=True)))


class Cells(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_fits_stand_side_by_side_with_errors_sizes_and_covariates(people):
    short = linear(people[:300], covariates=["a"])
    long = dd.Result.from_json(linear(people, covariates=["a", "b", "old"]).to_json())
    table = dd.results_table({"Short": short, "Long": long, "Known": dd.Estimate(1.0, 0.5)})
    frame = table.to_frame()
    assert frame.loc["Estimate"].tolist() == [short.estimate, long.estimate, 1.0]
    assert frame.loc["Standard error"].tolist() == [short.std_error, long.std_error, 0.5]
    assert frame.loc["Observations"].tolist() == [300, 400, None]
    assert frame.loc["Adjusted for a"].tolist() == ["Yes", "Yes", None]
    assert frame.loc["Adjusted for b, old"].tolist() == ["No", "Yes", None]
    for text in (str(table), table.to_latex(), table.to_markdown(), table.to_html()):
        assert f"{long.estimate:.3f}" in text and f"({long.std_error:.3f})" in text


def test_a_long_list_of_covariates_goes_in_the_note(table):
    names = {"a": "earnings in the year before", "b": "years of schooling"}
    lines = dd.results_table([linear(table.rename(columns=names))]).to_markdown().splitlines()
    assert "Adjusted for set 1" in lines[-3]
    assert lines[-1].endswith("Set 1: earnings in the year before, years of schooling.")


def test_a_set_has_a_row_for_each_label_and_its_overall_effect(awkward, event_study):
    column = awkward.to_frame()[HEADINGS[2]]
    assert column["Periods since treatment = 0"] == event_study[0].estimate
    assert column["Overall"] == event_study.overall.estimate
    assert np.isnan(column["Estimate"])


def test_a_sets_own_table_says_what_its_rows_are(event_study):
    lines = event_study.to_latex().splitlines()
    assert lines[2].startswith("Periods since treatment & Estimate")
    (overall,) = [line for line in lines if line.startswith("Overall")]
    assert f"{event_study.overall.estimate:.3f}" in overall


@pytest.mark.parametrize("form", ["html", "markdown"])
def test_users_text_stays_text(awkward, hostile, form):
    if form == "html":
        parsed = Cells(awkward.to_html())
    else:
        parsed = Cells(
            MarkdownIt().enable(["table", "strikethrough"]).render(awkward.to_markdown())
        )
    assert parsed.tags <= {"table", "thead", "tbody", "tfoot", "tr", "th", "td", "p"}
    expected = [heading.replace("\n", r"\n") for heading in HEADINGS]
    assert {*expected, hostile.to_frame().outcome[0]} <= set(parsed.texts)


def test_latex_escapes_what_it_would_run(awkward):
    assert r"\$\textbackslash{}frac\{\$ 50\% \_a\_ \& \{\{7*7\}\}" in awkward.to_latex()
    assert r"\input" not in awkward.to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex on PATH")
def test_the_latex_compiles_with_no_package(awkward, hostile, event_study, tmp_path):
    tables = "\n\n".join(each.to_latex() for each in (awkward, hostile, event_study))
    document = rf"\documentclass{{article}}\begin{{document}}{tables}\end{{document}}"
    (tmp_path / "paper.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "-interaction=nonstopmode"]
    done = subprocess.run([*command, "paper.tex"], cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout.decode(errors="replace")[-1500:]


@pytest.mark.parametrize("results", [{}, "ATE", {"A": 1.5}, [None]])
def test_anything_but_results_is_refused(results):
    with pytest.raises(dd.DataError, match="esult"):
        dd.results_table(results)


def test_labels_stars_and_digits():
    results = {name: dd.Estimate(z, 1.0) for name, z in zip("abcd", (1, 1.7, 2, 3), strict=True)}
    lines = str(dd.results_table(results, stars=True, labels={"a": "First"}, digits=1)).splitlines()
    assert lines[0].split() == ["a", "b", "c", "d"]
    assert lines[1].split() == ["Estimate", "1.0", "1.7*", "2.0**", "3.0***"]
    assert "*" not in str(dd.results_table(results))


def test_the_rows_that_a_referee_looks_for(people):
    data = people.assign(z=np.where(people.index % 8 > 0, people.d, 1 - people.d))
    within = linear(data, covariates=["a"], fixed_effects="school", cluster="school")
    plain, late = linear(data, covariates=[]), linear(data, dd.LATE("d", "z"), covariates=[])
    results = [dd.Result.from_json(each.to_json()) for each in (within, plain, late)]
    frame = dd.results_table(results, labels={"school": "School", "y": "Score"}).to_frame()
    assert frame.loc["Fixed effects: School"].tolist() == ["Yes", "No", "No"]
    assert frame.loc["Clusters"].tolist() == [40, None, None]
    assert frame.loc[["Outcome", "Arms compared"], "(1)"].tolist() == ["Score", "1 vs 0"]
    assert frame.loc["Control mean", "(2)"] == pytest.approx(data.y[data.d == 0].mean())
    first = late.first_stage
    assert frame.loc["First-stage F", "(3)"] == pytest.approx(
        (first.estimate / first.std_error) ** 2
    )


def test_a_slope_shares_its_row_with_the_same_slope_in_a_larger_model(people):
    one, two = (linear(people, dd.PartiallyLinear(d), covariates=[]) for d in ("d", ["d", "m"]))
    frame = dd.results_table({"y": one, "d": two}, labels={"y": "Score", "d": "Law"}).to_frame()
    assert frame.loc["Law"].to_dict() == {"Score": one.estimate, "d": two["d"].estimate}


def test_a_ratio_is_marked_and_keeps_its_sample_size(people):
    ratio = linear(people, outcome="died", covariates=[]).risk_ratio()
    column = dd.results_table([ratio]).to_frame()["(1)"]
    assert (column["Ratio"], column["Observations"]) == (ratio.estimate, 400)


def test_a_base_period_is_the_reference_and_earlier_periods_are_tested():
    unit, period = np.divmod(np.arange(60 * 4), 4)
    panel = pd.DataFrame({"unit": unit, "t": period, "first": 3 * (unit % 2)})
    panel["y"] = np.random.default_rng(0).normal(size=240)
    question = dd.StaggeredDiD("unit", "t", "first", base_period="universal")
    result = linear(panel, question, covariates=[])
    table = dd.results_table([result])
    (line,) = [line for line in str(table).splitlines() if "= -1" in line]
    assert line.endswith("reference")
    assert table.to_frame().loc["Earlier periods, p-value", "(1)"] == result.pretrend_p_value


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex on PATH")
def test_wide_tables_fit_an_articles_page(people, tmp_path):
    data = people.assign(earnings=1e4 * people.y + 1e5, savings=-1e3 * people.m)
    result = linear(data, outcome=["earnings", "savings", "died", "y", "m"], covariates=["a", "b"])
    tables = (result, dd.results_table(result, stars=True), result.baseline_table(["earnings"]))
    body = "\n\n\\noindent".join(["", *(table.to_latex() for table in tables)])
    document = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "-interaction=nonstopmode"]
    done = subprocess.run([*command, "paper.tex"], cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0 and b"Overfull" not in done.stdout, done.stdout.decode()[-1500:]
