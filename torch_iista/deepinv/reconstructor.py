"""One network that restores a picture from any linear measurement of it."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_iista.deepinv.frame import STRIDE, NearlyTight, shifted_cosines
from torch_iista.deepinv.linear import SolvedSensing, local_mean, smooth_fit
from torch_iista.deepinv.stage import Stage, Traits
from torch_iista.layers.rules.self_tuning import StandardState
from torch_iista.operators import Composed, Convolution
from torch_iista.operators.sensing import SensingLike
from torch_iista.problems import LeastSquares
from torch_iista.support.counts import require_counts
from torch_iista.support.tensors import Array, copy_with, full_precision


class SparseReconstructor(nn.Module):
    """Restores pictures from y = Φu + noise, as `model(y, physics)`. It is never told the noise.

    A smooth linear fit gives each picture's local mean, and the first codes of its detail.
    Self-tuning `IISTALayer`s then refine those codes in learned filters, of which there are 128
    of 12 x 12 for each channel, at stride 4. Their thresholds follow the residual. The filters
    start as the DCT, so the model restores pictures before it is trained. The result scales with
    y, so pictures may have any range.

    Args:
        channels: 1 for grey, 3 for colour, or 2 for the real and imaginary parts of MRI.
        depth: the number of layers.
        width: the channels of the small network in each layer by which neighbouring
            coefficients move each other's thresholds.

    >>> from types import SimpleNamespace
    >>> mask = torch.rand(2, 1, 21, 30) < 0.5
    >>> holes = SimpleNamespace(A=mask.mul, A_adjoint=mask.mul)
    >>> SparseReconstructor(depth=2)(holes.A(torch.rand(2, 1, 21, 30)), holes).shape
    torch.Size([2, 1, 21, 30])
    """

    def __init__(self, channels: int = 1, depth: int = 8, width: int = 32) -> None:
        super().__init__()
        require_counts(channels=channels, depth=depth, width=width)
        self.filters = nn.Parameter(shifted_cosines(channels))
        self.stages = nn.ModuleList(
            Stage(self.filters, width, place == 0, place == depth - 1) for place in range(depth)
        )
        self.decoder_offset = nn.Parameter(torch.zeros_like(self.filters))

    def forward(self, y: Array, physics: SensingLike) -> Tensor:
        """The pictures (batch, channels, height, width) of a batch of measurements.

        Args:
            y: the measurements, in the shape that `physics.A` gives.
            physics: a linear deepinv physics, or any other Φ that `Composed` takes. Without
                `prox_l2`, each layer spends up to 30 steps of conjugate gradients on its inverse.
        """
        with full_precision(self.filters.device):
            problem, A = self._posed(y, physics)
            first = smooth_fit(A.sensing, problem.y)
            mean = local_mean(first)
            detail = problem.y - A.sensing(mean)

            def with_filters(offset: Any) -> Any:
                D = A.dictionary.with_bank(NearlyTight(self.filters + offset))  # type: ignore[attr-defined]
                return copy_with(problem, operator=copy_with(A, dictionary=D), y=detail)

            shared = with_filters(0.0)
            traits, D = Traits.of(shared.operator, detail), shared.operator.dictionary
            units = shared.whitened.units
            x = D.adjoint((first - mean) / (D.squared_norm * units))
            zeros, unset = torch.zeros_like(x), torch.zeros_like(units)
            state = StandardState(x, unset, zeros, zeros, x, unset, unset, units)
            for stage in self.stages:
                state = stage(with_filters(stage.offset), state, traits)
            return mean + units * with_filters(self.decoder_offset).operator.dictionary(state.x)

    def _posed(self, y: Array, physics: SensingLike) -> tuple[LeastSquares, Composed]:
        """The problem, which checks and measures Φ for all layers."""
        channels = self.filters.shape[1]
        D = Convolution(self.filters.detach(), STRIDE).for_steps()
        problem = LeastSquares(Composed(physics, D), y)
        A: Composed = problem.operator  # type: ignore[assignment]
        pictures = A.sensing.zeros
        if pictures.ndim != 4 or not len(pictures):
            raise ValueError(
                f"pictures must come as a batch (batch, {channels}, height, width), but physics "
                f"takes them in shape {tuple(pictures.shape)}"
            )
        if pictures.dtype != self.filters.dtype:
            remedy = "hold real and imaginary parts as two channels"
            raise ValueError(
                f"the model is in {self.filters.dtype}, but y and physics make {pictures.dtype} "
                f"pictures: {remedy if pictures.is_complex() else 'convert one of them'}"
            )
        return problem, A if A.can_whiten else copy_with(A, _sensing=SolvedSensing(A.sensing))
