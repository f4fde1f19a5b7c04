"""Every example in the manual runs, and the manual covers every public name."""

import re
import shlex
from pathlib import Path

import pytest

import directdml as dd
from directdml.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(python|console)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        else:
            for line in re.findall(r"^\$ directdml (.*)", code.replace("\\\n", ""), re.MULTILINE):
                assert main(shlex.split(line)) == 0


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text()
    members = [name for kind in (dd.Result, dd.Weights) for name in dir(kind) if name[0] != "_"]
    assert [name for name in dd.__all__ + members if not re.search(rf"`{name}\b", reference)] == []
