"""The line figures of a comparison: errors by layer, errors along a sweep, and gains."""

import math
from collections.abc import Sequence
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torch_iista.comparison.canvas import Pens, legible
from torch_iista.comparison.results import Results, Spread
from torch_iista.comparison.settings import Setting, Value, in_words, title_of
from torch_iista.evaluation.scoring import NMSE, PERCENTILES, title_of_score
from torch_iista.evaluation.style import SPREAD_AXIS, reach_of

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


def error_by_layer(
    results: Results, pens: Pens, setting: Setting, score: str = NMSE
) -> Figure | None:
    """A curve for each method that has layers, and a level for each that has none."""
    if not (curves := _curves(results, setting, f"{score}_by_layer")):
        return None
    floor = min(each.low for curve in curves.values() for each in curve) - reach_of(score)
    depth = max(map(len, curves.values()))
    for name in (each for each in results.methods if each not in curves):
        if (level := results.spread(name, setting, score)) and floor < level.median < math.inf:
            curves[name] = [level] * depth
    figure, (axes,) = pens.figure(list(curves), 2.3)
    for name, curve in curves.items():
        pens.band(axes, name, range(1, len(curve) + 1), curve)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _finish_errors(axes, "layer", setting, score)
    return figure


def spread_of_signals(results: Results, pens: Pens, setting: Setting) -> Figure | None:
    """Each method's monitored score on single signals, from the best signal to the worst."""
    score = results.scores[0]
    if not (curves := _curves(results, setting, f"{score}_percentiles")):
        return None
    lows = (curve[0].low for name, curve in curves.items() if name != "oracle")
    floor = min(lows, default=0.0) - reach_of(score)
    curves = {name: curve for name, curve in curves.items() if curve[-1].median > floor}
    figure, (axes,) = pens.figure(list(curves), 2.3)
    for name, curve in curves.items():
        pens.band(axes, name, PERCENTILES, curve)
    _finish_errors(axes, SPREAD_AXIS, setting, score)
    return figure


def _curves(results: Results, setting: Setting, key: str) -> dict[str, list[Spread]]:
    """For each method whose rows hold such a list, its spread over the seeds at each point."""
    curves = {}
    for name in results.methods:
        rows = results.rows(name, setting)
        if length := max((len(row.get(key, [])) for row in rows), default=0):
            seeds = [row.get(key, [math.nan] * length) for row in rows]
            curves[name] = [Spread.of(point) for point in zip(*seeds, strict=True)]
    return curves


def error_along_sweep(results: Results, pens: Pens, rest: Setting, score: str = NMSE) -> Figure:
    """The error against the first swept option, with the second one at `rest`."""
    key, values = next(iter(results.axes.items()))
    values = in_order(values)
    curves = {
        name: [results.spread(name, (value, *rest), score) for value in values]
        for name in results.methods
    }
    lows = [each.low for name in curves.keys() - {"oracle"} for each in curves[name] if each]
    floor = min(filter(math.isfinite, lows), default=0.0) - reach_of(score)
    curves = {
        name: curve
        for name, curve in curves.items()
        if any(each.median > floor for each in curve if each)
    }
    figure, (axes,) = pens.figure(list(curves), 2.3)
    places = _lay_out(axes, values)
    for name, curve in curves.items():
        pens.band(axes, name, places, curve)
    label = title_of(key) + " of the test signals" * (key in results.test_keys)
    _finish_errors(axes, label, rest, score)
    if axes.dataLim.ymin < floor:  # the oracle, where there is no noise
        axes.set_ylim(floor, min(axes.dataLim.ymax + 3, axes.get_ylim()[1]))
    return figure


def gains_by_layer(
    results: Results, pens: Pens, setting: Setting, untrained: str, members: Sequence[str]
) -> Figure | None:
    """A panel for each gain that a family learns. A gain that all layers share is one point."""
    spreads: dict[str, dict[str, list[Spread]]] = {}
    learned = set()
    for name in dict.fromkeys([untrained, *members]):
        seeds = [row["gains"] for row in results.rows(name, setting) if "gains" in row]
        for gain, first in seeds[0].items() if seeds else ():
            layers = zip(*(each[gain]["values"] for each in seeds), strict=True)
            values = list(map(Spread.of, layers))
            spreads.setdefault(gain, {})[name] = values[:1] if first["tied"] else values
            learned |= {gain} if first["learned"] else set()
    depths = {gain: max(map(len, spreads[gain].values())) for gain in spreads if gain in learned}
    if not depths:
        return None
    names = list(dict.fromkeys(name for each in spreads.values() for name in each))
    rows = -(-len(depths) // 2)
    figure, grid = pens.figure(names, 0.3 + 1.1 * rows, rows, min(2, len(depths)))
    for axes, gain in zip(grid, sorted(depths, key=lambda gain: -depths[gain]), strict=False):
        _draw_gain(axes, pens, spreads[gain], None if untrained in members else untrained)
        axes.set_title(legible(_SYMBOLS.get(gain, gain), 24), pad=4)
    for spare in grid[len(depths) :]:
        spare.set_axis_off()
    if trained := results.trained_at(setting):
        figure.suptitle(legible(in_words(trained)), fontsize=8)
    return figure


def _draw_gain(
    axes: Axes, pens: Pens, spreads: dict[str, list[Spread]], untrained: str | None
) -> None:
    """Curves by layer, then a point for each tied value, and the untrained value across both."""
    depth = max(map(len, spreads.values()))
    tied = [name for name, values in spreads.items() if len(values) == 1 and name != untrained]
    apart, end = (0.1 * depth, depth * 1.15) if depth > 1 else (1.0, 0.0)
    places = {name: end + apart * (1 + index) for index, name in enumerate(tied)}
    right = max([depth, *places.values()]) + apart / 2
    left = 1 - apart / 2
    for name, values in spreads.items():
        if name == untrained:
            pens.band(axes, name, [left, right], values * 2)
        else:
            pens.band(axes, name, [places[name]] if name in tied else range(1, depth + 1), values)
    ticks = {float(at): str(at) for at in (1, (1 + depth) // 2, depth) if depth > 1}
    if tied:
        ticks[fmean(places.values())] = "tied" if depth > 1 else "one for all layers"
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.set_xlabel("layer" * (depth > 1), fontsize=7, labelpad=1)
    if 0 < 30 * axes.dataLim.ymin < axes.dataLim.ymax:
        axes.set_yscale("log")
        axes.minorticks_off()
    else:
        axes.yaxis.set_major_locator(MaxNLocator(4))
    axes.margins(y=0.12)
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:.4g}".replace("-", "−"))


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


def _finish_errors(axes: Axes, label: str, setting: Setting, score: str) -> None:
    up = legible(title_of_score(score))
    axes.set(xlabel=legible(label), ylabel=up, title=legible(in_words(setting)))
    if score == NMSE and axes.dataLim.ymin < 0 and axes.dataLim.ymax > _CEILING_DB:
        axes.set_ylim(1.05 * axes.dataLim.ymin - 1, _CEILING_DB)
