"""A small transformer for digits, whose MLPs are replaced by sparse coding blocks.

Run `python training/digits.py`, with the extra `sklearn`. It writes a table of docs/blocks.md.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from lista import ListaBlock, milliseconds, without_integral
from sklearn.datasets import load_digits
from studies.pages import publish
from torch import Tensor, nn

from torch_iista import SparseCoding

Split = tuple[Tensor, Tensor]
Hidden = Callable[[], nn.Module]

WIDTH, HIDDEN, TOKENS = 32, 128, 16
BATCH, STEPS, SEEDS, RATES = 32, 800, (0, 1, 2), (0.003, 0.01, 0.03)

ours = partial(SparseCoding, WIDTH, HIDDEN)
#: What takes the place of the MLP's first half. LISTA starts with the τ and the sparsity of ours.
METHODS: dict[str, Hidden] = {
    "the usual MLP, with ReLU": lambda: nn.Sequential(nn.Linear(WIDTH, HIDDEN), nn.ReLU()),
    "a LISTA block": partial(ListaBlock, (HIDDEN, WIDTH), step=0.17, threshold=0.17),
    "`SparseCoding`": ours,
    "the same with k_i = 0": lambda: without_integral(ours()),
    "the same with `nonzeros=8`": partial(ours, nonzeros=8),
}


class Stage(nn.Module):
    def __init__(self, hidden: Hidden) -> None:
        super().__init__()
        self.norm, self.attend = nn.LayerNorm(WIDTH), nn.MultiheadAttention(WIDTH, 2)
        self.mlp = nn.Sequential(nn.LayerNorm(WIDTH), hidden(), nn.Linear(HIDDEN, WIDTH))

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = tokens + self.attend(*[self.norm(tokens)] * 3, need_weights=False)[0]
        return tokens + self.mlp(tokens)


class Transformer(nn.Module):
    """Each token is 2 x 2 pixels."""

    def __init__(self, hidden: Hidden) -> None:
        super().__init__()
        self.embed = nn.Conv2d(1, WIDTH, 2, stride=2)
        self.places = nn.Parameter(0.2 * torch.randn(TOKENS, 1, WIDTH))
        self.stages = nn.Sequential(Stage(hidden), Stage(hidden), nn.LayerNorm(WIDTH))
        self.classify = nn.Linear(WIDTH, 10)

    def forward(self, images: Tensor) -> Tensor:
        tokens = self.embed(images).flatten(2).permute(2, 0, 1) + self.places
        return self.classify(self.stages(tokens).mean(0))


def train(hidden: Hidden, data: Split, rate: float, seed: int, steps: int = STEPS) -> Transformer:
    torch.manual_seed(seed)
    images, labels = data
    batches, model = torch.randint(len(images), (steps, BATCH)), Transformer(hidden)
    optimiser = torch.optim.AdamW(model.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, total_steps=steps)
    for rows in batches:
        optimiser.zero_grad()
        noisy = images[rows] + 0.1 * torch.randn(BATCH, 1, 8, 8)
        nn.functional.cross_entropy(model(noisy), labels[rows]).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return model.eval()


@torch.no_grad()
def scores(model: Transformer, data: Split) -> tuple[float, float]:
    """The accuracy in per cent, and the hidden units that are not 0 for a mean token."""
    counts: list[Tensor] = []
    for stage in (each for each in model.stages if isinstance(each, Stage)):
        stage.mlp[2].register_forward_pre_hook(lambda _, x: counts.append(x[0].count_nonzero(-1)))
    is_right = model(data[0]).argmax(-1) == data[1]
    return 100 * is_right.float().mean().item(), torch.stack(counts).float().mean().item()


def main() -> None:
    torch.set_num_threads(1)
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    parts = order.split([1000, 297, 500])
    images = (pixels - pixels[parts[0]].mean(0)).float().view(-1, 1, 8, 8) / 16
    training, validation, test = [(images[part], labels[part]) for part in parts]

    def pilot(hidden: Hidden, rate: float) -> float:
        return scores(train(hidden, training, rate, seed=100), validation)[0]

    rows = []
    for name, hidden in METHODS.items():
        rate = max(RATES, key=partial(pilot, hidden))
        print(f"{name}: rate {rate}", flush=True)
        found = [scores(train(hidden, training, rate, seed), test) for seed in SEEDS]
        accuracy, active = np.array(found).T
        spread = f"{np.median(accuracy):.1f} ({accuracy.min():.1f} to {accuracy.max():.1f})"
        rows.append([name, spread, f"{np.median(active):.0f}"])
    times = milliseconds({k: partial(train, METHODS[k], training, 0.01, 0) for k in METHODS})
    rows = [[*row, times[row[0]]] for row in rows]
    header = ["hidden layer", "accuracy, %", f"non-zeros of {HIDDEN}", "ms for a step"]
    publish("blocks.md", "transformer", header, rows)


if __name__ == "__main__":
    main()
