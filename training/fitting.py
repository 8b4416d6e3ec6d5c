"""Training a model(y, physics) on a mix of measurements, and scoring it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from measurements import Measurement, Task, training_task
from torch import Tensor, nn

from torch_iista.evaluation.metrics import psnr_db
from torch_iista.lightning.data.photographs import PatchSampler

Restorer = Callable[[Tensor, Measurement], Tensor]

BATCH, CROP = 4, 64
#: A parameter's learning rate as a multiple of the model's, by a part of its name.
PACES = {"raw_": 4.0, "filters": 0.6, "offset": 0.2}


@dataclass(frozen=True)
class Budget:
    """Training ends after so many seconds of CPU time, or after so many steps if they are given."""

    seconds: float
    steps: int | None = None

    def spent(self, step: int, seconds: float) -> float:
        return step / self.steps if self.steps else seconds / self.seconds

    def __str__(self) -> str:
        return f"{self.steps}steps" if self.steps else f"{self.seconds:.0f}s"


def optimisers(model: nn.Module, rate: float) -> list[torch.optim.Optimizer]:
    """Muon for the weights that are matrices, and Adam for gains and biases."""
    matrices, others = [], []
    for name, weight in model.named_parameters():
        pace = next((pace for part, pace in PACES.items() if part in name), 1.0)
        if not weight.requires_grad:
            continue
        group = {"lr": rate * pace, "peak": rate * pace, "params": [weight]}
        if weight.ndim < 2 or min(len(weight), weight[0].numel()) < 8:
            others.append(group)
            continue
        # Muon takes only two dimensions, so it is given a view of the weight's memory.
        order = sorted(range(weight.ndim), key=lambda dim: (dim > 0, -weight.stride()[dim]))
        flat = weight.detach().permute(order).view(len(weight), -1)
        weight.register_post_accumulate_grad_hook(partial(_pass_gradient, flat, order))
        matrices.append(group | {"params": [flat]})
    return [
        torch.optim.Adam(others, betas=(0.9, 0.99), fused=True),
        torch.optim.Muon(matrices, weight_decay=0, momentum=0.9, adjust_lr_fn="match_rms_adamw"),
    ]


def _pass_gradient(flat: Tensor, order: list[int], weight: Tensor) -> None:
    flat.grad = weight.grad.permute(order).view_as(flat)  # type: ignore[union-attr]


def crops(sampler: PatchSampler, random: np.random.Generator) -> Tensor:
    """A batch that favours crops with detail, since a blank sky teaches little."""
    drawn = sampler(random, 4 * BATCH).view(-1, 1, CROP, CROP)
    return drawn[torch.multinomial(drawn.diff().abs().mean((1, 2, 3)) + 0.003, BATCH)]


def train(
    model: nn.Module, rate: float, photos: list[Tensor], budget: Budget, kept: Path | None = None
) -> float:
    """Gives the CPU seconds that it took. It keeps its state in `kept`, and goes on from there.

    Every model meets the same crops, measurements and noise in the same order.
    """
    sampler = PatchSampler(photos, CROP)
    parts: list[Any] = [model, *optimisers(model, rate)]
    step, seconds, losses = 0, 0.0, []
    if kept and kept.exists():
        step, seconds, states = torch.load(kept)
        for part, state in zip(parts, states, strict=True):
            part.load_state_dict(state)
    started = time.process_time() - seconds
    while (spent := budget.spent(step, seconds)) < 1:
        torch.manual_seed(step := step + 1)
        clean = crops(sampler, np.random.default_rng(step))
        physics = Measurement([training_task(BATCH * step + i) for i in range(BATCH)], (CROP, CROP))
        error = (model(physics.measure(clean), physics) - clean).square().mean((1, 2, 3))
        # Like a PSNR, this weighs all tasks alike. The constant keeps easy crops from ruling.
        loss = (error + 5e-4).log().mean()
        model.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        for optimiser in parts[1:]:
            for group in optimiser.param_groups:
                group["lr"] = group["peak"] * min(step / 30, 1, (1 - spent) / 0.7)
            optimiser.step()
        losses.append(loss.item())
        seconds = time.process_time() - started
        if step % 250 == 0 or budget.spent(step, seconds) >= 1:
            print(f"step {step}: loss {fmean(losses[-250:]):.4f}, {seconds:.0f} CPU s", flush=True)
            if kept:
                torch.save((step, seconds, [part.state_dict() for part in parts]), f"{kept}.new")
                Path(f"{kept}.new").replace(kept)
    model.eval()
    return seconds


def trained(
    name: str,
    make: Callable[[], nn.Module],
    rate: float,
    photos: list[Tensor],
    budget: Budget,
    folder: Path | None,
) -> tuple[nn.Module, Budget]:
    """A trained model, and the time to give its rivals. A folder keeps finished runs too."""
    print(f"Training {name}", flush=True)
    torch.manual_seed(0)
    model, kept = make(), folder and folder / f"{name}-{budget}.pt".replace(" ", "_")
    seconds = train(model, rate, photos, budget, kept)
    return model, Budget(seconds) if budget.steps else budget


def measured(photo: Tensor, task: Task, seed: int) -> tuple[Tensor, Measurement]:
    """The same draw for every method."""
    torch.manual_seed(seed)
    physics = Measurement([task], photo.shape)
    return physics.measure(photo[None, None]), physics


@torch.no_grad()
def psnr(restorer: Restorer, photos: list[Tensor], task: Task) -> float:
    return fmean(
        psnr_db(restorer(*measured(photo, task, seed))[0, 0].clamp(0, 1), photo)
        for seed, photo in enumerate(photos)
    )
