"""The step τ of the layers that follow the plain gradient, which diverge from τ = 2/β."""

from typing import Any

import torch
from torch import Tensor

from torch_iista.layers.base import Gains, Layer
from torch_iista.layers.gains import POSITIVE, Gain, Interval, describe
from torch_iista.problems import Problem
from torch_iista.problems.whitened import Whitened
from torch_iista.support.tensors import is_on_host

#: Where a learned τβ is held.
LARGEST_STEP = 1.998


class GradientStepLayer(Layer):
    """A layer whose `tau` stays in (0, 2/β), unless `constrained` is off."""

    tau = Gain(POSITIVE, unit="/β", default=1.0)
    constrained = True

    @property
    def _bounds_tau(self) -> bool:
        return self.constrained

    def interval(self, name: str) -> Interval:
        if name == "tau" and name in self.relative and self._bounds_tau:
            return Interval(0.0, 2.0)
        return super().interval(name)

    def gains(self, problem: Problem) -> Gains:
        return self.resolve(problem, super().gains(problem))

    def resolve(self, problem: Problem, stored: Gains) -> Gains:
        """Turns the relative ones of these gains into plain numbers."""
        return {**stored, "tau": step_size(self, stored["tau"], problem)}

    def format_gain(self, name: str) -> str:
        text = super().format_gain(name)
        is_held = self._bounds_tau and name in self.learned and name not in self.relative
        return f"min({text}, {LARGEST_STEP}/β)" if name == "tau" and is_held else text


def step_size(layer: Any, tau: Tensor, loss: Problem | Whitened) -> Tensor:
    """The τ in force on this loss, from the one that the layer stores."""
    if "tau" in layer.relative:
        return tau / loss.smoothness
    if not layer.constrained:
        return tau
    beta = loss.smoothness
    if "tau" in layer.learned:
        return torch.minimum(tau, LARGEST_STEP / beta)
    if is_on_host(tau) and (tau * beta >= 2).any():
        raise ValueError(
            f"tau={describe(tau)} would diverge: it must be under 2/β = {describe(2 / beta)} "
            "for this problem. tau=None takes 1/β"
        )
    return tau
