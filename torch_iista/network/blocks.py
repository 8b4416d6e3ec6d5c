"""Sparse coding blocks for deep models, built from their sizes as `nn.Linear` is."""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_iista.layers import BudgetIISTALayer, Controller, IISTALayer, Layer
from torch_iista.layers.gains import Names
from torch_iista.layers.rules.block import Block, gains_for
from torch_iista.network.tracked_norm import TrackedLeastSquares, TrackedNorm
from torch_iista.network.unrolled import UnrolledNet
from torch_iista.operators import Convolution
from torch_iista.problems import Problem
from torch_iista.support.counts import require_counts
from torch_iista.support.tensors import (
    Array,
    autocast_dtype,
    copy_with,
    full_precision,
    working_dtype,
)

Sizes = int | Sequence[int]
Device = torch.device | str | int | None
_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}
#: A probe of this many filters' width shows most of a convolution's norm.
_PROBE_WIDTHS = 3


class SparseBlock(UnrolledNet):
    """What all blocks share. `sizes` are those of its constructor's arguments that give A."""

    def __init__(
        self,
        sizes: dict[str, Any],
        depth: int,
        nonnegative: bool | None,
        nonzeros: float | None,
        layer: Layer | None,
        tied: Names | None,
        checkpoint: bool,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        require_counts(depth=depth)
        if dtype is not None and not dtype.is_floating_point:
            raise TypeError(f"dtype must be real and floating-point, not {dtype}")
        chosen = _layer_for(int(depth), nonnegative, nonzeros, layer)
        tied = layer is None and nonzeros is None if tied is None else tied
        shape, signal = self._shapes(**sizes)
        weight = torch.randn(shape, device=device, dtype=dtype)
        A = Convolution(weight, sizes["stride"]) if "stride" in sizes else weight
        super().__init__(A, chosen, depth, tied, True, checkpoint=checkpoint, keep_dtype=True)
        self.sizes = sizes
        #: The arguments that chose the layer, or None if it was given.
        self.recipe = None if layer else _recipe_of(chosen)
        self._untrained = (copy.deepcopy(chosen),)  # in a tuple, so that it is no submodule
        is_block = isinstance(chosen, IISTALayer) and isinstance(chosen.update_rule, Block)
        is_tracked = is_block and not chosen.whiten  # whitening factorises A, in full precision
        self.norm = TrackedNorm(weight.new_empty(signal)) if is_tracked else None
        self.to(weight.dtype)
        self._start_from_atoms()

    @property
    def untrained(self) -> Layer:
        """The layer that it was built from."""
        return self._untrained[0]

    @staticmethod
    def _shapes(**sizes: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Those of the weight, and of the signal that measures its norm."""
        if "features" in sizes:
            return (sizes["features"], sizes["atoms"]), (1, sizes["features"])
        channels, widths = sizes["channels"], sizes["kernel_size"]
        steps = zip(widths, sizes["stride"], strict=True)
        lengths = [-(-_PROBE_WIDTHS * width // step) * step for width, step in steps]
        return (sizes["atoms"], channels, *widths), (1, channels, *lengths)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draws new atoms, and gives the layers their first gains and thresholds again."""
        weight = self.dictionary.weight
        weight.copy_(torch.randn(weight.shape, device=weight.device, dtype=weight.dtype))
        first = copy.deepcopy(self.untrained)
        if type(controller := getattr(first, "controller", None)) is Controller:
            controller.to_empty(device=weight.device).reset_parameters()  # it may be on meta
        for layer, untrained in zip(self.layers, self._copies(first), strict=True):
            layer.load_state_dict(untrained.state_dict())
        self._start_from_atoms()

    @torch.no_grad()
    def _start_from_atoms(self) -> None:
        with full_precision(self.dictionary.weight.device):
            # At unit norm, the weights take a learning rate that suits an `nn.Linear`.
            self.dictionary.weight.copy_(self._unit_atoms())
            if self.norm:
                atoms = self._unit_atoms()
                self.norm.reset(self.dictionary.operator_of(atoms), atoms)

    def _unit_atoms(self) -> Tensor:
        """`atoms` without its guard against overflow, for which backward would keep two copies."""
        weight: Any = self.dictionary.weight
        wide = weight.to(working_dtype(weight.dtype, weight.dtype))
        norms = torch.linalg.vector_norm(wide, dim=self.dictionary.atom_dims, keepdim=True)
        return wide / norms.clamp(min=1e-12)

    def example_problem(self, y: Array | None = None) -> Problem:
        return self._problem_for(super().example_problem().y if y is None else y)

    def _problem_for(self, y: Array, dictionary: Any = None, sensing: Any = None) -> Problem:
        if not (self.norm and dictionary is None and sensing is None):
            return super()._problem_for(y, dictionary, sensing)
        weight = self.dictionary.weight
        asked = autocast_dtype(weight.device) or weight.dtype
        with full_precision(weight.device):
            atoms = self._unit_atoms()
            A = self.dictionary.operator_of(atoms)
            problem: Any = self.layers[0].posed(TrackedLeastSquares(self._for_steps(A), y))  # type: ignore[operator]
            beta = self.norm(A, atoms)
        if asked.itemsize == 2 and problem.y.dtype == torch.float32:
            A = problem.operator.in_precision(asked)
            problem = copy_with(problem, operator=A, y=problem.y.to(asked))
        vars(problem)["smoothness"] = beta.to(problem.y.real.dtype)
        return problem

    def _layout_for(self, y: Array) -> torch.memory_format:
        if isinstance(y, Tensor) and y.ndim == self.dictionary.weight.ndim and y.ndim > 3:
            layout = _CHANNELS_LAST[y.ndim]
            if y.is_contiguous(memory_format=layout) and not y.is_contiguous():
                return layout
        return torch.contiguous_format

    def _as_result(self, x: Tensor, y: Array) -> Tensor:
        half = autocast_dtype(x.device)
        if half and x.dtype in (half, torch.float32):
            return x.to(half)
        return super()._as_result(x, y)

    def extra_repr(self) -> str:
        sizes = [f"{name}={size}" for name, size in self.sizes.items()]
        return ", ".join([*sizes, f"depth={self.depth}", f"tied={self.tied}"])


def _layer_for(
    depth: int, nonnegative: bool | None, nonzeros: float | None, layer: Layer | None
) -> Layer:
    if layer is None:
        sign: Any = {"nonnegative": nonnegative is None or nonnegative}
        with torch.device("cpu"):  # `reset_parameters` needs values, also for a block on meta
            if nonzeros is None:
                return IISTALayer(rule=Block(), **sign, **gains_for(depth))  # type: ignore[arg-type]
            return BudgetIISTALayer(nonzeros, **sign)
    if nonzeros is not None:
        raise ValueError("give either nonzeros or layer, not both")
    if isinstance(layer, Layer) and nonnegative not in (None, layer.prox.needs_real_codes):
        raise ValueError(f"nonnegative={nonnegative} has no effect on a given layer: give it there")
    return layer


def _recipe_of(layer: Layer) -> dict[str, Any]:
    """In Python's own numbers, which a model file can hold."""
    return {
        "nonnegative": layer.prox.needs_real_codes,
        "nonzeros": getattr(layer, "nonzeros", None),
    }


class SparseCoding(SparseBlock):
    """Turns signals into sparse codes in a learned dictionary, at the cost of a LISTA block.

    It takes `depth` steps of two-sided I-ISTA, and learns the atoms, k_i, α, τ and the first
    threshold. Codes scale with the input. It is an `UnrolledNet`, so it has `atoms` and `decode`.

    Args:
        features: the length of a signal.
        atoms: the length of a code.
        depth: the number of steps.
        nonnegative: whether to keep x ≥ 0. It is on by default, unless `layer` is given.
        nonzeros: the mean number of non-zeros that a `BudgetIISTALayer` then holds a code to.
        layer: any other step to repeat.
        tied: the gains that all depths share. By default that is all of them, but none with
            `nonzeros` or `layer`. False fits a little better, and is slower on small batches.
        checkpoint: whether to save memory in training, by running the layers again in backward.
        device: where the weights are.
        dtype: that of the weights.

    Shapes: from (..., features) to (..., atoms).

    >>> block = SparseCoding(32, 128)
    >>> codes = block(torch.randn(8, 10, 32))
    >>> codes.shape, block.decode(codes).shape
    (torch.Size([8, 10, 128]), torch.Size([8, 10, 32]))
    """

    def __init__(
        self,
        features: int,
        atoms: int,
        depth: int = 4,
        nonnegative: bool | None = None,
        *,
        nonzeros: float | None = None,
        layer: Layer | None = None,
        tied: Names | None = None,
        checkpoint: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        require_counts(features=features, atoms=atoms)
        if nonzeros is not None:
            BudgetIISTALayer(nonzeros).require_room(atoms)
        sizes = {"features": int(features), "atoms": int(atoms)}
        super().__init__(
            sizes, depth, nonnegative, nonzeros, layer, tied, checkpoint, device, dtype
        )


class _SparseCodingNd(SparseBlock):
    dims: ClassVar[int]

    def __init__(
        self,
        channels: int,
        atoms: int,
        kernel_size: Sizes,
        stride: Sizes = 1,
        depth: int = 4,
        nonnegative: bool | None = None,
        *,
        nonzeros: float | None = None,
        layer: Layer | None = None,
        tied: Names | None = None,
        checkpoint: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        require_counts(channels=channels, atoms=atoms)
        sizes: dict[str, Any] = {"channels": int(channels), "atoms": int(atoms)}
        for name, given in (("kernel_size", kernel_size), ("stride", stride)):
            each = tuple(given) if isinstance(given, Sequence) else (given,) * self.dims
            if len(each) != self.dims:
                raise ValueError(f"{name} must be one number or {self.dims}, not {given!r}")
            for size in each:
                require_counts(**{name: size})
            sizes[name] = tuple(map(int, each))
        super().__init__(
            sizes, depth, nonnegative, nonzeros, layer, tied, checkpoint, device, dtype
        )


class SparseCoding1d(_SparseCodingNd):
    """`SparseCoding2d` for sequences: (N, channels, L) to (N, atoms, ⌈L/stride⌉)."""

    dims = 1


class SparseCoding2d(_SparseCodingNd):
    """`SparseCoding` whose atoms are filters. It pads its input, so that no place is left out.

    The threshold follows the rms of a whole picture, and `nonzeros` counts over a whole picture.

    Args:
        channels: those of the input.
        atoms: the number of filters, which are the channels of the code.
        kernel_size: one number, or one for each dimension.
        stride: likewise. It is at most the kernel's size.

    The other arguments are those of `SparseCoding`.

    Shapes: from (N, channels, H, W) to (N, atoms, ⌈H/stride⌉, ⌈W/stride⌉). N may be left out.

    >>> block = SparseCoding2d(3, 16, kernel_size=4, stride=2)
    >>> codes = block(torch.randn(8, 3, 15, 20))
    >>> codes.shape, block.decode(codes, (15, 20)).shape
    (torch.Size([8, 16, 8, 10]), torch.Size([8, 3, 15, 20]))
    """

    dims = 2


class SparseCoding3d(_SparseCodingNd):
    """`SparseCoding2d` for volumes: (N, channels, D, H, W) to (N, atoms, ...)."""

    dims = 3
