"""One look for every plot. Figures are made without pyplot, so no window or backend is needed."""

import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

#: A level further than this many dB below every curve would flatten the curves.
REACH_DB = 25.0
SPREAD_AXIS = "per cent of the signals that do better"
_LONGEST_LABEL = 32
_COLOURS = {
    "adaptive": "#d55e00",
    "coder": "#d55e00",
    "adaptive, untrained": "#f0a070",
    "self_tuning": "#d7191c",
    "self_tuning_tied": "#5e3c99",
    "self_tuning_no_ki": "#018571",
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
    label = name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 1]}…"
    return {"label": label, "color": colour, "linewidth": 1.8} | changes
