"""The sparse autoencoder as the architecture "iista" of SAELens. Importing this registers it."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_iista.autoencoder import SparseAutoencoder, check_sizes
from torch_iista.autoencoder.objectives import Fit, first_coder, objective_for, usual_steps
from torch_iista.autoencoder.scale import FAINT
from torch_iista.support.extras import require
from torch_iista.support.tensors import in_dtype_of

require("sae_lens", "saelens")

from sae_lens import (  # noqa: E402
    SAE,
    SAEConfig,
    TrainingSAE,
    TrainingSAEConfig,
    register_sae_class,
    register_sae_training_class,
)
from sae_lens.saes.sae import SAEMetadata, TrainStepInput, TrainStepOutput  # noqa: E402

__all__ = ["IISTASAE", "IISTASAEConfig", "IISTATrainingSAE", "IISTATrainingSAEConfig"]

#: The steps between restarts of dead atoms, in which the restarted ones can come into use.
_REVIVAL_STEPS = 100


@dataclass(kw_only=True)
class IISTASAEConfig(SAEConfig):
    """The settings of an `IISTASAE`, beside those that every SAELens architecture has.

    `d_in` is the length of a signal and `d_sae` the number of atoms. The encoder and the decoder
    share one offset, so `apply_b_dec_to_input=False` leaves it out of both.

    Args:
        nonzeros: the mean number of atoms in a code (L0).
        depth: the number of layers in the encoder.
        nonnegative: whether to keep the codes non-negative.
        per_signal: whether `nonzeros` is a limit for each code, not a mean.
        aim: "fit" or "features", as in `learn_dictionary`.
    """

    nonzeros: float
    depth: int = 4
    nonnegative: bool = True
    per_signal: bool = False
    aim: str = "fit"

    @classmethod
    def architecture(cls) -> str:
        return "iista"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sizes(self.nonzeros, self.d_sae, d_in=self.d_in, depth=self.depth)
        if self.normalize_activations == "covariance_whitening":
            raise ValueError(
                'normalize_activations="covariance_whitening" cannot be folded into an encoder '
                "that shares the decoder's atoms: whiten the activations yourself"
            )

    def coder_options(self) -> dict[str, Any]:
        """The arguments of `SparseAutoencoder`, but for the first."""
        own = ("nonzeros", "depth", "nonnegative", "per_signal", "aim")
        options = {name: getattr(self, name) for name in own}
        return options | {"atoms": self.d_sae, "bias": self.apply_b_dec_to_input}


@dataclass(kw_only=True)
class IISTATrainingSAEConfig(IISTASAEConfig, TrainingSAEConfig):
    """The settings of an `IISTATrainingSAE`, for the `sae` argument of SAELens's runners.

    They are those of `IISTASAEConfig`. Atoms have unit norm, so `decoder_init_norm` has no effect.
    """


class IISTASAE(SAE):
    """A `SparseAutoencoder`, `self.coder`, behind the interface of SAELens.

    `W_dec`, `W_enc` and `b_dec` are computed from the coder, so writing to them changes nothing.
    To ablate or steer, edit the codes at `hook_sae_acts_post`. The encoder has several layers and
    no single pre-activation, so `hook_sae_acts_pre` is never called.
    """

    @classmethod
    def from_coder(cls, coder: SparseAutoencoder, **metadata: Any) -> "IISTASAE":
        """Wraps a copy of a trained coder.

        Args:
            coder: the result of `learn_dictionary`, for example.
            **metadata: what SAELens needs to place it in a model: `model_name`, `hook_name`.
        """
        config = IISTASAEConfig(
            d_in=coder.features,
            d_sae=coder.atoms.shape[1],
            nonzeros=coder.nonzeros,
            depth=coder.depth,
            nonnegative=coder.nonnegative,
            per_signal=coder.per_signal,
            aim=coder.aim,
            apply_b_dec_to_input=coder.bias is not None,
            metadata=SAEMetadata(**metadata),
        )
        sae = IISTASAE(config)
        sae.coder = copy.deepcopy(coder).eval()
        return sae.to(coder.centre.device, coder.centre.dtype)  # SAELens knows only one dtype

    def initialize_weights(self) -> None:
        coder = SparseAutoencoder(self.cfg.d_in, **self.cfg.coder_options())
        self.coder = coder.to(self.device, self.dtype).eval()

    def train(self, mode: bool = True) -> Self:
        # SAELens encodes in either mode, but only a step of its trainer may move the thresholds.
        super().train(mode)
        self.coder.eval()
        return self

    @property
    def W_enc(self) -> Tensor:
        """The atoms as columns, (d_in, d_sae)."""
        return self.coder.atoms

    @property
    def W_dec(self) -> Tensor:
        """The atoms as rows, (d_sae, d_in)."""
        return self.coder.atoms.T

    @property
    def b_dec(self) -> Tensor:
        """The signal that the zero code stands for, (d_in,)."""
        return self.coder.offset

    def process_sae_in(self, sae_in: Tensor) -> Tensor:
        """The signals as the coder takes them, with their offset still in."""
        signals = self.hook_sae_input(self.reshape_fn_in(sae_in.to(self.dtype)))
        return self.run_time_activation_norm_fn_in(signals)

    def encode(self, x: Tensor) -> Tensor:
        return self.hook_sae_acts_post(self._cast(self.coder.encode(self.process_sae_in(x))))

    def decode(self, feature_acts: Tensor) -> Tensor:
        signals = self.hook_sae_recons(self._cast(self.coder.decode(feature_acts)))
        return self.reshape_fn_out(self.run_time_activation_norm_fn_out(signals), self.d_head)

    def _cast(self, result: Tensor) -> Tensor:
        return in_dtype_of(result, result.new_empty(0, dtype=self.dtype))  # never as infinity

    def calibrate(self, x: Tensor) -> None:
        """Sets the thresholds so that `encode(x)` has `nonzeros` entries on average.

        Unlike `self.coder.calibrate`, it takes the activations as the model gives them, before
        SAELens has reshaped or normalised them.
        """
        self.coder.calibrate(self.process_sae_in(x))

    def fold_and_get_W_dec_norm(self) -> Tensor:
        return self.get_W_dec_norm()  # all ones, so there is nothing to fold

    @torch.no_grad()
    def fold_activation_norm_scaling_factor(self, scaling_factor: float) -> None:
        self.coder.centre /= scaling_factor
        self.coder.scale /= scaling_factor
        self.cfg.normalize_activations = "none"

    def fold_activation_whitening(self, *_: Any, **__: Any) -> None:
        raise NotImplementedError("the encoder shares the decoder's atoms, so it cannot whiten")


class IISTATrainingSAE(IISTASAE, TrainingSAE):
    """An `IISTASAE` that SAELens's trainer can train, on squared error alone.

    Unless it was given atoms, the first batch sets them, the offset and the scale. Atoms that the
    trainer reports as dead (see its `dead_feature_window`) are restarted at the largest residuals.
    """

    #: The dead atoms of this step, and its signals and residuals, until the optimizer has stepped.
    _revival: tuple[Tensor, Tensor, Tensor] | None = None
    #: One feature of every random atom that it was built with.
    _random_start: Tensor | None = None
    _has_started = False

    @cached_property
    def objective(self) -> Fit:
        """The algorithm that trains `coder`."""
        return objective_for(self.coder)

    def initialize_weights(self) -> None:
        super().initialize_weights()
        self._random_start = self.coder.net.dictionary.weight[0].detach().clone()

    def get_coefficients(self) -> dict[str, float]:
        return {}

    def calculate_aux_loss(self, *_: Any, **__: Any) -> dict[str, Tensor]:
        return {}

    def encode_with_hidden_pre(self, x: Tensor) -> tuple[Tensor, Tensor]:
        codes = self.encode(x)
        return codes, codes

    def training_forward_pass(self, step_input: TrainStepInput) -> TrainStepOutput:
        step = step_input.n_training_steps
        if (step == 0 and self._is_untrained()) or (step == 1 and self._was_misled(step_input)):
            self._start_from(self.process_sae_in(step_input.sae_in))
        self.coder.train()
        try:
            output = super().training_forward_pass(step_input)
        finally:
            self.coder.eval()
        objective = self.objective
        objective.energy = objective.energy.to(objective.weight.device)
        if not objective.is_plain_error:  # which SAELens has computed already
            y = self.coder.standardise(self.process_sae_in(step_input.sae_in)).flatten(0, -2)
            # SAELens does not tell a model how long its run is.
            steps = usual_steps(None, self.cfg.d_sae, self.cfg.nonzeros, len(y))
            output.loss = self.coder.scale**2 * objective.trial(y, step, steps).loss
        if step % _REVIVAL_STEPS == 0:
            objective.count_anew()
            if (dead := step_input.dead_neuron_mask) is not None:
                residual = (output.sae_in - output.sae_out).detach()
                self._revival = dead.nonzero()[:, 0], output.sae_in, residual
        return output

    def post_optimizer_step(self) -> None:
        if self._revival is not None:
            self.objective.restart(*self._revival)
            self._revival = None
        self.objective.constrain(self.objective.weight)

    def _is_untrained(self) -> bool:
        coder, start = self.coder, self._random_start
        if start is None or start.is_meta or coder.scale != 1 or coder.centre.any():
            return False
        feature = coder.net.dictionary.weight[0]
        return torch.equal(feature, start.to(feature))

    def _was_misled(self, second: TrainStepInput) -> bool:
        """Whether the first batch set the units, and was far louder or quieter than this one."""
        if not self._has_started:
            return False
        y = self.coder.standardise(self.process_sae_in(second.sae_in)).flatten(0, -2)
        spread = float((y - y.median(0).values).detach().norm(dim=1).median())
        return spread > 0 and not FAINT < spread < 1 / FAINT

    def _start_from(self, signals: Tensor) -> None:
        random = np.random.default_rng(int(torch.randint(2**31, ())))
        first = first_coder(signals.detach().cpu(), random, self.cfg.coder_options())
        self.coder.load_state_dict(first.state_dict())  # in place: the optimizer holds the weights
        self._has_started = True


register_sae_class("iista", IISTASAE, IISTASAEConfig)
register_sae_training_class("iista", IISTATrainingSAE, IISTATrainingSAEConfig)
