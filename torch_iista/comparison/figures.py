"""The line figures of a comparison: errors by layer, errors along a sweep, and gains."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torch_iista.comparison.canvas import Pens, legible
from torch_iista.comparison.results import Results, Spread
from torch_iista.comparison.settings import Setting, Value, in_words, title_of

#: A level further than this many dB below every curve would flatten the curves.
_REACH_DB = 25.0
#: Returning zeros scores 0 dB, so how far above that a method lies is of no interest.
_CEILING_DB = 10.0
_MOST_TICKS = 7
_SYMBOLS = {
    "alpha": "α",
    "gamma": "γ",
    "kappa": "κ",
    "lambda0": "λ(0)",
    "mu": "μ",
    "nu": "ν",
    "omega": "ω",
    "rho": "ρ",
    "tau": "τ",
    "theta": "θ",
    "k_i": "kᵢ",
}


def error_by_layer(results: Results, pens: Pens, setting: Setting) -> Figure | None:
    """A curve for each method that has layers, and a level for each that has none."""
    curves, levels = {}, {}
    for name in results.methods:
        rows = results.rows(name, setting)
        depth = max((len(row.get("nmse_db_by_layer", [])) for row in rows), default=0)
        if depth:
            each = [row.get("nmse_db_by_layer", [math.nan] * depth) for row in rows]
            curves[name] = [Spread.of(layer) for layer in zip(*each, strict=True)]
        elif (level := results.spread(name, setting)) and math.isfinite(level.median):
            levels[name] = level
    if not curves:
        return None
    lowest = min(each.low for curve in curves.values() for each in curve)
    depth = max(map(len, curves.values()))
    curves |= {name: [at] * depth for name, at in levels.items() if at.median > lowest - _REACH_DB}
    figure, (axes,) = pens.figure(list(curves), 2.3)
    for name, curve in curves.items():
        pens.band(axes, name, range(1, len(curve) + 1), curve)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _finish_errors(axes, "layer", setting)
    return figure


def error_along_sweep(results: Results, pens: Pens, rest: Setting) -> Figure:
    """The error against the first swept option, with the second one at `rest`."""
    key, values = next(iter(results.axes.items()))
    values = in_order(values)
    curves = {
        name: [results.spread(name, (value, *rest)) for value in values] for name in results.methods
    }
    curves = {name: curve for name, curve in curves.items() if any(curve)}
    figure, (axes,) = pens.figure(list(curves), 2.3)
    places = _lay_out(axes, values)
    for name, curve in curves.items():
        pens.band(axes, name, places, curve)
    label = title_of(key) + " of the test signals" * (results.train_once and key in _OF_SIGNALS)
    _finish_errors(axes, label, rest)
    lows = [each.low for name in curves.keys() - {"oracle"} for each in curves[name] if each]
    if (lowest := min(filter(math.isfinite, lows), default=0.0)) - _REACH_DB > axes.get_ylim()[0]:
        axes.set_ylim(bottom=lowest - _REACH_DB / 3)
    return figure


_OF_SIGNALS = ("data.snr_db", "data.density")


def gains_by_layer(
    results: Results, pens: Pens, setting: Setting, untrained: str, members: Sequence[str]
) -> Figure | None:
    """A panel for each gain that a family learns. A gain that all layers share is one point."""
    found = {
        name: [row["gains"] for row in results.rows(name, setting) if "gains" in row]
        for name in dict.fromkeys([untrained, *members])
    }
    found = {name: seeds for name, seeds in found.items() if seeds}
    learned = [
        gain
        for name in members
        for each in found.get(name, [])
        for gain in each
        if each[gain]["learned"]
    ]
    if not (gains := list(dict.fromkeys(learned))):
        return None
    depth = max(len(each["values"]) for seeds in found.values() for each in seeds[0].values())
    rows, apart = -(-len(gains) // 2), 0.09 * depth
    figure, grid = pens.figure(list(found), 0.3 + 1.05 * rows, rows, min(2, len(gains)))
    for axes, gain in zip(grid, gains, strict=False):
        points, has_curve = list[float](), False
        for name, seeds in found.items():
            if gain not in seeds[0]:
                continue
            values = [Spread.of(at) for at in zip(*(e[gain]["values"] for e in seeds), strict=True)]
            if name not in members:
                pens.band(axes, name, [0.5, depth + 0.5], [values[0]] * 2)
            elif seeds[0][gain]["tied"]:
                points.append(depth + 1 + apart * (2 + len(points)))
                pens.band(axes, name, points[-1:], values[:1])
            else:
                pens.band(axes, name, range(1, len(values) + 1), values)
                has_curve = True
        ticks = {float(at): str(at) for at in (1, (1 + depth) // 2, depth) if has_curve}
        if points:
            ticks[(points[0] + points[-1]) / 2] = "tied"
        axes.set_xticks(list(ticks), list(ticks.values()))
        axes.set_xlim(0, max([depth, *points]) + 1 + apart)
        axes.set_title(legible(_SYMBOLS.get(gain, gain), 24), pad=2)
        axes.yaxis.set_major_locator(MaxNLocator(4))
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:.3g}".replace("-", "−"))
    for spare in grid[len(gains) :]:
        spare.set_axis_off()
    for axes in grid[max(0, len(gains) - 2) : len(gains)]:
        axes.set_xlabel("layer")
    if setting:
        figure.suptitle(legible(in_words(setting)), fontsize=8)
    return figure


def in_order(values: Sequence[Value]) -> list[Value]:
    """Numbers in rising order, and anything else as it was given."""
    is_numeric = not any(isinstance(each.plain, str) for each in values)
    return sorted(values, key=lambda each: each.plain) if is_numeric else list(values)


def tick_labels(values: Sequence[Value], room: int) -> dict[int, str]:
    """The labels that fit side by side in `room` characters, by their index."""
    if any(isinstance(each.plain, str) for each in values):  # none can be guessed from the others
        width = max(6, room // len(values))
        return {index: legible(each.text, width) for index, each in enumerate(values)}
    texts = ["∞" if each.plain == math.inf else f"{each.plain:.3g}" for each in values]
    stride = -(-sum(len(text) + 1 for text in texts) // room)
    return {index: texts[index].replace("-", "−") for index in range(0, len(values), stride)}


def _lay_out(axes: Axes, values: Sequence[Value]) -> list[float]:
    """Where each value lies: on a linear or a logarithmic scale, or else evenly spaced."""
    numbers = [each.plain for each in values if not isinstance(each.plain, str)]
    if len(numbers) < len(values) or not all(map(math.isfinite, numbers)):
        labels = tick_labels(values, 44)
        axes.set_xticks(list(labels), list(labels.values()))
        return list(range(len(values)))
    if 0 < 16 * numbers[0] <= numbers[-1] and not values[0].key.endswith("_db"):
        axes.set_xscale("log")
        axes.minorticks_off()
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:.3g}")
    if len(numbers) <= _MOST_TICKS:
        axes.set_xticks(numbers)
    return numbers


def _finish_errors(axes: Axes, label: str, setting: Setting) -> None:
    axes.set(xlabel=legible(label), ylabel="NMSE (dB)", title=legible(in_words(setting)))
    if axes.dataLim.ymin < 0 and axes.dataLim.ymax > _CEILING_DB:
        axes.set_ylim(1.05 * axes.dataLim.ymin - 1, _CEILING_DB)
