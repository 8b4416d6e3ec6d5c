"""The figures of a training report."""

from collections.abc import Mapping, Sequence

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torch_iista.evaluation.metrics import psnr_db
from torch_iista.evaluation.patches import from_patches
from torch_iista.evaluation.style import line, panels
from torch_iista.network import UnrolledNet
from torch_iista.support.tensors import safe_divisor

Curves = Mapping[str, Sequence[float]]
#: A level further than this many dB below every curve would flatten the curves.
_LEVEL_REACH_DB = 25.0


def nmse_by_layer(curves: Curves, levels: Mapping[str, float]) -> Figure:
    """A curve for each method of fixed depth, and a level for each that has no layers."""
    figure, (axes,) = panels()
    for name, curve in curves.items():
        axes.plot(range(1, len(curve) + 1), curve, marker=".", **line(name))
    lowest = min(min(curve) for curve in curves.values())
    for name, level in levels.items():
        if level > lowest - _LEVEL_REACH_DB:
            axes.axhline(level, linestyle=":", **line(name))
    axes.set(xlabel="layer", ylabel="NMSE (dB)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def gains_by_layer(name: str, net: UnrolledNet) -> Figure:
    """A network's gains, against those that its kind of layer has without training."""
    learned, layer = net.gains(), net.steps[0]
    options = {option: getattr(layer, option) for option in layer.options}
    if layer.prox.has_groups:
        options["prox"] = layer.prox
    untrained = type(layer)(learn=False, **options)
    analytic = UnrolledNet(
        net.dictionary.atoms.detach(), untrained, 1, sensing=net.dictionary.sensing
    ).gains()
    columns = min(3, len(learned))
    rows = -(-len(learned) // columns)
    figure, grid = panels(rows, columns, (7.5, 0.4 + 1.9 * rows))
    for axes, (gain, values) in zip(grid, learned.items(), strict=False):
        means = values.reshape(net.depth, -1).mean(-1).tolist()
        axes.plot(range(1, net.depth + 1), means, marker=".", **line(name, label="learned"))
        if gain in analytic:
            axes.axhline(analytic[gain].item(), color="black", linestyle="--", label="analytic")
        axes.set(title=gain, xlabel="layer")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    for spare in grid[len(learned) :]:
        spare.set_axis_off()
    figure.legend(handles=grid[0].lines, loc="outside upper right", ncols=2, frameon=False)
    return figure


def training_curves(steps: Sequence[int], curves: Curves) -> Figure:
    figure, (axes,) = panels(size=(7.5, 3.0))
    for name, curve in curves.items():
        axes.plot(steps, curve, marker=".", **line(name))
    axes.set(xlabel="training step", ylabel="validation NMSE (dB)")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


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
