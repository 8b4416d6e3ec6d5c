"""How well a learned dictionary explains held-out signals, and how it uses its atoms."""

import math
from collections.abc import Mapping, Sequence

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torch_iista.autoencoder import SparseAutoencoder
from torch_iista.evaluation.methods import Estimate, Method
from torch_iista.evaluation.metrics import explained_variance
from torch_iista.evaluation.plots import atoms_as_patches
from torch_iista.evaluation.report import Report
from torch_iista.evaluation.style import line, panels

#: Signals whose codes are held at once.
_CHUNK = 1024
_MOST_PATCHES, _MOST_CURVES = 512, 16
_NAME = "coder"


@torch.no_grad()
def examine_dictionary(
    coder: SparseAutoencoder, train: Tensor, test: Tensor, side: int | None = None
) -> Report:
    """A coder's scores beside those of PCA, its atoms, and how often each one fires.

    Args:
        coder: The trained coder, in evaluation mode.
        train: Training signals, as rows. PCA is fitted to them, and firing is counted on them.
        test: Held-out signals, as rows, on which both methods are scored.
        side: The side of a signal that is a square picture. Other atoms are drawn as curves.
    """
    report, atoms = Report("A dictionary, tested on held-out signals"), coder.atoms
    fired = sum(coder.encode(chunk).count_nonzero(0) for chunk in train.split(_CHUNK))
    rates = torch.as_tensor(fired) / len(train)
    dead = int((rates == 0).sum())

    for method in (_coding(coder), principal_components(train, round(coder.nonzeros))):
        estimate, microseconds = method.timed(test)
        scores = {"explained_variance": explained_variance(estimate.x, test)}
        report.add(
            method, estimate, **scores, nonzeros=estimate.nonzeros, microseconds=microseconds
        )
    report.methods[_NAME] |= {"dead_atoms": dead, "firing_rates": rates.tolist()}
    report.notes += [
        "Explained variance is 1 − Σ‖y − ŷ‖² / Σ‖y − ȳ‖², where ŷ is the decoded signal and ȳ "
        "the mean of the test signals.",
        "An atom fires when its coefficient is not zero. It is dead if it fires for none of "
        f"{len(train):,} training signals.",
        "PCA gives every signal the same few directions. A dictionary lets each choose its own.",
    ]

    order = rates.argsort(descending=True, stable=True)
    shown = _spread(order, _MOST_CURVES if side is None else _MOST_PATCHES)
    which = "The atoms" if len(shown) == len(order) else f"{len(shown)} of {len(order):,} atoms"
    report.figures[f"{which}, from the most used to the least"] = (
        atoms_as_curves(atoms, shown, rates)
        if side is None
        else atoms_as_patches(atoms[:, shown], side, across=32)
    )
    report.figures[f"How often each atom fires ({dead:,} dead)"] = firing_rates(rates)
    return report


def principal_components(signals: Tensor, count: int) -> Method:
    """Projection on the `count` directions in which these signals vary most.

    >>> signals = torch.tensor([[-2.0, 1.0], [0.0, 1.0], [2.0, 1.0]])
    >>> principal_components(signals, 1).run(torch.tensor([[5.0, 7.0]])).x.round()
    tensor([[5., 1.]])
    """
    count, mean = min(count, *signals.shape), signals.double().mean(0)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        _, _, V = torch.svd_lowrank(signals - mean, min(2 * count + 10, *signals.shape), niter=4)
    V, mean = V[:, :count].to(signals.dtype), mean.to(signals.dtype)
    return Method(
        "PCA",
        f"the first {count} principal components of {len(signals):,} training signals",
        lambda y: Estimate((y - mean) @ V @ V.T + mean, nonzeros=count),
    )


def atoms_as_curves(atoms: Tensor, shown: Tensor, rates: Tensor) -> Figure:
    """The columns `shown` of a dictionary, each with its index and how often it fires."""
    columns = min(4, len(shown))
    rows = math.ceil(len(shown) / columns)
    figure, grid = panels(rows, columns, (7.5, 1.3 * rows))
    for axes in grid:
        axes.set_axis_off()
    for axes, index in zip(grid, shown.tolist(), strict=False):
        axes.axhline(0, color="0.8", linewidth=0.8)
        axes.plot(atoms[:, index], **line(_NAME, linewidth=0.9))
        axes.set_title(f"atom {index}, fires {100 * rates[index]:.2g}%", fontsize="small")
    return figure


def firing_rates(rates: Tensor) -> Figure:
    """Each atom's share of the signals, in falling order. Dead atoms are a shaded band."""
    living = rates[rates > 0].sort(descending=True).values
    figure, (axes,) = panels(size=(7.5, 3.0))
    axes.plot(range(1, len(living) + 1), living, **line(_NAME, label="each atom"))
    axes.axhline(rates.mean().item(), color="black", linestyle="--", label="if all were alike")
    if len(living) < len(rates):
        axes.axvspan(len(living) + 0.5, len(rates) + 0.5, color="0.85", label="dead")
    axes.set(xlabel="atoms, from the most used", ylabel="share of signals", yscale="log")
    axes.set_ylim(living.min().item() / 3 if len(living) else 1e-6, 1)
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    axes.tick_params(which="minor", labelleft=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def dictionary_curves(history: Mapping[str, Sequence[float]], nonzeros: float) -> Figure:
    """L0, explained variance and dead atoms on the validation signals, as training went on."""
    figure, (sparsity, variance, dead) = panels(1, 3, (7.5, 2.6))
    steps, style = history["steps"], line(_NAME, label=None, marker=".")
    sparsity.plot(steps, history["nonzeros"], **style)
    sparsity.axhline(nonzeros, color="black", linestyle="--", label="asked for")
    sparsity.set(title="L0", ylim=(0, 1.2 * max(nonzeros, *history["nonzeros"])))
    sparsity.legend(loc="lower right", frameon=False)
    variance.plot(steps, [1 - each for each in history["unexplained"]], **style)
    variance.set(title="explained variance")
    dead.plot(steps, history["dead"], clip_on=False, **style)
    dead.set(title="dead atoms", ylim=(0, max(0.01, 1.1 * max(history["dead"]))))
    for axes in (variance, dead):
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    for axes in (sparsity, variance, dead):
        axes.set(xlabel="training step")
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    return figure


def _coding(coder: SparseAutoencoder) -> Method:
    def run(y: Tensor) -> Estimate:
        decoded, nonzeros = [], 0
        for chunk in y.split(_CHUNK):
            codes = coder.encode(chunk)
            decoded.append(coder.decode(codes))
            nonzeros += int(codes.count_nonzero())
        return Estimate(torch.cat(decoded), nonzeros=nonzeros / len(y))

    return Method(_NAME, f"{coder.atoms.shape[1]:,} learned atoms", run)


def _spread(order: Tensor, most: int) -> Tensor:
    """At most `most` entries, evenly spaced from the first to the last."""
    return order[torch.linspace(0, len(order) - 1, min(most, len(order))).round().long()]
