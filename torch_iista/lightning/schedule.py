"""What changes as training goes on: the learning rate, and the depth of a growing network."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from torch_iista.layers import Layer
from torch_iista.layers.rules import Rule
from torch_iista.network import UnrolledNet
from torch_iista.network.holders import Dictionary


def rate_factor(steps: int, warmup: float, hold: float, step: int) -> float:
    """Rises to 1 over the share `warmup` of the steps, stays until `hold`, then falls to 0."""
    rise = min(1.0, (step + 1) / max(1.0, warmup * steps))
    peak = max(warmup, hold) * steps
    return rise * (1 + math.cos(math.pi * max(0.0, step - peak) / (steps - peak))) / 2


def scheduled(optimizer: Optimizer, factors: Sequence[Callable[[int], float]]) -> Any:
    """For `configure_optimizers`: each group's rate is multiplied by its function of the step."""
    scheduler = {"scheduler": LambdaLR(optimizer, list(factors)), "interval": "step"}
    return {"optimizer": optimizer, "lr_scheduler": scheduler}


def kinds_of_weights(net: nn.Module, whole_networks: bool) -> list[list[nn.Parameter]]:
    """A module's gains, its atoms and its other weights, which each have a rate of their own.

    With `whole_networks`, all that a subclass of `UnrolledNet` has added counts among the gains.
    A rule's own weights, such as a controller's, never do: they train badly at that rate.
    """

    def inside(*kinds: type) -> set[int]:
        parts = (each for each in net.modules() if isinstance(each, kinds))
        return {id(weight) for each in parts for weight in each.parameters()}

    atoms = inside(Dictionary)
    gains = inside(Layer, *[UnrolledNet] * whole_networks) - atoms - inside(Rule)
    others = inside(nn.Module) - atoms - gains
    return [
        [each for each in net.parameters() if id(each) in ids] for ids in (gains, atoms, others)
    ]


def depth_at(step: int, growth: float, depth: int) -> int:
    """The layers in use at a step, if the last one joins after `growth` steps."""
    return depth if step >= growth else 1 + int((depth - 1) * max(step, 0) / growth)


def grown(net: UnrolledNet, y: Tensor, step: int, growth: float, **options: Any) -> Tensor:
    """The codes from the layers in use. One that joins now starts as a copy of the one before."""
    if not growth:
        return net(y, **options)
    layers, depth = net.steps, depth_at(step, growth, net.depth)
    with torch.no_grad():
        for index in range(depth_at(step - 1, growth, net.depth), depth):
            layers[index].load_state_dict(layers[index - 1].state_dict())
    return net(y, depth=depth, **options)
