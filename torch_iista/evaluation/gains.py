"""A network's gains as plain numbers."""

from typing import NotRequired, TypedDict

import torch

from torch_iista.layers.gains import choose
from torch_iista.network import UnrolledNet


class GainValues(TypedDict):
    #: The value at each depth, or its mean if each coefficient has its own.
    values: list[float]
    learned: bool
    #: Whether all layers have the same one.
    tied: bool
    #: How much worse the monitored score is with this gain at its analytic value.
    earned: NotRequired[float]


@torch.no_grad()
def gains_of(net: UnrolledNet) -> dict[str, GainValues]:
    """A gain of the first state alone, such as λ(0), has one value: its factor if it is relative.

    >>> from torch_iista import IISTALayer
    >>> gains_of(UnrolledNet(torch.eye(2), IISTALayer(alpha=0.5, learn="tau"), 2))["alpha"]
    {'values': [0.5, 0.5], 'learned': False, 'tied': True}
    """
    layer, in_force = net.steps[0], net.gains()
    tied, found = choose(net.tied, layer.declared, "tied"), {}
    for name, gain in layer.declared.items():
        values = layer.stored_gain(name)[None] if gain.initial else in_force[name]
        means, is_learned = values.reshape(len(values), -1).mean(-1).tolist(), name in layer.learned
        is_tied = name in tied or gain.initial or gain.shared
        found[name] = GainValues(
            values=means,
            learned=is_learned,
            tied=is_tied or (not is_learned and len(set(means)) == 1),
        )
    return found
