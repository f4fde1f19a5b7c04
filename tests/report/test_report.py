import html
import json
import os
import re
import shutil
import subprocess

import pytest

import directdml as dd
from directdml.report import page
from tests.simulated import linear


@pytest.fixture
def text_of(tmp_path, monkeypatch):
    """A report's words. Its pictures are replaced by their titles, which is much quicker."""
    monkeypatch.setattr(page.Plot, "address", lambda plot, width: "")

    def text(result):
        body = result.report(tmp_path / "r.html").read_text().split("</style>")[1]
        return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", body)).split())

    return text


def test_it_opens_with_the_number_and_its_plot_and_ends_with_the_methods(people, text_of):
    result = linear(people, covariates=["a", "b"], cluster="school")
    text, (low, high) = text_of(result), result.conf_int()
    assert text.startswith(
        f"The average treatment effect of d (treated = 1, control = 0) on y is "
        f"{result.estimate:.3f}, with a 95% confidence interval from {low:.3f} to {high:.3f}. "
        "Estimate. "
    )
    methods = text.rsplit(" Methods ", 1)[1]
    assert methods.startswith("We estimated the average treatment effect")
    for fact in ("400 observations", "a and b", "5 folds", "clustering by school", dd.__version__):
        assert fact in methods


def test_a_set_opens_with_its_numbers(mediation, text_of):
    opening = text_of(mediation).split(" Estimates. ")[0]
    for label in mediation:
        shown = re.search(rf"(-?[\d.]+) \({label}; ", opening)[1]
        assert float(shown) == pytest.approx(mediation[label].estimate, abs=0.001)


def test_the_methods_claim_only_what_was_done(people, text_of):
    known = linear(people, covariates=["a"], riesz=dd.KnownPropensity(0.5), folds=1)
    methods = text_of(known).rsplit(" Methods ", 1)[1]
    assert "known probabilities" in methods and "without cross-fitting" in methods
    assert "learned directly" not in methods and "clustering" not in methods
    surveyed = linear(people, covariates=["a"], strata="old")
    assert "stratification by old" in text_of(surveyed) and "strata old" in str(surveyed)


def test_the_methods_say_what_became_of_missing_values(people, text_of):
    holed = people.assign(
        a=people.a.mask(people.index < 9),
        y=people.y.mask(people.index > 380),
        d=people.d.mask(people.index.isin([20, 21])),
    )
    methods = text_of(linear(holed, covariates=["a", "b"])).rsplit(" Methods ", 1)[1]
    for fact in ("left out 2 observations", "values of a were filled", "missing at random"):
        assert fact in methods
    assert "issing" not in text_of(linear(people, covariates=["a"])).rsplit(" Methods ", 1)[1]


def test_it_holds_all_that_was_asked_for_and_so_does_its_json(people, text_of):
    result = linear(people, outcome="died", covariates=["a", "b", "old"])
    assert "ratio of" not in text_of(result) and "Subgroups" not in text_of(result)
    ratio, odds = result.risk_ratio(), result.odds_ratio()
    groups, slope = result.by("old", level=0.9), result.projection(["a"])["a"]
    bounds = result.sensitivity(0.1, 0.2, benchmark="b")
    policy = result.policy(["a"], depth=1)
    result.cate(["a"])
    expected = [
        f"risk ratio of died, treated over control, is {ratio.estimate:.3f}",
        f"odds ratio of died, treated over control, is {odds.estimate:.2f}"[:-1],
        "Subgroups by old",
        "90% confidence interval",
        f"{groups.estimate[1]:.4f}",
        f"{slope.estimate:.4f}",
        f"{bounds.bounds[0]:.4f}",
        "Benchmarks",
        "Sensitivity. ",
        "Who is affected, by a",
        "AUTOC",
        "Importance",
        " ".join(str(policy).split()),
        "Comparison of methods",
    ]
    for text in (text_of(result), text_of(dd.Result.from_json(result.to_json()))):
        assert [words for words in expected if words not in text] == []


def test_json_keeps_the_omitted_confounders_though_no_report_came_first(people, text_of):
    loaded = dd.Result.from_json(linear(people, covariates=["a"]).to_json())
    assert "this is the robustness value" in text_of(loaded)


@pytest.mark.parametrize("name", ["r.pdf", "r.DOCX", "r.md", "r.json"])
def test_it_is_never_written_under_another_formats_name(mediation, tmp_path, name):
    with pytest.raises(dd.DataError, match=r"r\.html"):
        mediation.report(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_caution_about_another_method_is_not_one_about_the_answer(people, text_of):
    result = linear(people, outcome="died", covariates=["a", "b"])
    loaded = dd.Result.from_json(result.to_json())
    for each in (result, loaded):
        before, after = text_of(each).split("Comparison of methods")
        assert "TMLE clipped" in after and "TMLE clipped" not in before
        assert not each.warnings
        with pytest.warns(dd.EstimationWarning, match="TMLE clipped"):
            each.compare()


def test_the_notebook_view_states_the_assumptions(hostile, mediation):
    assert "No unmeasured confounding" in hostile._repr_html_()
    assert "<script>" not in hostile._repr_html_()
    assert "Assumptions" in mediation._repr_html_()


def test_the_summary_uses_the_fields_words(hostile, people):
    assert "95% confidence interval" in str(hostile) and "Standard error" in str(hostile)
    assert "\x1b" not in str(hostile)
    mean = linear(people, dd.PotentialOutcomeMean("d", 1), covariates=["a"])
    assert f"{mean.effective_sample_size.iloc[0]:.0f} (d = 1)" in str(mean)


PROBE = """<iframe src="r.html" width="{width}" onload="
const d = this.contentDocument, page = d.documentElement;
document.body.textContent = JSON.stringify({{
  overflow: page.scrollWidth - page.clientWidth,
  pictures: [...d.images].filter(i => i.naturalWidth > 0).length,
  injected: d.querySelectorAll('script, b, i').length,
  sections: [...d.querySelectorAll('h2')].map(h => h.textContent),
  opening: d.querySelector('h1').textContent.slice(0, 28)}})"></iframe>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium on PATH")
@pytest.mark.parametrize("width", [1280, 360])
def test_the_report_in_a_browser(hostile, tmp_path, width):
    page = hostile.report(tmp_path / "r.html").read_text()
    assert not re.search(r'(src|href)="(?!data:)', page)
    (tmp_path / "probe.html").write_text(PROBE.format(width=width))
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--allow-file-access-from-files",
        "--dump-dom",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        "chromium",
        *flags,
        f"--user-data-dir={tmp_path}/p",
        (tmp_path / "probe.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert json.loads(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]) == {
        "overflow": 0,
        "pictures": 6,
        "injected": 0,
        "sections": [
            "Cautions",
            "Estimate",
            "Omitted confounders",
            "Who was studied",
            "Diagnostics",
            "Assumptions",
            "To repeat this run",
            "Methods",
        ],
        "opening": "The average treatment effect",
    }


def test_the_methods_count_the_clusters_and_name_their_correction(people, text_of):
    methods = text_of(linear(people, covariates=[], cluster="school")).rsplit(" Methods ", 1)[1]
    assert "With 40 clusters, they have the CR2 correction" in methods
