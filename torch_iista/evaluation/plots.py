"""The figures of a report. A comparison draws the same ones, with the range over its seeds."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean

import torch
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torch_iista.evaluation.forms import Form
from torch_iista.evaluation.gains import GainValues, gains_of
from torch_iista.evaluation.metrics import psnr_db
from torch_iista.evaluation.patches import from_patches
from torch_iista.evaluation.scoring import NMSE, PERCENTILES, Spread, title_of_score
from torch_iista.evaluation.style import Canvas, legible, panels, reach_of
from torch_iista.network import UnrolledNet
from torch_iista.support.tensors import safe_divisor

#: Each method's curve in one run, and over several seeds.
Curves = Mapping[str, Sequence[float]]
Bands = dict[str, list[Spread]]
Gains = Mapping[str, GainValues]
#: Returning zeros scores 0 dB, so how far above that a method lies is of no interest.
_CEILING_DB = 10.0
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


def nmse_by_layer(curves: Curves, levels: Mapping[str, float], score: str = NMSE) -> Figure:
    spreads = {name: Spread.of([level]) for name, level in levels.items()}
    return draw_layers(Canvas.of(curves, levels), _of_one_run(curves), spreads, score)


def spread_of_signals(curves: Curves, score: str) -> Figure:
    return draw_spread(Canvas.of(curves), _of_one_run(curves), score)


def gains_by_layer(name: str, net: UnrolledNet, untrained: Gains | None = None) -> Figure:
    """All of a network's gains, beside its untrained form's."""
    gains, form = gains_of(net), Form.of(net)
    if untrained is None and form and net.atoms.ndim == 2:
        atoms, sensing = net.dictionary.atoms.detach(), net.dictionary.sensing
        untrained = gains_of(UnrolledNet(atoms, form.layer(), 1, sensing=sensing))
    canvas, before = Canvas.of([name]), f"{name}, untrained"
    canvas.pens[before] = {"color": "black", "linestyle": "--"}
    shown = {
        gain: f" = {each['values'][0]:.3g}" * each["tied"] + ", fixed" * (not each["learned"])
        for gain, each in gains.items()
    }
    return draw_gains(canvas, {name: [gains], before: [untrained or {}]}, shown, before)


def training_curves(steps: Sequence[int], curves: Curves, score: str = NMSE) -> Figure:
    canvas = Canvas.of(curves)
    figure, (axes,) = canvas.figure(list(curves), 1.8)
    for name, curve in curves.items():
        axes.plot(steps, curve, **canvas.pens[name])
    axes.set_xlabel("training step")
    axes.set_ylabel(f"validation {title_of_score(score)}", parse_math=False)
    return figure


def _of_one_run(curves: Curves) -> Bands:
    return {name: [Spread.of([each]) for each in curve] for name, curve in curves.items()}


def draw_layers(
    canvas: Canvas, curves: Bands, levels: Mapping[str, Spread], score: str, title: str = ""
) -> Figure:
    """A curve for each method that has layers, and a level for each that has none."""
    lows = (each.low for curve in curves.values() for each in curve)
    floor = min(lows, default=0.0) - reach_of(score)
    depth = max(map(len, curves.values()), default=2)  # a level needs two points
    curves = curves | {
        name: [level] * depth for name, level in levels.items() if floor < level.median < math.inf
    }
    figure, (axes,) = canvas.figure(list(curves), 2.3)
    for name, curve in curves.items():
        canvas.band(axes, name, range(1, len(curve) + 1), curve)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    label_errors(axes, "layer", score, title)
    return figure


def draw_spread(canvas: Canvas, curves: Bands, score: str, title: str = "") -> Figure:
    """Each method's score on single signals, from the best signal to the worst."""
    lows = (curve[0].low for name, curve in curves.items() if name != "oracle")
    floor = min(lows, default=0.0) - reach_of(score)
    curves = {name: curve for name, curve in curves.items() if curve[-1].median > floor}
    figure, (axes,) = canvas.figure(list(curves), 2.3)
    for name, curve in curves.items():
        canvas.band(axes, name, PERCENTILES, curve)
    label_errors(axes, "per cent of the signals that do better", score, title)
    return figure


def label_errors(axes: Axes, across: str, score: str, title: str) -> None:
    axes.set(xlabel=legible(across), title=legible(title))
    axes.set_ylabel(legible(title_of_score(score)), parse_math=False)
    if score == NMSE and axes.dataLim.ymin < 0 and axes.dataLim.ymax > _CEILING_DB:
        axes.set_ylim(1.05 * axes.dataLim.ymin - 1, _CEILING_DB)


