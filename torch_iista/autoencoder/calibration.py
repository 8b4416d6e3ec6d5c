"""Setting the thresholds of budget layers from signals, without training."""

import itertools
import math
import warnings
from typing import Any

import torch

from torch_iista.layers import BudgetIISTALayer
from torch_iista.network import UnrolledNet
from torch_iista.support.stopping import ConvergenceWarning
from torch_iista.support.tensors import Array, as_tensor, require_finite, working_dtype

#: The coefficients in a chunk of signals, which bounds the memory of the layers' state.
_CHUNK = 2**22
#: A signal is scaled down to this many times the size within which nine in ten lie.
_LOUDEST = 1000
#: The batches that the controller gets to settle a threshold which several depths share.
_SETTLING_BATCHES = 50
#: A θ is found as the size of a coefficient, which rounding must not lift above it later.
_CLEARANCE = 1 + 1e-4
#: How far L0 may be from `nonzeros`, as a share of it, without a warning.
_TOLERANCE = 0.05


def calibrate(net: UnrolledNet, y: Array, *, group: Any = None, at_most: bool = False) -> None:
    """Sets a network's thresholds so that the codes of y have `nonzeros` entries on average.

    Nothing else changes. A few thousand signals are usually enough.

    Args:
        net: a network of `BudgetIISTALayer`s, in either mode.
        y: measurements (signals, m), or a batch of images for a `Convolution`.
        group: a process group, such as `torch.distributed.group.WORLD`, whose ranks hold replicas
            of the network. All must make this call, and all get the mean of their thresholds.
        at_most: whether `nonzeros` is only a limit, so that fewer give no warning.

    Warns:
        ConvergenceWarning: if the mean number of non-zeros stays more than 5% from `nonzeros`.

    >>> net = UnrolledNet(torch.randn(20, 40), BudgetIISTALayer(3), depth=2).eval()
    >>> y = 100 * torch.randn(500, 20)
    >>> calibrate(net, y)
    >>> round(net(y).count_nonzero().item() / 500)
    3
    """
    found, nonzeros = set_thresholds(net, y, group), budget_layers(net)[-1].nonzeros
    warn_of_a_miss(max(found, nonzeros) if at_most else found, nonzeros)


@torch.no_grad()
def set_thresholds(net: UnrolledNet, y: Array, group: Any = None) -> float:
    """`calibrate`, which returns the mean number of non-zeros and does not judge it."""
    if not (layers := budget_layers(net)):
        raise TypeError(f"{type(net.steps[0]).__name__} has no thresholds to calibrate")
    y = as_tensor(y, "y")
    require_finite(y, "y")
    operator = net.dictionary.operator().bind(y)
    y = y.reshape(-1, *y.shape[y.ndim - operator.signal_ndim :])
    if not y.any():
        raise ValueError("calibration needs at least one signal that is not zero")
    y = _without_peaks(y)
    count = min(len(y), math.ceil(len(y) * math.prod(operator.code_shape) / _CHUNK))
    # Each chunk takes signals from all over y, which may be sorted.
    chunks = y[torch.randperm(len(y), generator=torch.Generator().manual_seed(0))].chunk(count)
    was_training = net.training
    try:
        if not all(layer.per_signal for layer in layers):
            _fit_thresholds(net.train(), layers, chunks)
        found, goal = _mean_nonzeros(net.eval(), chunks), layers[-1].nonzeros
        # Coefficients that tie with θ pass all or none. Take the side that is nearer in ratio.
        if found < (1 - _TOLERANCE) * goal:
            _set(layers, (above := _thresholds(layers)) / _CLEARANCE**2)
            if found * (more := _mean_nonzeros(net, chunks)) < goal**2:
                found = more
            else:
                _set(layers, above)
        if group is not None:
            torch.distributed.all_reduce(total := _thresholds(layers), group=group)
            _set(layers, total / group.size())
        return found
    finally:
        net.train(was_training)


def budget_layers(net: UnrolledNet) -> list[BudgetIISTALayer]:
    return [layer for layer in net.layers if isinstance(layer, BudgetIISTALayer)]


def _fit_thresholds(
    net: UnrolledNet, layers: list[BudgetIISTALayer], chunks: tuple[torch.Tensor, ...]
) -> None:
    found, thresholds = [], _thresholds(layers)
    try:
        for chunk in chunks:
            _set(layers, 0 * thresholds)  # a layer without a threshold takes it from its batch
            net(chunk)
            found.append(_thresholds(layers))
        _set(layers, _CLEARANCE * torch.stack(found).mean(0))
        if len(net.layers) < net.depth:  # each depth took a θ of its own, but all must share one
            for chunk in itertools.islice(itertools.cycle(chunks), _SETTLING_BATCHES):
                net(chunk)
        thresholds = _thresholds(layers)
    finally:
        _set(layers, thresholds)


def _mean_nonzeros(net: UnrolledNet, chunks: tuple[torch.Tensor, ...]) -> float:
    entries = signals = 0
    for chunk in chunks:  # the first is enough, unless it misses by chance
        entries, signals = entries + int(net(chunk).count_nonzero()), signals + len(chunk)
        if abs(entries / signals / budget_layers(net)[-1].nonzeros - 1) <= _TOLERANCE:
            break
    return entries / signals


def warn_of_a_miss(found: float, nonzeros: float) -> None:
    if abs(found / nonzeros - 1) > _TOLERANCE:
        warnings.warn(
            f"the codes have a mean of {found:.3g} non-zeros (L0), not the {nonzeros} asked for: "
            "the signals may need fewer atoms, be too few or too much alike for a threshold to "
            "tell apart, or be mostly zero",
            ConvergenceWarning,
            stacklevel=3,
        )


def _without_peaks(y: torch.Tensor) -> torch.Tensor:
    """One huge signal would raise the lowest θ that a layer allows above all the other signals."""
    y = y.to(working_dtype(y.dtype, y.dtype))
    sizes = y.flatten(1).abs().amax(1)
    usual = sizes[sizes > 0].sort().values
    limit = _LOUDEST * float(usual[int(0.9 * (len(usual) - 1))])
    return y * (limit / sizes).where(sizes > limit, 1).view(-1, *[1] * (y.ndim - 1))


def _thresholds(layers: list[BudgetIISTALayer]) -> torch.Tensor:
    return torch.stack([layer.threshold for layer in layers])


def _set(layers: list[BudgetIISTALayer], thresholds: torch.Tensor) -> None:
    for layer, threshold in zip(layers, thresholds, strict=True):
        layer.set_threshold(threshold)
