"""One network that restores a picture from any linear measurement of it."""

import warnings
from importlib.resources import files
from numbers import Real
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from torch_iista.deepinv.frame import STRIDE, AnyChannels, NearlyTight
from torch_iista.deepinv.inverse import Invertible
from torch_iista.deepinv.joint import Joint
from torch_iista.deepinv.linear import Given
from torch_iista.deepinv.shared import Shared
from torch_iista.deepinv.stage import Traits
from torch_iista.layers.rules.self_tuning import StandardState
from torch_iista.operators import Convolution
from torch_iista.operators.sensing import SensingLike
from torch_iista.problems import LeastSquares
from torch_iista.support.counts import require_counts
from torch_iista.support.tensors import Array, as_tensor, autocast_dtype, copy_with, full_precision

#: A model file in half precision, which `configs/pictures.yaml` makes.
WEIGHTS = files(__package__) / "pretrained.safetensors"
PRETRAINED_DEPTH, PRETRAINED_WIDTH = 8, 64


class SparseReconstructor(nn.Module):
    """Restores pictures from y = Φu + noise, as `model(y, physics)` or `model(noisy, sigma)`.

    A smooth linear fit gives each picture's local mean, and the first codes of its detail.
    Self-tuning `IISTALayer`s then refine those codes in learned filters, of which there are 128
    of 12 x 12 for each channel, at stride 4. Their thresholds follow the residual. The filters
    start as the DCT, so the model restores pictures before it is trained. The result scales with
    y, so pictures may have any range.

    Args:
        channels: 1 for grey, 3 for colour, or 2 for the real and imaginary parts of MRI.
        depth: the number of layers.
        width: the channels of the small network in each layer by which neighbouring
            coefficients move each other's thresholds. By default 32, or 64 if it is `shared`.
        pretrained: whether to take the package's weights, which were trained on synthetic pictures.
            Such a model is `shared`, has the default depth and width, and is in evaluation mode.
        shared: whether one set of weights serves pictures with any number of channels. That form
            also learns a last step towards the measurements, and how to use `sigma`.

    >>> from types import SimpleNamespace
    >>> mask = torch.rand(2, 1, 21, 30) < 0.5
    >>> holes = SimpleNamespace(A=mask.mul, A_adjoint=mask.mul)
    >>> SparseReconstructor(pretrained=True)(holes.A(torch.rand(2, 1, 21, 30)), holes).shape
    torch.Size([2, 1, 21, 30])
    """

    def __init__(
        self,
        channels: int = 1,
        depth: int = 8,
        width: int | None = None,
        pretrained: bool = False,
        *,
        shared: bool = False,
    ) -> None:
        super().__init__()
        if width is None:
            width = PRETRAINED_WIDTH if shared or pretrained else 32
        require_counts(channels=channels, depth=depth, width=width)
        if not isinstance(pretrained, bool | np.bool_):
            raise TypeError(
                f"pretrained must be True or False, not {pretrained!r}. "
                "torch_iista.load opens a model file"
            )
        if pretrained and (depth, width) != (PRETRAINED_DEPTH, PRETRAINED_WIDTH):
            raise ValueError(
                f"the pretrained weights have depth {PRETRAINED_DEPTH} and width "
                f"{PRETRAINED_WIDTH}: leave out depth and width"
            )
        self.form: Joint | Shared = Shared() if shared or pretrained else Joint()
        self.filters = nn.Parameter(self.form.filters_for(channels))
        self.stages = nn.ModuleList(
            self.form.stage(self.filters, width, place == 0, place == depth - 1)
            for place in range(depth)
        )
        self.decoder_offset = nn.Parameter(torch.zeros_like(self.filters))
        if pretrained:
            self.load_state_dict(safetensors.torch.load(WEIGHTS.read_bytes()))
            self.eval()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "form"):  # as in the pickles of earlier releases
            self.form = Joint()

    @property
    def shared(self) -> bool:
        return isinstance(self.form, Shared)

    def forward(
        self,
        y: Array,
        physics: SensingLike | float | None = None,
        sigma: Array | float | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """The pictures (batch, channels, height, width) of a batch of measurements.

        Args:
            y: the measurements, in the shape that `physics.A` gives.
            physics: a linear deepinv physics, or any other Φ that `Composed` takes. Without it, y
                are noisy pictures. A `sigma` may stand in its place, as for a deepinv `Denoiser`.
            sigma: the standard deviation of the noise in y, if it is known: one number, or one for
                each picture. 0 says that y is exact.
            **kwargs: are ignored, as deepinv expects of the options that are meant for others.
        """
        if _is_noise_level(physics, y):
            if sigma is not None:
                raise TypeError("sigma was given twice: as the second argument, and by its name")
            physics, sigma = None, physics
        half = autocast_dtype(self.filters.device)
        with full_precision(self.filters.device):
            problem = self._posed(y, _Unchanged() if physics is None else physics)
            A: Any = problem.operator
            given = Given.of(A.sensing, problem.y, _noise_levels(sigma, A.sensing.zeros))
            D = self.form.dictionary(self.filters.detach(), given)

            def with_filters(offset: Any) -> Any:
                own = D.with_bank(NearlyTight(self.filters + offset))
                operator = copy_with(A, dictionary=own, code_ndim=D.code_ndim)
                return copy_with(problem, operator=operator, y=given.detail)

            common = with_filters(0.0)
            frame, traits = common.operator.dictionary, Traits.of(common.operator, given.detail)
            units = common.whitened.units
            x = frame.adjoint((given.first - given.mean) / A.sensing.for_each_signal(units))
            x = x / frame.squared_norm
            zeros, unset = torch.zeros_like(x), torch.zeros_like(units)
            state = StandardState(x, unset, zeros, zeros, x, unset, unset, units)
            state = self.form.start(state, traits, given, half)
            for stage in self.stages:
                state = stage(with_filters(stage.offset), state, traits)
            decoded = with_filters(self.decoder_offset).operator.dictionary(state.x)
            picture = given.mean + A.sensing.for_each_signal(units) * decoded
            return self.form.finish(picture, state, traits, given)

    def _posed(self, y: Array, physics: Any) -> LeastSquares:
        """The problem, which checks and measures Φ for all layers."""
        D = (AnyChannels if self.shared else Convolution)(self.filters.detach(), STRIDE)
        problem = LeastSquares(Invertible(physics, D, self.form.bare_steps), y)
        pictures = problem.operator.sensing.zeros  # type: ignore[attr-defined]
        if pictures.ndim != 4 or not len(pictures):
            channels = "channels" if self.shared else self.filters.shape[1]
            raise ValueError(
                f"pictures must come as a batch (batch, {channels}, height, width), but physics "
                f"takes them in shape {tuple(pictures.shape)}"
            )
        if pictures.dtype != self.filters.dtype:
            remedy = "convert one of them, as by y.float() or model.float()"
            if pictures.is_complex():
                remedy = "hold real and imaginary parts as two channels"
            raise ValueError(
                f"the model is in {self.filters.dtype}, but y and physics make {pictures.dtype} "
                f"pictures: {remedy}"
            )
        if pictures.shape[1] > 4 >= pictures.shape[3]:
            warnings.warn(
                f"pictures of shape {tuple(pictures.shape)} are taken as (batch, channels, height, "
                "width). If their channels come last, use movedim(-1, 1)",
                stacklevel=2,
            )
        return problem


class _Unchanged:
    """The physics of denoising."""

    def A(self, pictures: Tensor) -> Tensor:
        return pictures

    A_adjoint = A

    def prox_l2(self, z: Tensor, y: Tensor, gamma: Tensor) -> Tensor:
        return z.lerp(y, gamma / (1 + gamma))


def _is_noise_level(physics: Any, y: Any) -> bool:
    """A matrix is a physics too, but its y has only one dimension beside the batch."""
    if not isinstance(physics, Real | Tensor | np.ndarray | list | tuple):
        return False
    return as_tensor(physics, "physics").ndim < 2 or as_tensor(y, "y").ndim == 4


def _noise_levels(sigma: Any, pictures: Tensor) -> Tensor | None:
    if sigma is None:
        return None
    levels = as_tensor(sigma, "sigma")
    if levels.numel() != 1 and not len(pictures) == len(levels) == levels.numel():
        raise ValueError(
            f"sigma must be one number, or one for each of the {len(pictures)} pictures, but has "
            f"shape {tuple(levels.shape)}. A mask is no physics: that needs A and A_adjoint"
        )
    if levels.is_complex() or not (levels.isfinite() & (levels >= 0)).all():
        raise ValueError(f"sigma must be finite and at least 0, not {levels.flatten().tolist()}")
    return levels.to(pictures).flatten().expand(len(pictures))
