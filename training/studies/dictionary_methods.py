"""Each way to learn a dictionary, behind one interface: `fit` trains, and `encoder` codes.

All of them are given signals that are centred and scaled to a mean norm of √features, which is
what SAELens's own normalisation does.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np
import sae_lens
import spams
import torch
from sae_lens.config import SAETrainerConfig
from sae_lens.training.sae_trainer import SAETrainer
from scipy.optimize import brentq
from sklearn.decomposition import MiniBatchDictionaryLearning
from torch import Tensor
from torch.nn.functional import normalize

import torch_iista
from torch_iista.lightning import learn_dictionary

BATCH = 256

#: What a method's `fit` returns, and its other functions take.
Weights = Any
#: From signals to their codes and their reconstructions.
Encode = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass
class Method:
    """A method with its settings, for dictionaries of one size and codes of one sparsity."""

    features: int
    atoms: int
    nonzeros: int
    nonnegative: bool
    settings: dict

    suffix = ".pt"

    def fit(self, signals: Tensor, steps: int) -> Weights:
        """Trains on `steps` batches of the signals."""
        raise NotImplementedError

    def save(self, weights: Weights, path: Path) -> None:
        torch.save(weights, path)

    def load(self, path: Path) -> Weights:
        return torch.load(path)

    def dictionary(self, weights: Weights) -> Tensor:
        """The learned atoms, as unit columns."""
        return normalize(weights["dictionary"], dim=0)

    def offset(self, weights: Weights) -> Tensor | float:
        """The signal that the zero code stands for."""
        return 0.0

    def encoder(self, weights: Weights, sample: Tensor) -> Encode:
        """The method's own encoder, with a mean of `nonzeros` non-zeros on the sample."""
        return self.omp_encoder(weights, sample)

    def omp_encoder(self, weights: Weights, sample: Tensor | None) -> Encode:
        """OMP in the learned dictionary. Without a sample, each signal gets `nonzeros` atoms.

        With one, OMP stops when an atom gains too little, so strong signals get more atoms.
        """
        encoder = partial(omp, self.dictionary(weights), self.offset(weights))
        if sample is None:
            return encoder(self.nonzeros)
        return self.calibrated(partial(encoder, min(3 * self.nonzeros, self.features)), sample)

    def calibrated(self, encoder_at: Callable[[float], Encode], sample: Tensor) -> Encode:
        """The encoder whose threshold, a number near 1, gives the sample the right sparsity."""

        def excess(log_threshold: float) -> float:
            codes, _ = encoder_at(math.exp(log_threshold))(sample)
            return math.log1p(codes.count_nonzero() / len(codes)) - math.log1p(self.nonzeros)

        if excess(-7) < 0:  # it cannot be made that dense, and its L0 will show this
            return encoder_at(math.exp(-7))
        return encoder_at(math.exp(brentq(excess, -7, 9, xtol=2e-3)))


def omp(dictionary: Tensor, offset: Tensor | float, most: int, gain: float = 0.0) -> Encode:
    """SPAMS's orthogonal matching pursuit: at most `most` atoms, each worth at least `gain`."""
    D = np.asfortranarray(dictionary.numpy())

    def encode(y: Tensor) -> tuple[Tensor, Tensor]:
        columns = np.asfortranarray((y - offset).numpy().T)
        # In float32, SPAMS stops at an arbitrary residual unless it is given `eps`.
        codes = spams.omp(columns, D, L=most, eps=0, lambda1=gain, numThreads=1).T
        return torch.from_numpy(codes.toarray()), torch.from_numpy(codes @ D.T) + offset

    return encode


def batches(signals: Tensor, steps: int) -> Iterator[Tensor]:
    return islice(cycle(signals.split(BATCH)), steps)


