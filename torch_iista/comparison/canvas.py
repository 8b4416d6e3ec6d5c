"""Figures for one column of a paper, whose lines can be told apart in grey."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.lines import Line2D

from torch_iista.comparison.results import Results, Spread
from torch_iista.evaluation.style import panels

#: The width of a column in a two-column journal, in inches.
WIDTH = 3.4
FONT = "DejaVu Sans"
#: Matplotlib's settings while a figure is drawn and saved. Publishers refuse Type 3 fonts.
SETTINGS: dict[Any, Any] = {
    "font.size": 8,
    "font.family": FONT,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.linewidth": 0.6,
    "pdf.fonttype": 42,
    "text.usetex": False,
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
}
_MARKERS = "os^DvP<X>phd*H"
_COLOURS = ("#56b4e9", "#e69f00", "#009e73", "#d55e00", "#0072b2", "#cc79a7", "#6a3d9a", "#8c6d31")
_LEGEND_LINE = 0.135


class Pens:
    """A marker for each method. Trained ones are filled and solid, and the others open."""

    def __init__(self, results: Results) -> None:
        rows = [pair for sample in results.samples for pair in sample.rows.items()]
        trained = {name for name, row in rows if row.get("parameters")}
        untrained = {row.get("untrained") for _, row in rows}
        self.titles = results.titles
        self.pens: dict[str, dict[str, Any]] = {}
        for index, name in enumerate(results.methods):
            colour = "black" if name == "oracle" else _COLOURS[index % len(_COLOURS)]
            self.pens[name] = {
                "color": colour,
                "linestyle": "-" if name in trained else "--" if name in untrained else ":",
                "linewidth": 1.0,
                "marker": "" if name == "oracle" else _MARKERS[index % len(_MARKERS)],
                "markersize": 3.6,
                "markeredgewidth": 0.6,
                "markeredgecolor": "black" if name in trained else colour,
                "markerfacecolor": colour if name in trained else "white",
            }

    def band(
        self, axes: Axes, name: str, x: Sequence[float], spreads: Sequence[Spread | None]
    ) -> None:
        """The median as a line, and the range as a band. Both have gaps where they diverged."""
        pen = self.pens[name]
        middle, low, high = np.ma.masked_invalid(
            [(each.median, each.low, each.high) if each else [math.nan] * 3 for each in spreads]
        ).T.filled(math.nan)
        # Markers are staggered, so that lines which coincide can still be followed.
        stride = -(-len(x) // 8)
        axes.plot(x, middle, markevery=(list(self.pens).index(name) % stride, stride), **pen)
        if len(x) == 1:
            axes.vlines(x, low, high, color=pen["color"], linewidth=1.0)
        else:
            axes.fill_between(x, low, high, color=pen["color"], alpha=0.2, linewidth=0)

    def figure(
        self, names: Sequence[str], height: float, rows: int = 1, columns: int = 1
    ) -> tuple[Figure, list[Axes]]:
        """Panels that are `height` inches high in all, above a legend of these methods."""
        labels = [legible(self.titles[name], 24) for name in names]
        lines = sum(label.count("\n") + 1 for label in labels)
        figure, grid = panels(rows, columns, (WIDTH, height + 0.1 + _LEGEND_LINE * -(-lines // 2)))
        handles = [Line2D([], [], **self.pens[name]) for name in names]
        spacing = {"labelspacing": 0.3, "columnspacing": 0.8, "handletextpad": 0.4, "borderpad": 0}
        legend = figure.legend(
            handles,
            ["."] * len(names),
            loc="outside lower center",
            ncols=2,
            frameon=False,
            **spacing,
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)  # as an argument, one that starts with _ would be dropped
        return figure, grid


def legible(text: str, width: int = 50) -> str:
    """Text in at most three lines, with escapes for the letters that the font lacks."""
    font = get_font(findfont(FONT))
    known = "".join(
        char if char.isprintable() and font.get_char_index(ord(char)) else ascii(char)[1:-1]
        for char in text
    )
    return textwrap.fill(known, width, max_lines=3, placeholder="…")
