"""A finished network, for the quickest calls."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_iista import backends
from torch_iista.layers import Layer
from torch_iista.operators import Composed
from torch_iista.support.tensors import (
    Array,
    full_precision,
    is_traced,
    needs_gradient,
)

if TYPE_CHECKING:
    from torch_iista.network.unrolled import UnrolledNet


class FrozenNet:
    """A private copy of a network, which nothing can change, so no call has to check it again.

    `UnrolledNet.frozen` makes one. It gives the codes that the network gave then in evaluation
    mode, and passes gradients to y. Where no fused kernel applies, it is no quicker.
    """

    def __init__(self, net: "UnrolledNet") -> None:
        self._net = net = copy.deepcopy(net).requires_grad_(False).eval()
        is_plain = net.is_plain and not isinstance(net.dictionary.operator(), Composed)
        self._shortcut = shortcut_of(net, net.steps) if is_plain else None

    def __call__(self, y: Array, *, start: Array | None = None) -> Tensor:
        """The codes (..., n) of measurements y (..., m), from x = 0 or from the codes `start`."""
        if start is not None:
            return self._net(y, start=start)
        if self._shortcut and type(y) is Tensor and not (needs_gradient(y) or is_traced()):
            x = self._shortcut(y)
            if x is not None:
                return self._net._as_result(x, y)
        return self._net(y)  # which also names what is wrong with y

    def __reduce__(self) -> tuple[object, tuple["UnrolledNet"]]:
        return type(self._net).frozen, (self._net,)


def shortcut_of(net: "UnrolledNet", steps: list[Layer]) -> Callable[[Tensor], Tensor | None] | None:
    """The kernel of these layers, ready for one signal after another, if they have one."""
    with torch.no_grad(), full_precision(net.dictionary.weight.device):
        problem = net.example_problem()
        kernel = backends.kernel_to_unroll(net.backend, problem, steps)
        return kernel.freeze(problem, steps) if kernel else None