class Ours(Method):
    """`learn_dictionary`. The settings are further arguments for it."""

    suffix = ".safetensors"

    def fit(self, signals: Tensor, steps: int) -> Weights:
        options: dict[str, Any] = {"nonnegative": self.nonnegative} | self.settings
        return learn_dictionary(
            signals, self.atoms, self.nonzeros, steps=steps, batch_size=BATCH, **options
        )

    def save(self, weights: Weights, path: Path) -> None:
        torch_iista.save(weights, path)

    def load(self, path: Path) -> Weights:
        return torch_iista.load(path).eval()

    def dictionary(self, weights: Weights) -> Tensor:
        return weights.atoms

    def offset(self, weights: Weights) -> Tensor:
        return weights.offset

    def encoder(self, weights: Weights, sample: Tensor | None) -> Encode:
        if sample is not None:
            weights.calibrate(sample)
        return lambda y: (codes := weights.encode(y), weights.decode(codes))


class SAELens(Method):
    """An architecture of SAELens, trained by its trainer. `lr` is one of the settings."""

    trainer = SAETrainer

    def config(self, **arguments: Any) -> sae_lens.TrainingSAEConfig:
        raise NotImplementedError

    def build(self, weights: Weights | None = None) -> sae_lens.TrainingSAE:
        arguments = {name: value for name, value in self.settings.items() if name != "lr"}
        config = self.config(d_in=self.features, d_sae=self.atoms, **arguments)
        sae = sae_lens.TrainingSAE.from_dict(config.to_dict())
        if weights is not None:
            sae.load_state_dict(weights)
        return sae

    def fit(self, signals: Tensor, steps: int) -> Weights:
        # The defaults suit runs a hundred times longer: a constant rate, and a first attempt to
        # revive dead atoms after 1,000 steps.
        config = SAETrainerConfig(
            total_training_samples=steps * BATCH,
            train_batch_size_samples=BATCH,
            lr=self.settings["lr"],
            lr_end=self.settings["lr"],
            lr_warm_up_steps=steps // 20,
            lr_decay_steps=steps // 2,
            dead_feature_window=100,
        )
        return self.trainer(config, self.build(), batches(signals, steps)).fit().state_dict()

    def dictionary(self, weights: Weights) -> Tensor:
        return normalize(weights["W_dec"].T, dim=0)

    def offset(self, weights: Weights) -> Tensor:
        return weights["b_dec"]

    def encoder(self, weights: Weights, sample: Tensor) -> Encode:
        sae = self.build(weights)
        return lambda y: (codes := sae.encode(y), sae.decode(codes))


class TopK(SAELens):
    def config(self, **arguments: Any) -> sae_lens.TrainingSAEConfig:
        return sae_lens.TopKTrainingSAEConfig(k=self.nonzeros, **arguments)


class Thresholded(SAELens):
    """Encodes with fixed thresholds, which one common factor brings to the right sparsity."""

    threshold = "topk_threshold"

    def encoder(self, weights: Weights, sample: Tensor) -> Encode:
        sae = self.build(weights)
        sae.activation_fn = torch.nn.ReLU()  # spares the top-k, whose result is not used

        # A learned threshold can be zero, which no factor would raise.
        thresholds = weights[self.threshold].clamp(min=1e-3)

        def encoder_at(factor: float) -> Encode:
            def encode(y: Tensor) -> tuple[Tensor, Tensor]:
                _, before = sae.encode_with_hidden_pre(y)
                codes = before * (before > factor * thresholds)
                return codes, sae.decode(codes)

            return encode

        return self.calibrated(encoder_at, sample)


class BatchTopK(Thresholded):
    def config(self, **arguments: Any) -> sae_lens.TrainingSAEConfig:
        return sae_lens.BatchTopKTrainingSAEConfig(k=self.nonzeros, **arguments)


