"""The figures of a training report."""

from collections.abc import Mapping, Sequence

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torch_iista.evaluation.forms import Form
from torch_iista.evaluation.gains import GainValues, gains_of
from torch_iista.evaluation.metrics import psnr_db
from torch_iista.evaluation.patches import from_patches
from torch_iista.evaluation.scoring import NMSE, PERCENTILES, title_of_score
from torch_iista.evaluation.style import SPREAD_AXIS, line, panels, reach_of
from torch_iista.network import UnrolledNet
from torch_iista.support.tensors import safe_divisor

Curves = Mapping[str, Sequence[float]]


def nmse_by_layer(curves: Curves, levels: Mapping[str, float], score: str = NMSE) -> Figure:
    """A curve for each method of fixed depth, and a level for each that has no layers."""
    figure, (axes,) = panels()
    for name, curve in curves.items():
        axes.plot(range(1, len(curve) + 1), curve, marker=".", **line(name))
    depth = max(map(len, curves.values()), default=1)
    for name, level in levels.items():
        if level > _lowest_shown(curves, score):
            axes.plot([0.5, depth + 0.5], [level, level], linestyle=":", **line(name))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _labelled(figure, "layer", title_of_score(score))


def spread_of_signals(curves: Curves, score: str) -> Figure:
    """Each method's score on single signals, from the best signal to the worst."""
    figure, (axes,) = panels()
    others = {name: curve for name, curve in curves.items() if name != "oracle"}
    for name, curve in curves.items():
        if max(curve) > _lowest_shown(others, score):
            axes.plot(PERCENTILES, curve, **line(name))
    return _labelled(figure, SPREAD_AXIS, f"{title_of_score(score)} of one signal")


def _lowest_shown(curves: Curves, score: str) -> float:
    return min((min(curve) for curve in curves.values()), default=0.0) - reach_of(score)


def _labelled(figure: Figure, across: str, up: str) -> Figure:
    (axes,) = figure.axes
    axes.set_xlabel(across)
    axes.set_ylabel(up, parse_math=False)
    legend = axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.set_figheight(max(figure.get_figheight(), 0.6 + 0.22 * len(legend.get_texts())))
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def gains_by_layer(
    name: str, net: UnrolledNet, untrained: Mapping[str, GainValues] | None = None
) -> Figure:
    """A network's gains, beside its untrained form's. One that all layers share is a number."""
    gains, form = gains_of(net), Form.of(net)
    if untrained is None and form and net.atoms.ndim == 2:
        atoms, sensing = net.dictionary.atoms.detach(), net.dictionary.sensing
        untrained = gains_of(UnrolledNet(atoms, form.layer(), 1, sensing=sensing))
    analytic = {gain: each["values"][0] for gain, each in (untrained or {}).items()}
    curves = {gain: each["values"] for gain, each in gains.items() if not each["tied"]}
    numbers = [
        f"{gain} = {each['values'][0]:.3g}"
        + ("" if each["learned"] else ", fixed")
        + (f" (untrained {analytic[gain]:.3g})" if gain in analytic else "")
        for gain, each in gains.items()
        if each["tied"]
    ]
    count = len(curves) + bool(numbers)
    columns = max(1, min(3, count))
    rows = max(1, -(-count // columns))
    height = 0.4 + 1.9 * rows if curves else 0.4 + 0.18 * len(numbers)
    figure, grid = panels(rows, columns, (7.5, height))
    for axes, (gain, values) in zip(grid, curves.items(), strict=False):
        axes.plot(range(1, net.depth + 1), values, marker=".", **line(name, label="learned"))
        if gain in analytic:
            axes.axhline(analytic[gain], color="black", linestyle="--", label="untrained")
        axes.set(title=gain, xlabel="layer")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    for spare in grid[len(curves) :]:
        spare.set_axis_off()
    if numbers:
        axes, text = grid[len(curves)], "\n".join(["The same in all layers:", *numbers])
        axes.text(0, 1, text, va="top", fontsize="small", linespacing=1.4, in_layout=False)
    if curves:
        figure.legend(handles=grid[0].lines, loc="outside upper right", ncols=2, frameon=False)
    return figure


def training_curves(steps: Sequence[int], curves: Curves, score: str = NMSE) -> Figure:
    figure, (axes,) = panels(size=(7.5, 3.0))
    for name, curve in curves.items():
        axes.plot(steps, curve, marker=".", **line(name))
    return _labelled(figure, "training step", f"validation {title_of_score(score)}")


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
