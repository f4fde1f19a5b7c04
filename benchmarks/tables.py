"""Markdown tables, and their places in the docs."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

DOCS = Path(__file__).parent.parent / "docs"


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy().tolist()]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def publish(name: str, table: pd.DataFrame, quick: bool) -> None:
    """Print a table. A full run also replaces the one between its markers in the docs."""
    print(f"\n{name}\n\n{markdown(table)}", flush=True)
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in [] if quick else DOCS.glob("*.md"):
        text = page.read_text()
        if block.search(text):
            page.write_text(block.sub(lambda m: f"{m[1]}{markdown(table)}\n{m[2]}", text))