def draw_gains(
    canvas: Canvas,
    gains: Mapping[str, Sequence[Gains]],
    shown: Mapping[str, str],
    untrained: str | None,
) -> Figure:
    """Each method's gains at each seed. `shown` says which get a panel, and how its title ends."""
    spreads: dict[str, Bands] = {}
    for name, seeds in gains.items():
        for gain, first in seeds[0].items() if seeds else ():
            layers = zip(*(each[gain]["values"] for each in seeds), strict=True)
            values = list(map(Spread.of, layers))
            spreads.setdefault(gain, {})[name] = values[:1] if first["tied"] else values
    depths = {gain: max(map(len, spreads[gain].values())) for gain in spreads if gain in shown}
    names = list(dict.fromkeys(name for each in spreads.values() for name in each))
    columns = min(canvas.across, len(depths)) or 1
    rows = -(-len(depths) // columns) or 1
    figure, grid = canvas.figure(names, 0.3 + 1.1 * rows, rows, columns)
    for axes, gain in zip(grid, sorted(depths, key=lambda gain: -depths[gain]), strict=False):
        _draw_gain(axes, canvas, spreads[gain], untrained)
        axes.set_title(legible(_SYMBOLS.get(gain, gain) + shown[gain], 24), pad=4)
    for spare in grid[len(depths) :]:
        spare.set_axis_off()
    return figure


def _draw_gain(axes: Axes, canvas: Canvas, spreads: Bands, untrained: str | None) -> None:
    """Curves by layer, then a point for each tied value, and the untrained value across both."""
    depth = max(map(len, spreads.values()))
    tied = [name for name, values in spreads.items() if len(values) == 1 and name != untrained]
    apart, end = (0.1 * depth, depth * 1.15) if depth > 1 else (1.0, 0.0)
    places = {name: end + apart * (1 + index) for index, name in enumerate(tied)}
    right = max([depth, *places.values()]) + apart / 2
    left = 1 - apart / 2
    for name, values in spreads.items():
        if name == untrained:
            canvas.band(axes, name, [left, right], values[:1] * 2)
        else:
            canvas.band(axes, name, [places[name]] if name in tied else range(1, depth + 1), values)
    ticks = {float(at): str(at) for at in (1, (1 + depth) // 2, depth) if depth > 1}
    if tied:
        ticks[fmean(places.values())] = "tied" if depth > 1 else "one for all layers"
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.set_xlabel("layer" * (depth > 1), fontsize=rcParams["xtick.labelsize"], labelpad=1)
    if 0 < 30 * axes.dataLim.ymin < axes.dataLim.ymax:
        axes.set_yscale("log")
        axes.minorticks_off()
    else:
        axes.yaxis.set_major_locator(MaxNLocator(4))
    axes.margins(y=0.12)
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:.4g}".replace("-", "−"))


def side_by_side(pictures: Mapping[str, Mapping[str, Tensor]]) -> Figure:
    """A row for each photograph. Its first version is the original, and the others get a PSNR."""
    columns = len(next(iter(pictures.values())))
    figure, grid = panels(len(pictures), columns, (3.2 * columns, 3.3 * len(pictures)))
    cells = iter(grid)
    for name, versions in pictures.items():
        original = next(iter(versions.values()))
        for (label, picture), axes in zip(versions.items(), cells, strict=False):
            scored = f"{label}, {psnr_db(picture, original):.2f} dB"
            # A file name is text: it may hold dollar signs, or letters that the font lacks.
            title = ascii(name)[1:-1][:36] if picture is original else scored
            axes.imshow(picture.numpy(), cmap="gray", vmin=0, vmax=1)
            axes.set_title(title, parse_math=False, fontsize="medium")
            axes.set_axis_off()
    return figure


def atoms_as_patches(atoms: Tensor, side: int, across: int = 24) -> Figure:
    """The first atoms of a dictionary (side², n), each scaled to fill the grey range."""
    across = min(across, atoms.shape[1])
    down = min(across // 2 or 1, -(-atoms.shape[1] // across))
    tiles = atoms.T[: down * across].reshape(-1, side, side)
    tiles = tiles / safe_divisor(tiles.abs().amax((1, 2), keepdim=True))
    blanks = down * across - len(tiles)
    framed = torch.nn.functional.pad(tiles, (0, 1, 0, 1, 0, blanks), value=1.0).flatten(1)
    sheet = from_patches(framed, torch.Size((down * (side + 1), across * (side + 1))))
    figure, (axes,) = panels(size=(7.5, 7.5 * down / across + 0.1))
    axes.imshow(sheet.numpy(), cmap="gray", vmin=-1, vmax=1, interpolation="nearest")
    axes.set_axis_off()
    return figure
