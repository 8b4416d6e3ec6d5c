"""One look for every plot. Figures are made without pyplot, so no window or backend is needed."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.lines import Line2D

from torch_iista.evaluation.scoring import Spread

FONT = "DejaVu Sans"
#: A level further than this many dB below every curve would flatten the curves.
REACH_DB = 25.0
_LEGEND_LINE = 0.135
_COLOURS = {
    "adaptive": "#d55e00",
    "coder": "#d55e00",
    "adaptive, untrained": "#f0a070",
    "self_tuning": "#d7191c",
    "self_tuning_tied": "#5e3c99",
    "self_tuning_no_ki": "#018571",
    "controlled": "#2040c0",
    "self_tuning, untrained": "#e69500",
    "iista": "#0072b2",
    "iista, untrained": "#6b8fb3",
    "integral": "#0b3c8c",
    "integral_tied": "#7b52ab",
    "integral_no_ki": "#c2185b",
    "analytic gains": "#8a9a00",
    "classical I-ISTA": "#56b4e9",
    "alista": "#009e73",
    "lista": "#cc79a7",
    "lista_cp": "#8c6d31",
    "lista_cpss": "#6a3d9a",
    "ISTA": "#999999",
    "FISTA": "#444444",
    "FISTA, converged": "#117733",
    "NNLS": "#332288",
    "sparse_encode": "#e69f00",
    "Lasso, converged": "#117733",
    "Lasso, refitted": "#44aa99",
    "VAMP": "#882255",
    "vamp": "#aa4499",
    "oracle": "#000000",
}


class Canvas:
    """Figures for a report's page, in which each method keeps its pen, above a legend.

    Args:
        pens: each method's arguments for `plot`.
        titles: what the legend calls each method, if not by its name.
    """

    #: A figure's width in inches, and the panels or the legend's entries that fit side by side.
    width, across = 7.5, 3
    #: The factor on all heights, which are given for the small type of a paper.
    zoom = 1.5

    def __init__(self, pens: dict[str, dict[str, Any]], titles: Mapping[str, str] = {}) -> None:
        self.pens, self.titles = pens, titles

    @staticmethod
    def of(curves: Iterable[str], levels: Iterable[str] = ()) -> "Canvas":
        """Solid lines for the curves and dotted ones for the levels, in their usual colours."""
        pens = {name: line(name, marker=".") for name in curves}
        pens |= {name: line(name, marker=".", linestyle=":") for name in levels}
        for index, pen in enumerate([each for each in pens.values() if not each["color"]]):
            pen["color"] = f"C{index}"
        return Canvas(pens)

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
        labels = [legible(self.titles.get(name, name), 24) for name in names]
        lines = sum(label.count("\n") + 1 for label in labels)
        height = height + 0.1 + _LEGEND_LINE * -(-lines // self.across)
        figure, grid = panels(rows, columns, (self.width, self.zoom * height))
        handles = [Line2D([], [], **self.pens[name]) for name in names]
        spacing = {"labelspacing": 0.3, "columnspacing": 0.8, "handletextpad": 0.4, "borderpad": 0}
        legend = figure.legend(
            handles,
            ["."] * len(names),
            loc="outside lower center",
            ncols=self.across,
            frameon=False,
            **spacing,
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            # As an argument, a label that starts with _ would be dropped.
            text.set(text=label, parse_math=False)
        return figure, grid


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (7.5, 4.0)
) -> tuple[Figure, list[Axes]]:
    """A figure of `size` inches and its axes, row by row.

    >>> figure, (left, right) = panels(columns=2)
    """
    figure = Figure(figsize=size, dpi=110, layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in grid:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def reach_of(score: str) -> float:
    """`REACH_DB` for a score in decibels. Other scores have no known scale."""
    return REACH_DB if score.endswith("_db") else math.inf


def line(name: str, **changes: Any) -> dict[str, Any]:
    """Arguments for `plot` that give a method its label, and the same colour everywhere."""
    colour = _COLOURS.get(name.removeprefix("group "))
    return {"label": name, "color": colour, "linewidth": 1.8} | changes


def legible(text: str, width: int = 50) -> str:
    """Text in at most three lines, with escapes for the letters that the font lacks."""
    font = get_font(findfont(FONT))
    known = "".join(
        char if char.isprintable() and font.get_char_index(ord(char)) else ascii(char)[1:-1]
        for char in text
    )
    return textwrap.fill(known, width, max_lines=3, placeholder="…")
