"""A comparison's line figures, for one column of a paper. Their lines can be told apart in grey."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_iista.comparison.results import Results
from torch_iista.comparison.settings import Setting, Value, in_words, title_of
from torch_iista.evaluation.plots import draw_gains, draw_layers, draw_spread, label_errors
from torch_iista.evaluation.scoring import NMSE, Spread
from torch_iista.evaluation.style import FONT, Canvas, legible, reach_of

#: The width of a column in a two-column journal, in inches.
WIDTH = 3.4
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
_MOST_TICKS = 7


class Pens(Canvas):
    """A marker for each method. Trained ones are filled and solid, and the others open."""

    width, across, zoom = WIDTH, 2, 1.0

    def __init__(self, results: Results) -> None:
        rows = [pair for sample in results.samples for pair in sample.rows.items()]
        trained = {name for name, row in rows if row.get("parameters")}
        untrained = {row.get("untrained") for _, row in rows}
        super().__init__({}, results.titles)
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


def error_by_layer(
    results: Results, pens: Pens, setting: Setting, score: str = NMSE
) -> Figure | None:
    """A curve for each method that has layers, and a level for each that has none."""
    if not (curves := _curves(results, setting, f"{score}_by_layer")):
        return None
    others = (name for name in results.methods if name not in curves)
    levels = {name: level for name in others if (level := results.spread(name, setting, score))}
    return draw_layers(pens, curves, levels, score, in_words(setting))


def spread_of_signals(results: Results, pens: Pens, setting: Setting) -> Figure | None:
    """Each method's monitored score on single signals, from the best signal to the worst."""
    score = results.scores[0]
    curves = _curves(results, setting, f"{score}_percentiles")
    return draw_spread(pens, curves, score, in_words(setting)) if curves else None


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
    label_errors(axes, label, score, in_words(rest))
    if axes.dataLim.ymin < floor:  # the oracle, where there is no noise
        axes.set_ylim(floor, min(axes.dataLim.ymax + 3, axes.get_ylim()[1]))
    return figure


def gains_by_layer(
    results: Results, pens: Pens, setting: Setting, untrained: str, members: Sequence[str]
) -> Figure | None:
    """A panel for each gain that a family learns. A gain that all layers share is one point."""
    gains = {
        name: [row["gains"] for row in results.rows(name, setting) if "gains" in row]
        for name in [untrained, *members]
    }
    firsts = [seeds[0] for seeds in gains.values() if seeds]
    if not (learned := {gain: "" for each in firsts for gain in each if each[gain]["learned"]}):
        return None
    figure = draw_gains(pens, gains, learned, None if untrained in members else untrained)
    if trained := results.trained_at(setting):
        figure.suptitle(legible(in_words(trained)), fontsize=8)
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
