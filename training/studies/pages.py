"""Puts a script's tables and figures into docs/."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"
IMAGES = DOCS / "images"


def show(header: list[str], rows: list[list[str]]) -> str:
    """Prints a table, from which a page may quote a few figures, and returns it."""
    table = "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
    print(table, flush=True)
    return table


def publish(page: str, name: str, header: list[str], rows: list[list[str]]) -> None:
    """Prints a table, and writes it between the page's two markers `<!-- name -->`."""
    table = show(header, rows)
    path, marker = DOCS / page, f"<!-- {name} -->"
    text = path.read_text(encoding="utf-8")
    text = re.sub(f"{marker}.*{marker}", f"{marker}\n{table}\n{marker}", text, flags=re.DOTALL)
    path.write_text(text, encoding="utf-8")


def decibels(value: float) -> str:
    return f"{value:.1f}".replace("-", "−")
