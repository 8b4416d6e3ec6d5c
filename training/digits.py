"""A digit classifier with a sparse-coding layer, against the same model with a ReLU layer.

Run `python training/digits.py`, with the extra `sklearn`. docs/layer.md quotes its table.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
import torch
from sklearn.datasets import load_digits
from studies.pages import show
from torch import Tensor, nn

from torch_iista import AdaptiveIISTALayer, IISTALayer, Relative, UnrolledNet

Split = tuple[Tensor, Tensor]

#: Standard deviations of the noise, on pixels from 0 to 1.
LEVELS = (0.0, 0.2, 0.4)
WIDTH, BATCH, SEEDS = 128, 64, 4
#: Learning rates and weight decays.
SETTINGS = list(product((0.003, 0.01, 0.03, 0.1), (0.0, 0.1)))


def relu_layer() -> nn.Module:
    return nn.Sequential(nn.Linear(64, WIDTH), nn.ReLU())


def sparse_layer() -> nn.Module:
    gains = ("k_i", "alpha", "tau", "mu", "rho", "gamma")
    layer = AdaptiveIISTALayer(rho=1.0, learn=gains, nonnegative=True)
    return UnrolledNet(torch.randn(64, WIDTH) / 8, layer, depth=3, learn_dictionary=True)


def integral_layer() -> nn.Module:
    layer = IISTALayer(two_sided=True, whiten=True, gamma=Relative(0.15), nonnegative=True)
    return UnrolledNet(torch.randn(64, WIDTH) / 8, layer, depth=3, learn_dictionary=True)


#: A step of the ReLU model is far cheaper, so it gets more of them.
STEPS = {relu_layer: 1500, sparse_layer: 300, integral_layer: 300}
LAYERS = {"ReLU": relu_layer, "adaptive": sparse_layer, "two-sided I-ISTA": integral_layer}


def train(
    hidden: Callable[[], nn.Module], data: Split, noise: float, setting: tuple, seed: int
) -> nn.Module:
    """Each training image gets noise of a level between 0 and `noise`."""
    torch.manual_seed(seed)
    (images, labels), (rate, decay) = data, setting
    model = nn.Sequential(hidden(), nn.Linear(WIDTH, 10))
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=decay, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, total_steps=STEPS[hidden])
    for rows in torch.randint(len(images), (STEPS[hidden], BATCH)):
        noisy = images[rows] + noise * torch.rand(BATCH, 1) * torch.randn(BATCH, 64)
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(noisy), labels[rows]).backward()
        optimiser.step()
        schedule.step()
    return model


@torch.no_grad()
def accuracies(model: nn.Module, data: Split) -> list[float]:
    """In percent at each level, over ten draws of the noise that all models share."""
    images, labels = data
    noise = torch.randn(10, *images.shape, generator=torch.Generator().manual_seed(0))
    guesses = [model(images + level * noise).argmax(-1) for level in LEVELS]
    return [100 * (guess == labels).float().mean().item() for guess in guesses]


def main() -> None:
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    parts = order.split([1000, 297, 500])
    images = (pixels - pixels[parts[0]].mean(0)).float() / 16
    training, validation, test = [(images[part], labels[part]) for part in parts]

    rows = []
    for noise, name in product((0.0, max(LEVELS)), LAYERS):
        pilots = {each: train(LAYERS[name], training, noise, each, 0) for each in SETTINGS}
        best = max(pilots, key=lambda each: sum(accuracies(pilots[each], validation)))
        print(f"{name}, training noise up to {noise}: (rate, decay) = {best}")
        others = [train(LAYERS[name], training, noise, best, seed) for seed in range(1, SEEDS)]
        scores = np.array([accuracies(model, test) for model in [pilots[best], *others]])
        cells = [f"{column.mean():.1f} ± {column.std(ddof=1):.1f}" for column in scores.T]
        rows.append([name, "noisy" if noise else "clean", *cells])
    show(
        ["accuracy, %", "trained on", *[f"σ = {level:g}" for level in LEVELS]],
        rows,
    )


if __name__ == "__main__":
    main()
