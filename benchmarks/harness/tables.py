"""Markdown tables, and their places in the docs."""

from __future__ import annotations

import re
from pathlib import Path

import pandas as pd

from benchmarks.harness.stored import fingerprint

DOCS = Path(__file__).parents[2] / "docs"


def markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy().tolist()]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def publish(name: str, table: pd.DataFrame, quick: bool) -> None:
    """Print a table. A full run also replaces the one between its markers in the docs.

    The markers are `<!-- name -->` and `<!-- end -->`. The table says which source made it.
    """
    print(f"\n{name}\n\n{markdown(table)}", flush=True)
    stamped = f"{markdown(table)}\n\nMeasured on source `{fingerprint()}`.\n"
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in [] if quick else DOCS.rglob("*.md"):
        text = page.read_text(encoding="utf-8")
        if block.search(text):
            page.write_text(block.sub(lambda m: m[1] + stamped + m[2], text), encoding="utf-8")
