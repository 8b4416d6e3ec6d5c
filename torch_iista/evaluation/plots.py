"""The figures of a training report."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torch_iista.evaluation.style import line, panels
from torch_iista.network import UnrolledNet

Curves = Mapping[str, Sequence[float]]
#: A level further than this many dB below every curve would flatten the curves.
_LEVEL_REACH_DB = 15.0


def nmse_by_layer(curves: Curves, levels: Mapping[str, float]) -> Figure:
    """A curve for each method of fixed depth, and a level for each that has no layers."""
    figure, (axes,) = panels()
    for name, curve in curves.items():
        axes.plot(range(1, len(curve) + 1), curve, marker=".", **line(name))
    lowest = min(min(curve) for curve in curves.values())
    for name, level in levels.items():
        if level > lowest - _LEVEL_REACH_DB:
            style = line(name)
            axes.axhline(level, linestyle=":", **style | {"color": style["color"] or "#009e73"})
    axes.set(xlabel="layer", ylabel="NMSE (dB)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def gains_by_layer(name: str, net: UnrolledNet) -> Figure:
    """A network's gains, against those that its kind of layer has without training."""
    learned = net.gains()
    untrained = type(net.steps[0])(learn=False)  # type: ignore[call-arg]
    analytic = UnrolledNet(
        net.dictionary.atoms.detach(), untrained, 1, sensing=net.dictionary.sensing
    ).gains()
    columns = min(3, len(learned))
    rows = -(-len(learned) // columns)
    figure, grid = panels(rows, columns, (7.5, 0.4 + 1.9 * rows))
    for axes, (gain, values) in zip(grid, learned.items(), strict=False):
        means = values.reshape(net.depth, -1).mean(-1)
        axes.plot(range(1, net.depth + 1), means, marker=".", **line(name) | {"label": "learned"})
        axes.axhline(analytic[gain].item(), color="black", linestyle="--", label="analytic")
        axes.set(title=gain, xlabel="layer")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    figure.legend(handles=grid[0].lines, loc="outside upper right", ncols=2, frameon=False)
    return figure


def training_curves(steps: Sequence[int], curves: Curves) -> Figure:
    figure, (axes,) = panels(size=(7.5, 3.0))
    for name, curve in curves.items():
        axes.plot(steps, curve, marker=".", **line(name))
    axes.set(xlabel="training step", ylabel="validation NMSE (dB)")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure
