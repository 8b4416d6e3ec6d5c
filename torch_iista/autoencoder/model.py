"""A sparse autoencoder whose encoder is a few budget layers in its own dictionary."""

import torch
from torch import Tensor, nn

from torch_iista.autoencoder.calibration import calibrate
from torch_iista.backends import Backend, kernel_to_unroll
from torch_iista.encoder import sparse_encode
from torch_iista.layers import BudgetIISTALayer
from torch_iista.layers.budget_kernel import BudgetKernel
from torch_iista.network import UnrolledNet
from torch_iista.operators import Matrix
from torch_iista.problems import LeastSquares
from torch_iista.support.counts import require_counts
from torch_iista.support.tensors import (
    Array,
    as_tensor,
    full_precision,
    is_on_host,
    require_finite,
    working_dtype,
)


class SparseAutoencoder(nn.Module):
    """Writes each signal as y ≈ offset + D·x, with a learned dictionary D and a sparse code x.

    The encoder is `depth` steps of `BudgetIISTALayer` in D, so it has no matrix of its own.
    No code has more than three times `nonzeros` atoms.
    Calling the module gives the reconstruction, and its squared error is the whole training loss.
    `torch_iista.lightning.learn_dictionary` builds and trains one in a single call.

    Args:
        features: the length of a signal.
        atoms: the number of columns of D.
        nonzeros: the mean number of atoms in a code.
        depth: the number of layers. Each costs one product with D.
        nonnegative: whether to keep the codes non-negative.
        per_signal: whether `nonzeros` is a limit for each code, not a mean.
        bias: whether to learn the offset. Without it, y ≈ D·x.
        backend: "fused" for the CPU kernels, "torch" for plain PyTorch, "auto" for the quicker.

    Shapes: y is (..., features) and the codes are (..., atoms).

    >>> coder = SparseAutoencoder(features=8, atoms=32, nonzeros=3, per_signal=True)
    >>> codes = coder.encode(torch.randn(5, 8))
    >>> codes.count_nonzero(dim=1), coder.decode(codes).shape
    (tensor([3, 3, 3, 3, 3]), torch.Size([5, 8]))
    """

    #: The layers see (y − centre)/scale − bias, so that one learning rate suits all data.
    centre: Tensor
    scale: Tensor

    def __init__(
        self,
        features: int,
        atoms: int,
        nonzeros: float,
        depth: int = 4,
        nonnegative: bool = True,
        per_signal: bool = False,
        *,
        bias: bool = True,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        check_sizes(nonzeros, atoms, features=features)
        layer = BudgetIISTALayer(
            nonzeros, per_signal, nonnegative, refit=True, overshoot=1.5, cap=3.0
        )
        D = nn.functional.normalize(torch.randn(features, atoms), dim=0)
        self.net = UnrolledNet(D, layer, depth, learn_dictionary=True, backend=backend)
        self.features, self.nonzeros, self.depth = int(features), layer.nonzeros, self.net.depth
        self.nonnegative, self.per_signal = bool(nonnegative), layer.per_signal
        self.bias = nn.Parameter(torch.zeros(features)) if bias else None
        self.register_buffer("centre", torch.zeros(features))
        self.register_buffer("scale", torch.ones(()))

    @property
    def atoms(self) -> Tensor:
        """The dictionary D, (features, atoms), whose columns have unit norm."""
        return self.net.atoms

    @property
    def offset(self) -> Tensor:
        """The signal that the zero code stands for, (features,)."""
        if self.bias is None:
            return self.centre
        return self.centre + self.scale * self.bias.to(self.centre.dtype)

    def forward(self, y: Array) -> Tensor:
        """The reconstruction of y: `decode(encode(y))`, but quicker."""
        y = as_tensor(y, "y")
        return self.offset + self._in_units_of(y, self.explain(self.standardise(y))[1])

    def encode(self, y: Array, *, exact: bool = False) -> Tensor:
        """The codes of y, in y's own units, with exact zeros.

        Args:
            y: signals (..., features).
            exact: whether to improve each code with the search of `sparse_encode`. It is slower,
                and fits better with no more atoms than the layers gave that signal.
        """
        y = as_tensor(y, "y")
        standardised = self.standardise(y)
        x = self.explain(standardised)[0]
        if exact:
            counts = x.count_nonzero(dim=-1)[..., None]
            x = sparse_encode(
                self.atoms,
                standardised,
                nonzeros=counts,
                nonnegative=self.nonnegative,
                start=x.detach(),
            )
        return self._in_units_of(y, x)

    def decode(self, codes: Array) -> Tensor:
        """The signals offset + D·x of codes x."""
        return self.offset + self.net.decode(codes)

    def calibrate(self, y: Array) -> None:
        """Sets the thresholds so that the codes of y have `nonzeros` entries on average.

        Call it for data that are stronger or weaker than the training data. A few thousand
        signals are usually enough.
        """
        with torch.no_grad():
            calibrate(self.net, self.standardise(y))

    def standardise(self, y: Array) -> Tensor:
        """The signals as the layers see them: (y − offset)/scale, in the atoms' precision."""
        y = as_tensor(y, "y")
        if y.shape[-1:] != (self.features,):
            raise ValueError(
                f"this coder takes signals of {self.features} features as rows, so y must have "
                f"shape (..., {self.features}), not {tuple(y.shape)}"
            )
        if y.is_complex():
            raise ValueError("a SparseAutoencoder takes real signals, but y is complex")
        require_finite(y, "y", on_any_device=False)
        y = (y.to(working_dtype(y.dtype, self.centre.dtype)) - self.centre) / self.scale
        y = y.to(working_dtype(self.net.dictionary.weight.dtype, torch.float32))
        return y if self.bias is None else y - self.bias

    def explain(self, standardised: Tensor) -> tuple[Tensor, Tensor]:
        """The codes x of signals from `standardise`, and D·x, both in the layers' units."""
        net, weight = self.net, self.net.dictionary.weight
        if is_on_host(standardised) and not net.checkpoint:
            # The kernel normalises the atoms itself, and has D·x without a dense product.
            problem = LeastSquares(Matrix(weight), standardised)
            kernel = kernel_to_unroll(net.backend, problem, net.steps)
            if isinstance(kernel, BudgetKernel):
                return kernel.explain(problem, net.steps)
        with full_precision(weight.device):
            x = net(standardised)
            return x, net.decode(x)

    def _in_units_of(self, y: Tensor, values: Tensor) -> Tensor:
        return self.scale * values.to(working_dtype(y.dtype, self.centre.dtype))

    def extra_repr(self) -> str:
        atoms = self.net.dictionary.weight.shape[1]
        return f"features={self.features}, atoms={atoms}, nonzeros={self.nonzeros}"


def check_sizes(nonzeros: float, atoms: int, **counts: int) -> None:
    """Raises unless `atoms` and the counts are whole and positive, and 1 ≤ nonzeros ≤ atoms."""
    require_counts(atoms=atoms, **counts)
    if not 1 <= nonzeros <= atoms:
        raise ValueError(f"nonzeros must lie between 1 and atoms={atoms}, but is {nonzeros!r}")
