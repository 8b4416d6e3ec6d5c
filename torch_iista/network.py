"""The driver that repeats a layer a fixed number of times."""

import copy

import torch
from torch import Tensor, nn

from torch_iista import backends
from torch_iista.backends import Backend
from torch_iista.dictionary import Dictionary
from torch_iista.layers.base import Gains, Layer
from torch_iista.layers.gains import Names, choose
from torch_iista.operators.whitening import apply
from torch_iista.problems import LeastSquares, Problem
from torch_iista.tensors import Array, full_precision, is_concrete, is_finite


class UnrolledNet(nn.Module):
    """`depth` copies of a layer, run from x = 0: a trainable map from measurements to codes.

    Args:
        A: the matrix (m, n), or with `sensing` the dictionary D in A = ΦD.
        layer: the step to repeat. It is copied, not changed.
        depth: the number of steps.
        tied: the gains that all depths share: names, True for all or False for none.
        learn_dictionary: whether to learn D. Its columns are then kept at unit norm.
        sensing: a fixed matrix Φ.
        backend: "fused" for the CPU kernels, "torch" for plain PyTorch, "auto" for the quicker.

    Shapes: y is (..., m) and the codes are (..., n).

    >>> from torch_iista import AdaptiveIISTALayer
    >>> net = UnrolledNet(torch.randn(20, 40), AdaptiveIISTALayer(), depth=8)
    >>> net(torch.randn(5, 20)).shape
    torch.Size([5, 40])
    """

    def __init__(
        self,
        A: Array,
        layer: Layer,
        depth: int = 16,
        tied: Names = False,
        learn_dictionary: bool = False,
        *,
        sensing: Array | None = None,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        if not isinstance(layer, Layer):
            raise TypeError(f"layer must be a layer such as IISTALayer(), not {layer!r}")
        if not isinstance(depth, int) or depth < 1:
            raise ValueError(f"depth must be a whole number of at least 1, not {depth!r}")
        self.depth, self.backend = depth, backends.checked(backend)
        self.tied = tied if isinstance(tied, bool) else choose(tied, layer.declared, "tied")
        self.dictionary = Dictionary(A, sensing, learn_dictionary)
        self.layers = nn.ModuleList(self._copies(layer))

    def _copies(self, layer: Layer) -> list[Layer]:
        with torch.no_grad():
            operator = self.dictionary.operator()
        weight = self.dictionary.weight
        layer = copy.deepcopy(layer).to(weight.device, operator.dtype.to_real())
        copies = [copy.deepcopy(layer) for _ in range(1 if self.tied is True else self.depth)]
        shared = choose(self.tied, layer.declared, "tied")
        shared += tuple(name for name, gain in layer.declared.items() if gain.initial)
        for position, each in enumerate(copies):
            each.prepare(operator, position)
            each.share(copies[0], shared)
        return copies

    @property
    def steps(self) -> list[Layer]:
        """The layer that runs at each depth."""
        layers: list[Layer] = list(self.layers)  # type: ignore[arg-type]
        return layers * self.depth if self.tied is True else layers

    def forward(
        self, y: Array, *, dictionary: Tensor | None = None, all_layers: bool = False
    ) -> Tensor:
        """The codes of y.

        Args:
            dictionary: a D for this call alone, such as another network's output. It may be
                (B, m, n), one for each signal.
            all_layers: whether to return every layer's codes, as (depth, ..., n).
        """
        with full_precision(self.dictionary.weight.device):
            problem = LeastSquares(self.dictionary.operator(dictionary), y)
            x = backends.unroll(self.backend, problem, self.steps, all_layers, self._unroll)
        if is_concrete(x) and not is_finite(x):
            raise FloatingPointError(
                "the network diverged: its codes are not finite. Its gains are unstable for this "
                "input, or the codes are too large for the dtype"
            )
        return x

    def _unroll(self, problem: Problem, steps: list[Layer], all_layers: bool) -> Tensor:
        state, iterates = None, []
        for layer in steps:
            state = layer(problem, state)
            if all_layers:
                iterates.append(state.x)
        assert state is not None
        x = torch.stack(iterates) if all_layers else state.x
        # The last controller cannot affect x, but DDP wants a gradient for every parameter.
        return x + 0 * state.lam if state.lam.requires_grad else x

    def decode(self, x: Tensor) -> Tensor:
        """The signals D·x of codes x."""
        atoms = self.dictionary.atoms
        dtype = torch.promote_types(atoms.dtype, x.dtype)
        return apply(atoms.to(dtype), x.to(dtype))

    @torch.no_grad()
    def gains(self) -> Gains:
        """The gains in force, each with depth as its first dimension. τ is a plain number here."""
        operator = self.dictionary.operator()
        x = self.dictionary.weight.new_ones(operator.code_shape)
        problem = LeastSquares(operator, operator(x))
        each = [layer.gains(problem) for layer in self.steps]
        return {name: torch.stack([gains[name].squeeze() for gains in each]) for name in each[0]}

    def extra_repr(self) -> str:
        return f"depth={self.depth}, tied={self.tied}, backend={self.backend!r}"
