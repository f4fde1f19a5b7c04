"""A table for a paper, in the four forms that each of them has."""

from __future__ import annotations

from abc import ABC, abstractmethod
from pathlib import Path

import pandas as pd

from directdml.report.markup import TextTable
from directdml.storage.sources import export


class PrintedTable(ABC):
    """It prints as text and shows as HTML in a notebook. Names and labels always stay text."""

    @abstractmethod
    def _text_table(self) -> TextTable: ...

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Give the table as a frame, with its numbers unrounded."""

    def to_latex(self, path: str | Path | None = None) -> str:
        """Give the table as a ``tabular`` that needs no LaTeX package.

        Names in scripts other than Latin and Greek need XeLaTeX or LuaLaTeX, and a font with them.

        Parameters
        ----------
        path : str or pathlib.Path, optional
            A file to write it to.

        Returns
        -------
        str
            The LaTeX.
        """
        return export(self._text_table().to_latex(), path)

    def to_markdown(self, path: str | Path | None = None) -> str:
        """Give the table in Markdown, as GitHub, Quarto and Jupyter read it.

        Parameters
        ----------
        path : str or pathlib.Path, optional
            A file to write it to.

        Returns
        -------
        str
            The Markdown.
        """
        return export(self._text_table().to_markdown(), path)

    def to_html(self, path: str | Path | None = None) -> str:
        """Give the table as an HTML element, which a word processor can also open.

        Parameters
        ----------
        path : str or pathlib.Path, optional
            A file to write it to.

        Returns
        -------
        str
            The HTML.
        """
        return export(self._text_table().to_html(), path)

    def _repr_html_(self) -> str:
        return self.to_html()

    def __repr__(self) -> str:
        return self._text_table().to_text()
