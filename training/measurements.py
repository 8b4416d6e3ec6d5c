"""The tasks on which restorers are scored, with the same draws for every method."""

from collections.abc import Callable
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from torch_iista.evaluation.metrics import psnr_db
from torch_iista.lightning.data.measurements import Measurement, Task

#: It maps (y, physics) to pictures.
Restorer = Callable[[Tensor, Any], Tensor]

TASKS = (
    Task("noise", 0, 25),
    Task("noise", 0, 50),
    Task("mask", 0.5, 10),
    Task("mask", 0.2, 5),
    Task("blur", 1.2, 2),
    Task("blur", 2, 10),
    Task("lines", 0.3, 3),
)


def measured(photo: Tensor, task: Any, seed: int) -> tuple[Tensor, Any]:
    """y and its physics. In place of a `Task`, a function of clean pictures may give them."""
    torch.manual_seed(seed)
    clean = photo.view(1, -1, *photo.shape[-2:])
    if not isinstance(task, Task):
        return task(clean)
    physics = Measurement([task], clean.shape[2:], clean.shape[1])
    return physics.measure(clean), physics


def shown(restored: Tensor) -> Tensor:
    """The first picture of a batch, or its magnitude if it is complex, from 0 to 1."""
    return (restored[0].norm(dim=0) if restored.shape[1] == 2 else restored[0].squeeze(0)).clamp(
        0, 1
    )


@torch.no_grad()
def psnr(restorer: Restorer, photos: list[Tensor], task: Any) -> float:
    return fmean(
        psnr_db(shown(restorer(*measured(photo, task, seed))), photo)
        for seed, photo in enumerate(photos)
    )


def middle(photo: Tensor, side: int) -> Tensor:
    top, left = (max(0, size - side) // 2 for size in photo.shape[-2:])
    return photo[..., top : top + side, left : left + side].contiguous()
