"""SOAP (Vyas et al., arXiv 2409.11321): Adam, in the axes along which a weight's gradients vary."""

from collections.abc import Iterable

import torch
from torch import Tensor

MOMENTUM, MEMORY = 0.9, 0.98
#: The steps between two searches for the axes.
PERIOD = 40


class SOAP(torch.optim.Optimizer):
    """Each parameter counts as a matrix with a row for each entry of its first dimension.

    For one with a single column, such as a bias or a gain for each filter, this is plain Adam.
    """

    def __init__(self, groups: Iterable[dict]) -> None:
        super().__init__(groups, {})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    move = direction(weight.grad.reshape(len(weight), -1), self.state[weight])
                    weight.sub_(move.view(weight.shape), alpha=group["lr"])


def direction(gradient: Tensor, state: dict) -> Tensor:
    if not state:
        state |= {"count": 0, "mean": 0 * gradient, "power": 0 * gradient, "rows": 0, "columns": 0}
    count = state["count"] = state["count"] + 1
    mean = state["mean"].lerp_(gradient, 1 - MOMENTUM)
    if is_matrix := gradient.shape[1] > 1:
        state["rows"] = MEMORY * state["rows"] + gradient @ gradient.T
        state["columns"] = MEMORY * state["columns"] + gradient.T @ gradient
        if count <= 5 or count % PERIOD == 0:
            state["U"] = torch.linalg.eigh(state["rows"].double()).eigenvectors.float()
            state["V"] = torch.linalg.eigh(state["columns"].double()).eigenvectors.float()
        gradient, mean = (state["U"].T @ each @ state["V"] for each in (gradient, mean))
    power = state["power"].lerp_(gradient.square(), 1 - MEMORY) / (1 - MEMORY**count)
    move = mean / (power.sqrt() + 1e-10)
    return state["U"] @ move @ state["V"].T if is_matrix else move
