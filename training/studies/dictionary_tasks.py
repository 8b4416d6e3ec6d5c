"""The three tasks on which dictionaries are compared, and the scores of a result."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_iista.lightning.data import photographs

#: The signals in the training, validation and test parts of a task that we draw ourselves.
SIZES = {"train": 384_000, "validation": 16_000, "test": 32_000}


@dataclass
class Task:
    """Signals as rows, by part, and the size of the dictionary to learn from them."""

    signals: dict[str, Tensor]
    atoms: int
    nonnegative: bool = True
    #: Whether the number of non-zeros is a limit for each signal, not a mean.
    per_signal: bool = False
    #: Where the signals were made from known atoms: those, as columns, and which each signal used.
    planted_atoms: Tensor | None = None
    planted_support: dict[str, Tensor] | None = None


def planted(features: int = 128, atoms: int = 1024, nonzeros: int = 10, seed: int = 0) -> Task:
    """Sums of random unit atoms, with Gaussian noise of 0.02 in each feature.

    Atom i is used with a probability proportional to (i + 20)^−0.7, independently of the others,
    so that a signal has `nonzeros` atoms on average. Its coefficient is |1 + 0.3·N(0, 1)|.
    """
    random = np.random.default_rng(seed)
    dictionary = normalize(torch.from_numpy(random.standard_normal((atoms, features), "f")), dim=1)
    rates = (np.arange(atoms) + 20.0) ** -0.7
    rates *= nonzeros / rates.sum()
    signals, support = {}, {}
    for part, count in SIZES.items():
        signals[part] = 0.02 * torch.from_numpy(random.standard_normal((count, features), "f"))
        used = torch.zeros(atoms, count, dtype=torch.bool)
        for atom, uses in enumerate(random.binomial(count, rates)):
            rows = torch.from_numpy(random.choice(count, uses, replace=False))
            sizes = (1 + 0.3 * torch.from_numpy(random.standard_normal(uses, "f"))).abs()
            signals[part].index_add_(0, rows, sizes.outer(dictionary[atom]))
            used[atom, rows] = True
        if part != "train":
            support[part] = used.T
    return Task(signals, atoms, planted_atoms=dictionary.T, planted_support=support)


def language_model(folder: Path, block: int = 3) -> Task:
    """The activations that training/minilm.py saved in `folder`, with 4 atoms for each feature."""
    signals = {
        part: torch.from_numpy(np.load(Path(folder) / f"block{block}_{part}.npy", mmap_mode="c"))
        for part in SIZES
    }
    return Task(signals, atoms=4 * signals["train"].shape[1])


def patches(folder: Path) -> Task:
    """Grey 8 x 8 patches, each less its own mean. No picture is in two parts.

    Of every seven pictures in order of name, the third is for validation, the first and fifth
    are for testing, and the other four are for training.
    """
    turns = ("test", "train", "validation", "train", "test", "train", "train")
    paths, random, signals = photographs.find(str(folder)), np.random.default_rng(0), {}
    for part, count in SIZES.items():
        chosen = [path for index, path in enumerate(paths) if turns[index % 7] == part]
        drawn = photographs.PatchSampler(photographs.read_all(chosen, 8), 8)(random, count)
        signals[part] = drawn - drawn.mean(1, keepdim=True)
    return Task(signals, atoms=256, nonnegative=False, per_signal=True)


def unexplained(y: Tensor, y_hat: Tensor) -> float:
    """The squared error as a share of the variance, Σ‖y − ŷ‖² / Σ‖y − ȳ‖²."""
    return float((y - y_hat).square().sum() / (y - y.mean(0)).square().sum())


def scores(task: Task, part: str, atoms: Tensor, codes: Tensor, y_hat: Tensor) -> dict[str, float]:
    """How well `codes` in the learned `atoms` (columns) describe one part of a task.

    "dead" is the share of atoms that no signal of the part uses. Each planted atom is paired with
    the nearest learned one. "found" is the share of pairs with a cosine of at least 0.95, and
    "f1" is the mean F1 score of "the learned atom is active" as a test for "the planted one is".
    """
    active = codes != 0
    result = {
        "unexplained": unexplained(task.signals[part], y_hat),
        "l0": float(active.count_nonzero() / len(active)),
        "dead": float((~active.any(0)).float().mean()),
    }
    if task.planted_atoms is not None and task.planted_support is not None:
        cosine, nearest = (task.planted_atoms.T @ normalize(atoms, dim=0)).abs().max(1)
        truth, guess = task.planted_support[part][: len(codes)], active[:, nearest]
        f1 = 2 * (truth & guess).sum(0) / (truth.sum(0) + guess.sum(0)).clamp(min=1)
        result |= {"found": float((cosine >= 0.95).float().mean()), "f1": float(f1.mean())}
    return result
