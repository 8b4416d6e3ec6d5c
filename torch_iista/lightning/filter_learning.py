"""From recordings or pictures to a network with learned filters in one call."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor

from torch_iista.autoencoder.calibration import budget_layers, set_thresholds, warn_of_a_miss
from torch_iista.autoencoder.filters import centred, loudest_windows, most_useful, unit
from torch_iista.layers import BudgetIISTALayer
from torch_iista.lightning.base_module import SteppedModule
from torch_iista.lightning.data.recordings import Recordings
from torch_iista.lightning.data.stepped import Stream
from torch_iista.lightning.schedule import rate_factor, scheduled
from torch_iista.lightning.trainer import fit_quietly
from torch_iista.network import UnrolledNet
from torch_iista.operators import Convolution
from torch_iista.support.counts import require_counts
from torch_iista.support.stopping import ConvergenceWarning
from torch_iista.support.tensors import Array

#: The events in a batch, for each filter.
_EVENTS = 32
#: When the filters are compared with windows of the signals, as shares of the steps.
_REVIEWS = (0.15, 0.3, 0.45)
#: The windows in such a comparison: for each filter, and at the least.
_WINDOWS, _FEWEST_WINDOWS = 8, 192
#: The share of the steps in which filters are centred, and the rate stays at its peak.
_SETTLING = 0.6
#: The damping γ stays above this, lest whitening amplify the errors of the learned filters.
_LEAST_DAMPING = 0.4
#: Events count as overlapping if this share of their energy is in those beside a larger one.
_OVERLAPPING = 0.02
#: Negative codes are taken for mistakes if they explain no more than this share of the energy.
_INVERTED = 0.005
#: The events from which the thresholds are set, unless one signal has more.
_CALIBRATION_EVENTS = 20_000
#: The numbers of y that are encoded at a time, unless one signal has more.
_CHUNK = 2**18


@torch.inference_mode(False)
def learn_filters(
    y: Array,
    filters: int,
    size: int | Sequence[int],
    nonzeros: float,
    *,
    nonnegative: bool | None = None,
    steps: int = 40,
    depth: int | None = None,
    seed: int = 0,
    **trainer: Any,
) -> UnrolledNet:
    """Learns the waveforms that recur in signals, and a network that finds where they occur.

    A signal is taken to be a sum of a few shifted filters, so take out any offset or drift first.
    A filter has unit norm, its energy near the middle, and the sign that makes its codes positive.

    Args:
        y: Trials, one long recording, pictures or volumes: (signals, channels, *lengths).
        filters: The number of filters.
        size: A filter's length: one number, or one for each dimension. Leave room on both sides.
        nonzeros: The mean number of events in one signal of y. It sets the network's thresholds,
            which then hold for signals of any length.
        nonnegative: Whether to keep the codes non-negative, which tells overlapping events apart
            better. None does so if events overlap, and signed codes would fit no better.
        steps: The number of batches to train on.
        depth: The number of layers. None is 8, or more where many events overlap.
        seed: Decides all that is random.
        **trainer: Further arguments for Lightning's `Trainer`, such as `accelerator="gpu"`.

    Returns:
        The network, on the CPU and in evaluation mode. Its `atoms` are (filters, channels, *size).

    >>> y = torch.zeros(1, 1, 400)
    >>> for place, height in {50: 1.0, 130: 2.0, 300: 1.5}.items():
    ...     y[0, 0, place - 1 : place + 2] = height * torch.tensor([-1.0, 3.0, -1.0])
    >>> net = learn_filters(y, filters=1, size=7, nonzeros=3, steps=5)
    >>> net(y)[0, 0].nonzero().flatten()
    tensor([ 50, 130, 300])
    """
    require_counts(filters=filters, steps=steps, depth=1 if depth is None else depth)
    data = Recordings(y, size, nonzeros, _EVENTS * filters, seed)
    _warn_of_an_offset(data.validation)
    # A layer admits one event in a filter's width, so events that overlap need a layer each.
    overlap = data.nonzeros * math.prod(data.size) / math.prod(data.crop)
    module = FilterModule(data, filters, bool(nonnegative), depth=2 + round(2 * overlap))
    fit_quietly(module, data, steps, **trainer)

    atoms, x, errors = module.cpu().upright_fit()
    A, depth = Convolution(atoms), depth or 5 + module.net.depth
    gamma = _damping(A, x, errors)
    if nonnegative is None:
        nonnegative = gamma is not None and not _has_inverted_events(data, A, gamma, depth)
    layer = _layer(nonzeros, nonnegative, gamma)
    net = UnrolledNet(Convolution(atoms.to(data.y.dtype)), layer, depth)
    order = data.random(Stream.SETUP).permutation(len(data.y))
    sample = data.tamed[order[: math.ceil(_CALIBRATION_EVENTS / nonzeros)]]
    _set_thresholds(net.eval(), data.scale * sample.to(data.y.dtype))
    return net


class FilterModule(SteppedModule):
    """Codes each batch, and moves the filters towards their best fit with the codes held fixed."""

    def __init__(self, data: Recordings, filters: int, nonnegative: bool, depth: int) -> None:
        super().__init__()
        self.data, self.nonnegative = data, nonnegative
        noise = data.random(Stream.DICTIONARY).normal(size=(filters, data.y.shape[1], *data.size))
        start = Convolution(self._reviewed(torch.from_numpy(noise).float(), step=0))
        layer = _layer(data.nonzeros, nonnegative)
        self.net = UnrolledNet(start, layer, depth, learn_dictionary=True)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        self.total_steps = self.planned_steps()
        factor = partial(rate_factor, self.total_steps, 0.0, _SETTLING)
        return scheduled(torch.optim.SGD(self.parameters(), lr=1.0), [factor])

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        with torch.no_grad():
            x = self.net(batch)
        self.energy = self.trainer.strategy.reduce(x.square().transpose(0, 1).flatten(1).sum(1))
        return (batch - self.net.decode(x)).square().sum() / 2

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        # A filter's curvature is its codes' energy, so this is Newton's step unless events overlap.
        gradient: Any = self.net.dictionary.weight.grad
        energy = self.energy + 0.01 * self.energy.mean() + 1e-12
        gradient /= energy.view(-1, *[1] * (gradient.ndim - 1))

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any) -> None:
        filters, step = self.net.atoms, self.global_step
        if step in [round(share * self.total_steps) for share in _REVIEWS]:
            filters = self._reviewed(filters.cpu(), step)
        if step <= _SETTLING * self.total_steps:
            filters = centred(filters)
        self.net.dictionary.weight.copy_(unit(filters))

    @torch.no_grad()
    def upright_fit(self) -> tuple[Tensor, Tensor, Tensor]:
        """Filters whose codes have a positive sum, a batch's codes, and its squared errors."""
        y, atoms = self.data.validation, self.net.atoms
        x = self.net.eval()(y)
        errors = (y - self.net.decode(x)).square()
        is_upside_down = x.transpose(0, 1).flatten(1).sum(1) < 0
        atoms[is_upside_down] *= -1
        x[:, is_upside_down] *= -1
        return atoms, x, errors

    def _reviewed(self, filters: Tensor, step: int) -> Tensor:
        count = max(_FEWEST_WINDOWS, _WINDOWS * len(filters))
        random = self.data.random(Stream.DICTIONARY, step, 1)
        batches = math.ceil(count / (_EVENTS * len(filters)))
        y = torch.cat([self.data.draw(random) for _ in range(batches)])
        y = y[: math.ceil(count / self.data.nonzeros)]
        return most_useful(filters, loudest_windows(y, self.data.size, count), self.nonnegative)


