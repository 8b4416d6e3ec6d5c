"""SynthSAEBench (arXiv 2602.14687) at a quarter of its size, and its scores."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from dictionary_methods import Encode
from dictionary_tasks import unexplained
from sae_lens import synthetic
from sae_lens.synthetic.evals import ClassificationMetricsCalculator, mean_correlation_coefficient
from torch import Tensor

FEATURES, WIDTH = 4096, 384
HELD_OUT = {"validation": 2**15, "test": 2**16}
CHUNK = 1024


def model(seed: int) -> synthetic.SyntheticModel:
    config = synthetic.SyntheticModelConfig(
        num_features=FEATURES,
        hidden_dim=WIDTH,
        firing_probability=synthetic.ZipfianFiringProbabilityConfig(0.5, 0.4, 5e-4),
        hierarchy=synthetic.HierarchyConfig(
            total_root_nodes=32,
            branching_factor=4,
            max_depth=3,
            mutually_exclusive_portion=1.0,
            compensate_probabilities=True,
            scale_children_by_parent=True,
        ),
        orthogonalization=synthetic.OrthogonalizationConfig(num_steps=20, lr=3e-4),
        correlation=synthetic.LowRankCorrelationConfig(rank=25, correlation_scale=0.1),
        mean_firing_magnitudes=synthetic.LinearMagnitudeConfig(5.0, 4.0),
        std_firing_magnitudes=synthetic.FoldedNormalMagnitudeConfig(0.5, 0.5),
        bias=0.5,
        seed=seed,
    )
    return synthetic.SyntheticModel(config)


@dataclass
class FeatureTask:
    """The true features as rows, and by part the signals and the sparse codes that made them."""

    features: Tensor
    signals: dict[str, Tensor]
    codes: dict[str, Tensor]

    @classmethod
    def stored(cls, folder: Path, seed: int, count: int) -> "FeatureTask":
        """The task with at least `count` training signals, which are drawn once and kept."""
        train, rest = folder / f"train_{seed}.npy", folder / f"task_{seed}.pt"
        if not rest.exists() or len(np.load(train, mmap_mode="r")) < count:
            rest.unlink(missing_ok=True)
            torch.save(_draw(train, seed, count), rest)
        task = cls(**torch.load(rest))
        task.signals["train"] = torch.from_numpy(np.load(train, mmap_mode="c"))
        return task

    @torch.no_grad()
    def scores(self, part: str, atoms: Tensor, encode: Encode) -> dict[str, float]:
        """F1 and MCC as SAELens defines them, for atoms as columns, and the fit and L0."""
        firing, rebuilt, used = ClassificationMetricsCalculator(atoms.T, self.features), [], 0
        for y, truth in zip(self.signals[part].split(CHUNK), self.codes[part], strict=True):
            codes, y_hat = encode(y)
            firing.add_batch(codes, truth.to_dense())
            rebuilt.append(y_hat)
            used += int(codes.count_nonzero())
        return {
            "f1": firing.compute().f1_score,
            "mcc": mean_correlation_coefficient(atoms.T, self.features),
            "unexplained": unexplained(self.signals[part], torch.cat(rebuilt)),
            "l0": used / len(self.signals[part]),
        }


def _draw(train: Path, seed: int, count: int) -> dict:
    """Writes the training signals, and returns the rest. All are in the units of SAELens."""
    source = model(seed)
    features = source.feature_dict.feature_vectors.detach()
    torch.manual_seed(seed)

    def codes() -> Tensor:
        return source.activation_generator.sample(CHUNK).to_sparse()

    # Centring removes the model's bias, so it is never added.
    first = torch.cat([codes() @ features for _ in range(16)])
    centre = first.mean(0)
    scale = (first - centre).norm(dim=1).mean() / math.sqrt(WIDTH)

    def signals(x: Tensor) -> Tensor:
        return (x @ features - centre) / scale

    held = {part: [codes() for _ in range(size // CHUNK)] for part, size in HELD_OUT.items()}
    parts = {part: torch.cat([signals(x) for x in chunks]) for part, chunks in held.items()}
    shape = (math.ceil(count / CHUNK) * CHUNK, WIDTH)
    rows = np.lib.format.open_memmap(train, "w+", np.float32, shape)
    for start in range(0, len(rows), CHUNK):
        rows[start : start + CHUNK] = signals(codes())
    rows.flush()
    return {"features": features, "signals": parts, "codes": held}
