"""Each way to learn a dictionary, behind one interface: `fit` trains, and `coder` encodes.

All of them are given signals that are centred and scaled to a mean norm of √features, which is
what SAELens's own normalisation does.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import cycle, islice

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

BATCH = 256

Weights = dict[str, Tensor]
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

    def fit(self, signals: Tensor, steps: int) -> Weights:
        """Trains on `steps` batches of the signals."""
        raise NotImplementedError

    def dictionary(self, weights: Weights) -> Tensor:
        """The learned atoms, as unit columns."""
        raise NotImplementedError

    def encoder(self, weights: Weights, sample: Tensor) -> Encode:
        """The method's own encoder, with a mean of `nonzeros` non-zeros on the sample."""
        raise NotImplementedError

    def calibrated(self, encoder_at: Callable[[float], Encode], sample: Tensor) -> Encode:
        """The encoder whose threshold, a number near 1, gives the sample the right sparsity."""

        def excess(log_threshold: float) -> float:
            codes, _ = encoder_at(math.exp(log_threshold))(sample)
            return math.log1p(codes.count_nonzero() / len(codes)) - math.log1p(self.nonzeros)

        if excess(-7) < 0:  # it cannot be made that dense, and its L0 will show this
            return encoder_at(math.exp(-7))
        return encoder_at(math.exp(brentq(excess, -7, 9, xtol=2e-3)))


def batches(signals: Tensor, steps: int) -> Iterator[Tensor]:
    return islice(cycle(signals.split(BATCH)), steps)


class SAELens(Method):
    """An architecture of SAELens, trained by its trainer. `lr` is one of the settings."""

    trainer = SAETrainer

    def config(self, **arguments) -> sae_lens.TrainingSAEConfig:
        raise NotImplementedError

    def build(self, weights: Weights | None = None) -> sae_lens.TrainingSAE:
        arguments = {name: value for name, value in self.settings.items() if name != "lr"}
        config = self.config(d_in=self.features, d_sae=self.atoms, **arguments)
        sae = sae_lens.TrainingSAE.from_dict(config.to_dict())
        if weights is not None:
            sae.load_state_dict(weights)
        return sae

    def fit(self, signals, steps):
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

    def dictionary(self, weights):
        return normalize(weights["W_dec"].T, dim=0)

    def encoder(self, weights, sample):
        sae = self.build(weights)
        return lambda y: (codes := sae.encode(y), sae.decode(codes))


class TopK(SAELens):
    def config(self, **arguments):
        return sae_lens.TopKTrainingSAEConfig(k=self.nonzeros, **arguments)


class Thresholded(SAELens):
    """Encodes with fixed thresholds, which one common factor brings to the right sparsity."""

    threshold = "topk_threshold"

    def encoder(self, weights, sample):
        sae = self.build(weights)
        sae.activation_fn = torch.nn.ReLU()  # spares the top-k, whose result is not used

        # A learned threshold can be zero, which no factor would raise.
        thresholds = weights[self.threshold].clamp(min=1e-3)

        def encoder_at(factor):
            def encode(y):
                _, before = sae.encode_with_hidden_pre(y)
                codes = before * (before > factor * thresholds)
                return codes, sae.decode(codes)

            return encode

        return self.calibrated(encoder_at, sample)


class BatchTopK(Thresholded):
    def config(self, **arguments):
        return sae_lens.BatchTopKTrainingSAEConfig(k=self.nonzeros, **arguments)


class Matryoshka(Thresholded):
    def config(self, **arguments):
        widths = [self.atoms // 16, self.atoms // 4, self.atoms]
        return sae_lens.MatryoshkaBatchTopKTrainingSAEConfig(
            k=self.nonzeros, matryoshka_widths=widths, **arguments
        )


class SteeredTrainer(SAETrainer):
    """Moves the weight of JumpReLU's L0 penalty until the codes have `target_l0` non-zeros."""

    def step(self, batch):
        output = super().step(batch)
        l0 = output.feature_acts.count_nonzero().item() / len(batch)
        weight = self.coefficient_schedulers["l0"]
        weight.final_value *= math.exp(0.03 * min(l0 / self.sae.cfg.target_l0 - 1, 1))
        return output


class JumpReLU(Thresholded):
    threshold, trainer = "threshold", SteeredTrainer

    def config(self, **arguments):
        # With the default start and bandwidth, the thresholds need far more steps than we give.
        return sae_lens.JumpReLUTrainingSAEConfig(
            target_l0=self.nonzeros,
            decoder_init_norm=0.5,
            jumprelu_init_threshold=1.0,
            jumprelu_bandwidth=1.0,
            **arguments,
        )


class MatchingPursuit(SAELens):
    def config(self, **arguments):
        return sae_lens.MatchingPursuitTrainingSAEConfig(
            max_iterations=self.nonzeros,
            residual_threshold=0,
            stop_on_duplicate_support=False,
            decoder_init_norm=1.0,
            **arguments,
        )


def omp(dictionary: Tensor, **stop) -> Encode:
    """SPAMS's orthogonal matching pursuit. It takes `L` atoms, or stops at the gain `lambda1`."""
    columns = np.asfortranarray(dictionary.numpy())

    def encode(y):
        # In float32, SPAMS stops at an arbitrary residual unless it is given `eps`.
        sparse = spams.omp(np.asfortranarray(y.numpy().T), columns, eps=0, numThreads=1, **stop)
        return torch.from_numpy(sparse.T.toarray()), torch.from_numpy(sparse.T @ columns.T)

    return encode


class Classical(Method):
    """Learns a dictionary alone. OMP encodes, and may give some signals more atoms than others."""

    def dictionary(self, weights):
        return normalize(weights["dictionary"], dim=0)

    def encoder(self, weights, sample):
        dictionary, most = self.dictionary(weights), min(3 * self.nonzeros, self.features)
        return self.calibrated(lambda gain: omp(dictionary, L=most, lambda1=gain), sample)


class TrainDL(Classical):
    """Trains with the Lasso if the settings hold its `lambda1`, and otherwise with OMP."""

    def fit(self, signals, steps):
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


class ScikitLearn(Classical):
    """`MiniBatchDictionaryLearning`. The Lasso's `alpha` is one of the settings."""

    def fit(self, signals, steps):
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
    "TopK": TopK,
    "BatchTopK": BatchTopK,
    "JumpReLU": JumpReLU,
    "Matryoshka": Matryoshka,
    "MatchingPursuit": MatchingPursuit,
    "trainDL": TrainDL,
    "scikit-learn": ScikitLearn,
}
