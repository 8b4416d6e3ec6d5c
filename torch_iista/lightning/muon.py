"""One optimiser out of PyTorch's Muon, for weights that are matrices, and Adam for the rest."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class MuonBesideAdam(torch.optim.Optimizer):
    """Lightning would count two optimisers' steps twice, and schedule neither for us.

    Args:
        groups: Each has "params", "lr", and the "weight_decay" of its matrices.
    """

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        if not hasattr(torch.optim, "Muon"):
            raise ImportError("training on pictures needs PyTorch 2.9 or later, which has Muon")
        super().__init__(groups, {"fused": True})  # which tells `load_state_dict` Adam's kind
        weights = [group["params"] for group in self.param_groups]
        # Muon takes only two dimensions, so it is given views of the weights' memory.
        self.views = {w: _flat(w.detach(), w) for each in weights for w in each if _is_matrix(w)}
        self.adam = torch.optim.Adam(
            [{"params": [w for w in each if w not in self.views]} for each in weights],
            betas=(0.9, 0.99),
            fused=True,
        )
        self.muon = torch.optim.Muon(
            [{"params": [self.views[w] for w in each if w in self.views]} for each in weights],
            momentum=0.9,
            adjust_lr_fn="match_rms_adamw",
        )

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        self.adam.state = self.state
        for weight, view in self.views.items():
            view.grad = None if weight.grad is None else _flat(weight.grad, weight)
            self.muon.state[view] = self.state[weight]
        groups = self.param_groups, self.adam.param_groups, self.muon.param_groups
        for own, of_adam, of_muon in zip(*groups, strict=True):
            of_adam["lr"] = of_muon["lr"] = own["lr"]
            of_muon["weight_decay"] = own["weight_decay"]
        self.adam.step()
        self.muon.step()
        return loss


def _is_matrix(weight: Tensor) -> bool:
    return weight.ndim > 1 and min(len(weight), weight[0].numel()) >= 8


def _flat(values: Tensor, like: Tensor) -> Tensor:
    """Rows in the order in which `like` lies in memory."""
    order = sorted(range(like.ndim), key=lambda dim: (dim > 0, -like.stride()[dim]))
    return values.permute(order).reshape(len(like), -1)
