"""The map of two sweeps: each method's error, and the line beyond which recovery fails."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torch_iista.comparison.figures import WIDTH, in_order, tick_labels
from torch_iista.comparison.results import Results
from torch_iista.comparison.settings import Value, title_of
from torch_iista.evaluation.scoring import NMSE, title_of_score
from torch_iista.evaluation.style import legible, panels


def phase_map(results: Results) -> Figure:
    """A panel for each method. Its colours darken steadily, so that they survive in grey."""
    across, up = map(in_order, results.axes.values())
    score = results.scores[0]
    errors = {name: _medians(results, name, across, up, score) for name in results.methods}
    finite = [each[np.isfinite(each)] for name, each in errors.items() if name != "oracle"]
    known = np.concatenate(finite) if any(map(len, finite)) else np.zeros(1)
    lowest, highest = known.min(), known.max()
    highest = max(min(highest, 0), lowest + 1) if score == NMSE else highest
    scale = {"vmin": lowest, "vmax": highest, "cmap": "viridis"}
    rows = -(-len(errors) // 2)
    figure, grid = panels(rows, 2, (WIDTH, 0.9 + 1.25 * rows))
    columns, lines = tick_labels(across, 20), tick_labels(up, 1000 if len(up) <= 8 else 24)
    for index, (axes, (name, values)) in enumerate(zip(grid, errors.items(), strict=False)):
        edges = np.arange(len(across) + 1) - 0.5, np.arange(len(up) + 1) - 0.5
        shown = np.ma.masked_invalid(np.maximum(values, lowest))
        mesh = axes.pcolormesh(*edges, shown, edgecolors="face", linewidth=0.1, **scale)
        axes.plot(*np.isposinf(values.T).nonzero(), "kx", markersize=4)
        if not np.isnan(shares := _medians(results, name, across, up, "recovered")).all():
            _draw_border(axes, np.isfinite(shares) & (shares >= 0.5))
        is_lowest, is_left = index >= len(errors) - 2, index % 2 == 0
        axes.set_xticks(list(columns), [text * is_lowest for text in columns.values()])
        axes.set_yticks(list(lines), [legible(text, 12) * is_left for text in lines.values()])
        axes.set_title(legible(results.titles[name], 24), fontsize=7, pad=2)
        axes.grid(False)
        if is_lowest:
            axes.set_xlabel(legible(title_of(across[0].key), 22))
    for spare in grid[len(errors) :]:
        spare.set_axis_off()
    figure.supylabel(legible(title_of(up[0].key)), fontsize=8)
    bar = figure.colorbar(mesh, ax=grid, location="top", aspect=35, pad=0.02, extend="both")
    bar.set_label(legible(title_of_score(score)))
    if bar.solids:  # it would be the one part that is not drawn as vectors
        bar.solids.set(rasterized=False, edgecolor="face")
    return figure


def _medians(
    results: Results, name: str, across: list[Value], up: list[Value], metric: str
) -> np.ndarray:
    spreads = [[results.spread(name, (x, y), metric) for x in across] for y in up]
    return np.array([[each.median if each else math.nan for each in row] for row in spreads])


def _draw_border(axes: Axes, inside: np.ndarray) -> None:
    """Along the edges of the settings themselves, since nothing is known between them."""
    upright = np.argwhere(inside[:, 1:] != inside[:, :-1])
    level = np.argwhere(inside[1:] != inside[:-1])
    segments = [[(x + 0.5, y - 0.5), (x + 0.5, y + 0.5)] for y, x in upright]
    segments += [[(x - 0.5, y + 0.5), (x + 0.5, y + 0.5)] for y, x in level]
    for colour, width in (("black", 2.2), ("white", 1.0)):
        border = LineCollection(segments, colors=colour, linewidths=width, capstyle="projecting")
        axes.add_collection(border, autolim=False)
