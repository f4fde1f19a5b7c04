"""Sphinx builds the manual from the Markdown pages, and the reference from the docstrings."""

import inspect
import shutil
from pathlib import Path

import directdml

project = "directdml"
version = release = directdml.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["examples"]
html_theme = "furo"
html_title = "directdml"
html_show_copyright = False
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # 100 columns then fit.
smartquotes = False  # Quoted options must be fit to copy.

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = myst_dmath_allow_space = False  # So that prices are not mathematics.
myst_heading_anchors = 3

default_role = "py:obj"
rst_epilog = r".. |α| replace:: \|α\|"  # In a docstring these bars mean the absolute value.
autodoc_typehints = "none"  # The docstrings give the types.
autosummary_generate = False
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False

# The reference's sections, and the packages whose public names each holds.
SECTIONS = {
    "Calls": ("api", "files"),
    "Estimands": ("estimands", "study"),
    "Results": ("results", "inference", "analyses"),
    "Riesz learners": ("learners",),
    "Divergences": ("risk",),
    "Errors and warnings": ("errors",),
}


def entry(name: str) -> str:
    """A public name's page. The methods of estimands and divergences are not for users."""
    public = getattr(directdml, name)
    heading = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: directdml\n\n"
    if not inspect.isclass(public):
        return f"{heading}.. autofunction:: {name}\n"
    page = f"{heading}.. autoclass:: {name}\n"
    if package_of(name) in ("estimands", "study", "risk", "errors"):
        return page
    if package_of(name) == "learners":
        methods = ("fit", "predict", "score")  # The rest are scikit-learn's, or internal.
        return page + "".join(f"\n   .. automethod:: {method}\n" for method in methods)
    # A result's constructor is not for users, so its signature is left out.
    page = f"{heading}.. autoclass:: {name}()\n   :members:\n"
    if public.__base__.__name__ in directdml.__all__ and name != "Result":
        return page + "   :show-inheritance:\n"
    return page + "   :inherited-members:\n"


def package_of(name: str) -> str:
    return getattr(directdml, name).__module__.split(".")[1]


def write_reference(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    index = ["Classes and functions\n=====================\n\n.. currentmodule:: directdml\n"]
    for title, packages in SECTIONS.items():
        listed = "".join(f"   {n}\n" for n in directdml.__all__ if package_of(n) in packages)
        index.append(f"{title}\n{'-' * len(title)}\n\n.. autosummary::\n   :nosignatures:\n")
        index.append(f"{listed}\n.. toctree::\n   :hidden:\n\n{listed}")
    (folder / "index.rst").write_text("\n".join(index), encoding="utf-8")
    for name in directdml.__all__:
        (folder / f"{name}.rst").write_text(entry(name), encoding="utf-8")


write_reference(Path(__file__).parent / "api")