def _layer(nonzeros: float, nonnegative: bool, gamma: float | None = None) -> BudgetIISTALayer:
    """A step of matching pursuit at every peak at once, and a refit."""
    return BudgetIISTALayer(
        nonzeros,
        nonnegative=nonnegative,
        refit=True,
        overshoot=1.25,
        peaks=True,
        gamma=gamma,
        tau=1.0,
        shrink=0.0,
        learn=False,
    )


def _damping(A: Convolution, x: Tensor, errors: Tensor) -> float | None:
    """Only events that overlap need whitening, which splits wide ones."""
    energy = x.square()
    if energy[~A.peaks(energy)].sum() <= _OVERLAPPING * energy.sum():
        return None
    return max(float(errors.mean() / energy.mean()), _LEAST_DAMPING)  # as in a Wiener filter


@torch.no_grad()
def _has_inverted_events(data: Recordings, A: Convolution, gamma: float, depth: int) -> bool:
    """Whether signed codes fit better. Their signs tell little, since overlaps give some wrong."""
    y = data.validation
    signed, nonnegative = (
        A(UnrolledNet(A, _layer(data.nonzeros, rule, gamma), depth)(y)) for rule in (False, True)
    )
    gain = (y - nonnegative).square().sum() - (y - signed).square().sum()
    return bool(gain > _INVERTED * signed.square().sum())


def _set_thresholds(net: UnrolledNet, y: Tensor) -> None:
    """`calibrate` stops just above the noise, where new noise would pass. Halfway is safer."""
    last, parts = budget_layers(net)[-1], y.split(math.ceil(_CHUNK / y[0].numel()))
    # More events than were asked for are of equal size, and all of them are wanted.
    warn_of_a_miss(min(set_thresholds(net, y), last.nonzeros), last.nonzeros)
    events = torch.cat([x[x != 0].abs() for x in map(net, parts)])
    if len(events):
        last.set_threshold(last.threshold.lerp(events.min(), 0.5).maximum(last.threshold))


def _warn_of_an_offset(y: Tensor) -> None:
    means = y.flatten(2).mean(2)
    if (share := float(means.square().mean() / y.square().mean())) > 0.5:
        warnings.warn(
            f"{share:.0%} of the signals' energy is in their mean level, which the filters will "
            "learn in place of events: subtract the mean or a moving mean first",
            ConvergenceWarning,
            stacklevel=4,
        )
