"""A sparse autoencoder whose encoder is a few budget layers in its own dictionary.

`objectives.py` has the three algorithms that learn its atoms, with their reasons:

- `Fit` lets Adam minimise the encoder's squared error. In the first 70% of training, an atom that
  explains little, or nearly repeats a stronger one, is restarted at one of the largest residuals.
- `Features` begins in the same way. After a fifth of the run, it goes on so only while the encoder
  has under half the error of one layer. Otherwise the atoms train on the largest entries of Dᵀy,
  and the loss adds the errors of using only the commonest 1/64, 1/16 and 1/4 of the atoms.
- `Parts` learns non-negative atoms. They start as the least mixed signals, and train on the codes
  of `sparse_encode`.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_iista.autoencoder.calibration import calibrate
from torch_iista.autoencoder.codes import Explanation, as_coo, entries_by_chunks, explain
from torch_iista.autoencoder.cut import standing_out
from torch_iista.backends import Backend
from torch_iista.encoder import sparse_encode
from torch_iista.layers import BudgetIISTALayer
from torch_iista.network import UnrolledNet
from torch_iista.network.statistics import as_it_is_now
from torch_iista.support.counts import require_counts
from torch_iista.support.tensors import (
    Array,
    as_tensor,
    in_dtype_of,
    is_coo,
    require_finite,
    working_dtype,
)

#: The most dense coefficients that sparse codes are made from at a time.
_CHUNK = 2**24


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
        keep_dtype: whether results come back in the input's dtype, as a model in half precision
            needs. The layers work in float32 or more either way.
        aim: "features" ends by dropping the coefficients that do not stand out from the residual,
            so `nonzeros` is an upper limit. Train such a coder with `learn_dictionary`.

    Shapes: y is (..., features) and the codes are (..., atoms).

    >>> coder = SparseAutoencoder(features=8, atoms=32, nonzeros=3, per_signal=True)
    >>> codes = coder.encode(torch.randn(5, 8))
    >>> codes.count_nonzero(dim=1), coder.decode(codes).shape
    (tensor([3, 3, 3, 3, 3]), torch.Size([5, 8]))
    """

    #: The layers see (y − centre)/scale − bias, so that one learning rate suits all data.
    centre: Tensor
    scale: Tensor
    aim = "fit"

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
        keep_dtype: bool = False,
        aim: str = "fit",
    ) -> None:
        super().__init__()
        check_sizes(nonzeros, atoms, features=features)
        layer = BudgetIISTALayer(
            nonzeros, per_signal, nonnegative, refit=True, overshoot=1.5, cap=3.0
        )
        D = nn.functional.normalize(torch.randn(features, atoms), dim=0)
        self.net = UnrolledNet(D, layer, depth, learn_dictionary=True, backend=backend)
        self.keep_dtype, self.aim = keep_dtype, check_aim(aim)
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

    @property
    def keep_dtype(self) -> bool:
        """Whether results come back in the input's dtype."""
        return self.net.keep_dtype

    @keep_dtype.setter
    def keep_dtype(self, keeps: bool) -> None:
        self.net.keep_dtype = bool(keeps)

    def forward(self, y: Array) -> Tensor:
        """The reconstruction of y: `decode(encode(y))`, but quicker."""
        y = as_tensor(y, "y")
        prediction = self._explanation(self.standardise(y)).prediction
        return self._as_given(self.offset + self._in_units_of(y, prediction), y)

    def encode(
        self, y: Array, *, exact: bool = False, thorough: bool = True, sparse: bool = False
    ) -> Tensor:
        """The codes of y, in y's own units, with exact zeros.

        Args:
            y: signals (..., features).
            exact: whether to improve each code with the search of `sparse_encode`. It is slower,
                and fits better with no more atoms than the layers gave that signal.
            thorough: with `exact`, False makes one greedy pass in place of the search. That gives
                most of the gain in a small part of the time.
            sparse: whether to return a sparse COO tensor, which `decode` takes. Memory then
                follows the non-zeros, not the signals times the atoms.
        """
        y = as_tensor(y, "y")
        if not (exact or thorough):
            raise ValueError("thorough=False is a way to find exact codes, so it needs exact=True")
        if sparse:
            return self._sparse_codes(y, exact, thorough)
        standardised = self.standardise(y)
        x, prediction = self.explain(standardised)
        if exact:
            found = sparse_encode(
                self.net.dictionary.operator(),  # which keeps its G while the atoms stay the same
                standardised,
                nonzeros=x.count_nonzero(dim=-1)[..., None],
                nonnegative=self.nonnegative,
                start=x.detach() if thorough else None,  # which would double a greedy pass's time
                thorough=thorough,
                details=True,
            )
            is_worse = found.residual > (standardised - prediction).norm(dim=-1)
            x = found.x if thorough else x.where(is_worse[..., None], found.x)
        return self._as_given(self._in_units_of(y, x), y)

    def _sparse_codes(self, y: Tensor, exact: bool, thorough: bool) -> Tensor:
        self._require_signals(y)
        flat, atoms = y.reshape(-1, self.features), self.net.dictionary.weight.shape[1]
        if self.training and not (self.per_signal or exact):  # θ follows the whole batch
            places, values = self._explanation(self.standardise(flat), fused=False).entries()
            values = self._as_given(self._in_units_of(y, values), y)
        else:
            size = len(flat) if self.training and not self.per_signal else _CHUNK // atoms
            encode: Any = partial(self.encode, exact=exact, thorough=thorough)
            if len(flat) > size and torch.is_grad_enabled():  # θ may move before backward
                encode = as_it_is_now(self, encode)
            places, values = entries_by_chunks(encode, flat, size)
        return as_coo(places, values, (*y.shape[:-1], atoms))

    def decode(self, codes: Array) -> Tensor:
        """The signals offset + D·x of codes x, which may be a sparse COO tensor."""
        x: Any = codes if is_coo(codes) else as_tensor(codes, "x")
        return self._as_given(self.offset + self.net.dictionary.decode(x, None, None), x)

    def calibrate(self, y: Array, *, group: Any = None) -> None:
        """Sets the thresholds so that the codes of y have `nonzeros` entries on average.

        Call it for data that are stronger or weaker than the training data. A few thousand
        signals are usually enough.

        Args:
            y: signals (..., features).
            group: a process group of replicas, which must all make this call and then agree.
        """
        with torch.no_grad():
            calibrate(self.net, self.standardise(y), group=group, at_most=self.aim == "features")

    def standardise(self, y: Array) -> Tensor:
        """The signals as the layers see them: (y − offset)/scale, in the atoms' precision."""
        y = as_tensor(y, "y")
        self._require_signals(y)
        y = (y.to(working_dtype(y.dtype, self.centre.dtype)) - self.centre) / self.scale
        y = y.to(working_dtype(self.net.dictionary.weight.dtype, torch.float32))
        return y if self.bias is None else y - self.bias

    def explain(self, standardised: Tensor) -> tuple[Tensor, Tensor]:
        """The codes x of signals from `standardise`, and D·x, both in the layers' units."""
        found = self._explanation(standardised)
        return found.dense(), found.prediction

    def _explanation(self, y: Tensor, fused: bool = True) -> Explanation:
        # The kernel's codes are dense, and the cut is far cheaper on lists.
        fused = fused and (self.aim == "fit" or self.net.backend == "fused")
        return self.cut(y, explain(self.net, y, fused))

    def cut(self, standardised: Tensor, found: Explanation) -> Explanation:
        """What the coder's aim keeps of these codes."""
        if self.aim == "fit":
            return found
        net = self.net
        return standing_out(net.dictionary.operator(), standardised, found, net.steps[0].prox)

    def _require_signals(self, y: Tensor) -> None:
        if y.shape[-1:] != (self.features,):
            raise ValueError(
                f"this coder takes signals of {self.features} features as rows, so y must have "
                f"shape (..., {self.features}), not {tuple(y.shape)}"
            )
        if y.is_complex():
            raise ValueError("a SparseAutoencoder takes real signals, but y is complex")
        require_finite(y, "y", on_any_device=False)

    def _as_given(self, result: Tensor, given: Tensor) -> Tensor:
        return in_dtype_of(result, given) if self.keep_dtype else result

    def _in_units_of(self, y: Tensor, values: Tensor) -> Tensor:
        return self.scale * values.to(working_dtype(y.dtype, self.centre.dtype))

    def extra_repr(self) -> str:
        atoms = self.net.dictionary.weight.shape[1]
        return (
            f"features={self.features}, atoms={atoms}, nonzeros={self.nonzeros}, aim={self.aim!r}"
        )


def check_aim(aim: str) -> str:
    if aim not in ("fit", "features"):
        raise ValueError(f'aim must be "fit" or "features", not {aim!r}')
    return aim


def check_sizes(nonzeros: float, atoms: int, **counts: int) -> None:
    """Raises unless `atoms` and the counts are whole and positive, and 1 ≤ nonzeros ≤ atoms."""
    require_counts(atoms=atoms, **counts)
    if not 1 <= nonzeros <= atoms:
        raise ValueError(f"nonzeros must lie between 1 and atoms={atoms}, but is {nonzeros!r}")
