"""The manual shows what its examples really print and draw, and covers every public name."""

import re

import pytest

import directdml as dd
from docs.examples import arithmetic
from docs.examples.pages import EXAMPLE, PAGES, ROOT, run_page


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text())], ids=lambda p: p.name
)
def test_outputs_and_figures_are_fresh(page):
    differences = run_page(page).differences()
    if differences and not arithmetic.is_as_recorded():
        pytest.skip("The examples run, but another processor or other versions gave the outputs.")
    assert not differences, "\n".join([*differences, "Run `make examples`."])


def test_the_citation_has_the_current_version():
    assert f"\nversion: {dd.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text()
    public = [getattr(dd, name) for name in dd.__all__]
    results = [each for each in public if each.__module__.startswith("directdml.results")]
    members = [name for kind in results for name in dir(kind) if name[0] != "_"]
    assert [name for name in dd.__all__ + members if not re.search(rf"`{name}\b", reference)] == []


def test_every_page_is_in_the_contents_and_the_readme():
    contents, readme = (ROOT / "docs" / "index.md").read_text(), (ROOT / "README.md").read_text()
    pages = [page for page in PAGES if page.stem not in ("README", "index")]
    assert [page.name for page in pages if page.stem not in contents.splitlines()] == []
    assert [page.name for page in pages if f"docs/{page.name}" not in readme] == []
