"""The results of a run, as a table in the terminal, as JSON and as one self-contained page."""

import base64
import io
import json
import math
from dataclasses import dataclass, field
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from matplotlib.figure import Figure
from rich import box
from rich.table import Table
from rich.text import Text

from torch_iista.evaluation.methods import Estimate, Method
from torch_iista.files.atomic import atomic_path
from torch_iista.files.options import printable

#: The heading and number format of each metric that a table can show, in the order shown.
_COLUMNS = {
    "iterations": ("steps", ",.0f"),
    "psnr_db": ("PSNR dB", ".2f"),
    "nmse_db": ("NMSE dB", ".1f"),
    "explained_variance": ("explained variance", ".2%"),
    "precision": ("precision", ".3f"),
    "recall": ("recall", ".3f"),
    "nonzeros": ("L0", ".1f"),
    "dead_atoms": ("dead atoms", ","),
    "microseconds": ("µs/signal", ",.1f"),
}
_L0_NOTE = "L0 is the mean number of non-zero entries in a code."


@dataclass
class Report:
    """What an experiment found on its test signals.

    Attributes:
        facts: what was run, as labelled text.
        methods: each method's metrics.
        notes: how to read the table.
        figures: by caption.
        training: the validation history, for metrics.json.
        first_table: a heading, and the methods that come first under it, in a table of their own.
            A figure with that heading as its caption stands beside them.
    """

    title: str
    facts: dict[str, str] = field(default_factory=dict)
    methods: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)
    training: dict[str, Any] = field(default_factory=dict)
    first_table: tuple[str, list[str]] | None = None

    def add(self, method: Method, estimate: Estimate, **metrics: Any) -> None:
        setting = "; ".join(filter(None, (method.setting, estimate.remark)))
        self.methods[method.name] = {
            **metrics,
            "iterations": estimate.iterations,
            "setting": setting,
        }

    def table(self, names: list[str] | None = None, title: str = "") -> Table:
        """The metrics of these methods, or of all."""
        headings, *rows = self._cells(list(self.methods) if names is None else names)
        table = Table(headings[0], box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        table.title, table.title_justify = title or None, "left"
        table.show_edge = False  # which lets the widest table fit 80 columns
        for heading in headings[1:]:
            table.add_column(heading, justify="right")
        for row in rows:
            table.add_row(*map(Text, row))
        return table

    def parts(self) -> dict[str, list[str]]:
        """The methods of each table, by its heading."""
        if self.first_table is None:
            return {"": list(self.methods)}
        heading, names = self.first_table
        return {
            heading: names,
            "Other methods": [each for each in self.methods if each not in names],
        }

    def write_json(self, path: Path) -> None:
        content = {"facts": self.facts, "methods": self.methods, "training": self.training}
        # JSON has no word for an infinite number.
        strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
        with atomic_path(path) as temporary:
            temporary.write_text(json.dumps(strict, indent=2) + "\n", "utf-8")

    def write_html(self, path: Path) -> None:
        parts = self.parts()
        page = Template(files(__package__).joinpath("report.html").read_text("utf-8")).substitute(
            title=_text(self.title),
            facts="\n".join(_tag("dt", key) + _tag("dd", fact) for key, fact in self.facts.items()),
            tables="\n".join(self._html_part(*part) for part in parts.items()),
            notes="\n".join(_tag("li", note) for note in [*self.notes, _L0_NOTE]),
            figures="\n".join(
                f"<figure>{_tag('figcaption', caption)}{_image(figure)}</figure>"
                for caption, figure in self.figures.items()
                if caption not in parts
            ),
        )
        with atomic_path(path) as temporary:
            temporary.write_text(page, "utf-8")

    def _html_part(self, heading: str, names: list[str]) -> str:
        headings, *rows = self._cells(names)
        body = "\n".join(_row("td", [*row, self.methods[row[0]]["setting"]]) for row in rows)
        table = f"<thead>{_row('th', [*headings, 'setting'])}</thead>\n<tbody>\n{body}\n</tbody>"
        figure = (
            f"<figure>{_image(self.figures[heading])}</figure>" if heading in self.figures else ""
        )
        title = _tag("h2", heading) if heading else ""
        return f'{title}<div class="table"><table>{table}</table></div>{figure}'

    def _cells(self, names: list[str]) -> list[list[str]]:
        rows = [self.methods[name] for name in names]
        keys = [key for key in _COLUMNS if any(row.get(key) is not None for row in rows)]
        return [["method", *(_COLUMNS[key][0] for key in keys)]] + [
            [name, *(_number(row.get(key), _COLUMNS[key][1]) for key in keys)]
            for name, row in zip(names, rows, strict=True)
        ]


def _number(value: float | None, pattern: str) -> str:
    return "" if value is None else "diverged" if math.isnan(value) else format(value, pattern)


def _text(text: str) -> str:
    return escape(printable(text))


def _tag(name: str, text: str) -> str:
    return f"<{name}>{_text(text)}</{name}>"


def _row(cell: str, texts: list[str]) -> str:
    return f"<tr>{''.join(_tag(cell, text) for text in texts)}</tr>"


def _image(figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png")
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'<img alt="" src="{source}">'