class Matryoshka(Thresholded):
    def config(self, **arguments: Any) -> sae_lens.TrainingSAEConfig:
        widths = [self.atoms // 16, self.atoms // 4, self.atoms]
        return sae_lens.MatryoshkaBatchTopKTrainingSAEConfig(
            k=self.nonzeros, matryoshka_widths=widths, **arguments
        )


class SteeredTrainer(SAETrainer):
    """Moves the weight of JumpReLU's L0 penalty until the codes have `target_l0` non-zeros."""

    def step(self, batch: Tensor) -> Any:
        output = super().step(batch)
        l0 = output.feature_acts.count_nonzero().item() / len(batch)
        weight = self.coefficient_schedulers["l0"]
        weight.final_value *= math.exp(0.03 * min(l0 / self.sae.cfg.target_l0 - 1, 1))
        return output


class JumpReLU(Thresholded):
    threshold, trainer = "threshold", SteeredTrainer

    def config(self, **arguments: Any) -> sae_lens.TrainingSAEConfig:
        # With the default start and bandwidth, the thresholds need far more steps than we give.
        return sae_lens.JumpReLUTrainingSAEConfig(
            target_l0=self.nonzeros,
            decoder_init_norm=0.5,
            jumprelu_init_threshold=1.0,
            jumprelu_bandwidth=1.0,
            **arguments,
        )


class MatchingPursuit(SAELens):
    """Takes `nonzeros` steps. With the setting `to_residual`, it does so only in training, and
    encodes until the residual is small, so that strong signals get more atoms."""

    def config(self, to_residual: bool = False, **arguments: Any) -> sae_lens.TrainingSAEConfig:
        return sae_lens.MatchingPursuitTrainingSAEConfig(
            max_iterations=self.nonzeros,
            residual_threshold=0,
            stop_on_duplicate_support=False,
            decoder_init_norm=1.0,
            **arguments,
        )

    def encoder(self, weights: Weights, sample: Tensor) -> Encode:
        if not self.settings.get("to_residual"):
            return super().encoder(weights, sample)
        sae = self.build(weights)
        sae.cfg.max_iterations = 3 * self.nonzeros

        def encode_to(residual: float, y: Tensor) -> tuple[Tensor, Tensor]:
            sae.cfg.residual_threshold = residual
            return (codes := sae.encode(y)), sae.decode(codes)

        return self.calibrated(lambda residual: partial(encode_to, residual), sample[:2048])


class TrainDL(Method):
    """Trains with the Lasso if the settings hold its `lambda1`, and otherwise with OMP."""

    def fit(self, signals: Tensor, steps: int) -> Weights:
        if "lambda1" in self.settings:
            coding = {"mode": 2, "posAlpha": self.nonnegative}
        else:
            coding = {"mode": 3, "lambda1": self.nonzeros}
        columns = np.asfortranarray(signals[: max(steps * BATCH, self.atoms)].numpy().T)
        dictionary = spams.trainDL(
            columns,
            K=self.atoms,
            batchsize=BATCH,
            iter=steps,
            numThreads=1,
            verbose=False,
            **coding | self.settings,
        )
        return {"dictionary": torch.from_numpy(dictionary)}


class ScikitLearn(Method):
    """`MiniBatchDictionaryLearning`. The Lasso's `alpha` is one of the settings."""

    def fit(self, signals: Tensor, steps: int) -> Weights:
        learner = MiniBatchDictionaryLearning(
            self.atoms,
            fit_algorithm="cd",
            positive_code=self.nonnegative,
            batch_size=BATCH,
            # From one batch, its own start would leave most atoms at zero.
            dict_init=normalize(signals[-self.atoms :], dim=1).numpy(),
            random_state=0,
            **self.settings,
        )
        with warnings.catch_warnings(action="ignore"):
            for batch in batches(signals, steps):
                learner.partial_fit(batch.numpy())
        return {"dictionary": torch.from_numpy(learner.components_.T)}


METHODS = {
    "ours": Ours,
    "TopK": TopK,
    "BatchTopK": BatchTopK,
    "JumpReLU": JumpReLU,
    "Matryoshka": Matryoshka,
    "MatchingPursuit": MatchingPursuit,
    "trainDL": TrainDL,
    "scikit-learn": ScikitLearn,
}
