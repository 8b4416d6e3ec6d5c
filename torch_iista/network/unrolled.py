"""A stack of layers as a trainable module."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_iista import backends
from torch_iista.backends import Backend
from torch_iista.layers.base import Gains, Layer
from torch_iista.layers.gains import Names, choose
from torch_iista.layers.kernel import Kernel
from torch_iista.layers.stamp import remembered
from torch_iista.network.frozen import FrozenNet, shortcut_of
from torch_iista.network.holders import dictionary_of
from torch_iista.network.loop import quickest_way, run_and_adapt
from torch_iista.network.statistics import adapting_once
from torch_iista.operators import Matrix, Operator
from torch_iista.operators.sensing import SensingLike
from torch_iista.problems import LeastSquares, Problem
from torch_iista.support.counts import require_counts
from torch_iista.support.quick_gradients import is_inference
from torch_iista.support.tensors import (
    Array,
    as_tensor,
    full_precision,
    in_dtype_of,
    is_coo,
    is_finite,
    is_on_host,
)
from torch_iista.support.torch_internals import have_hooks


class UnrolledNet(nn.Module):
    """`depth` copies of a layer, run one after another: a trainable map from measurements to codes.

    Args:
        A: a matrix (m, n), a `Convolution` or any other `Operator`. With `sensing`, it is the D
            in A = ΦD.
        layer: the step to repeat. It is copied, not changed.
        depth: the number of steps.
        tied: the gains that all depths share: names, True for all or False for none.
        learn_dictionary: whether to learn D or the filters. Each atom is then kept at unit norm.
        sensing: the measurement Φ: a matrix, an `Operator`, or any object with the methods `A` and
            `A_adjoint`, such as a deepinv physics. See `Composed`. A call may give another.
        problem: what makes the loss from (A, y), such as `Logistic`.
        checkpoint: whether to save memory in training, by running the layers again in backward.
        backend: "fused" for the CPU kernels, "torch" for plain PyTorch, "auto" for the quicker.
        keep_dtype: whether results come back in the input's dtype, as a model in half precision
            needs. The layers work in float32 or more either way.

    Shapes: y is (..., m) and the codes are (..., n). An operator has shapes of its own.

    >>> from torch_iista import AdaptiveIISTALayer
    >>> net = UnrolledNet(torch.randn(20, 40), AdaptiveIISTALayer(), depth=8)
    >>> net(torch.randn(5, 20)).shape
    torch.Size([5, 40])
    """

    keep_dtype = False

    def __init__(
        self,
        A: Array | Operator,
        layer: Layer,
        depth: int = 16,
        tied: Names = False,
        learn_dictionary: bool = False,
        *,
        sensing: SensingLike | None = None,
        problem: Callable[[Operator, Any], Problem] = LeastSquares,
        checkpoint: bool = False,
        backend: Backend = "auto",
        keep_dtype: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(layer, Layer):
            raise TypeError(f"layer must be a layer such as IISTALayer(), not {layer!r}")
        require_counts(depth=depth)
        if not callable(problem):
            raise TypeError(f"problem must be a class such as Logistic, not {problem!r}")
        if checkpoint and backend == "fused":
            raise ValueError('checkpoint=True runs in PyTorch: use backend="auto" or "torch"')
        self.depth, self.backend = int(depth), backends.checked(backend)
        self.problem, self.checkpoint, self.keep_dtype = problem, checkpoint, bool(keep_dtype)
        self.tied = tied if isinstance(tied, bool) else choose(tied, layer.declared, "tied")
        self.dictionary = dictionary_of(A, sensing, learn_dictionary)
        self.layers = nn.ModuleList(self._copies(layer))
        self._tie()
        self.register_load_state_dict_post_hook(UnrolledNet._tie)

    def _copies(self, layer: Layer) -> list[Layer]:
        with torch.no_grad():
            operator = self.dictionary.operator()
            if layer.prox.needs_real_codes and operator.dtype.is_complex:
                operator = operator.in_real_parts if isinstance(operator, Matrix) else operator
        layer = copy.deepcopy(layer).to(self.dictionary.weight.device, operator.dtype.to_real())
        copies = [copy.deepcopy(layer) for _ in range(1 if self.tied is True else self.depth)]
        for position, each in enumerate(copies):
            each.stack_depth = len(copies)
            each.prepare(operator, position)
        return copies

    def _tie(self, *_: object) -> None:
        """Shares the tied gains. Moving to or from meta, or loading by `assign`, parts them."""
        first = self.steps[0]
        shared = choose(self.tied, first.declared, "tied")
        shared += tuple(
            name for name, gain in first.declared.items() if gain.initial or gain.shared
        )
        for layer in self.steps[: len(self.layers)]:
            layer.share(first, shared)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._tie()
        return self

    @property
    def A(self) -> Tensor | Operator:
        """The matrix ΦD in force, or the operator: what a problem takes as its A."""
        operator = self.dictionary.operator()
        return operator.A.clone() if type(operator) is Matrix else operator

    @property
    def atoms(self) -> Tensor:
        """The dictionary D or the filters in force."""
        return self.dictionary.atoms

    @property
    def steps(self) -> list[Layer]:
        """The layer that runs at each depth."""
        layers: list[Layer] = list(self.layers)  # type: ignore[arg-type]
        return layers * self.depth if self.tied is True else layers

    @property
    def is_plain(self) -> bool:
        """Whether no hook, subclass or other loss stands between a call and the layers."""
        is_own = type(self).forward is UnrolledNet.forward and "forward" not in self.__dict__
        return is_own and self.problem is LeastSquares and not have_hooks([self])

    def forward(
        self,
        y: Array,
        *,
        dictionary: Array | None = None,
        sensing: SensingLike | None = None,
        all_layers: bool = False,
        depth: int | None = None,
        start: Array | None = None,
    ) -> Tensor:
        """The codes of y.

        Args:
            y: the measurements, (..., m).
            dictionary: a D or filters for this call alone, such as another network's output. D
                may be (B, m, n), one for each signal.
            sensing: a Φ for this call alone, in place of the network's own. It may differ from
                signal to signal, as a batch of masks or of matrices does.
            all_layers: whether to return every layer's codes, as (depth, ..., n).
            depth: how many layers to run, if not all of them. With `tied=True`, it may be more.
            start: codes (..., n) to go on from, such as the last frame's. None is x = 0.
                If gradients are needed, such a call runs in PyTorch, whatever the backend.
        """
        steps = self.steps if depth is None else self._steps_to(depth)
        if dictionary is sensing is start is None and not all_layers:
            x = self._of_one_signal(y, steps)
            if x is not None:
                return self._as_result(x, y)
        problem = self._problem_for(y, dictionary, sensing)
        with full_precision(problem.y.device):
            x = self._unroll(problem, steps, all_layers, start, self._layout_for(y))
        x = self._as_result(x, y)
        if is_on_host(x) and not is_finite(x):
            raise FloatingPointError(
                "the network diverged: its codes are not finite. Its gains are unstable for this "
                "input, or the codes are too large for the dtype"
            )
        return x

    def _problem_for(self, y: Array, dictionary: Any = None, sensing: Any = None) -> Problem:
        source = self.dictionary
        with full_precision(source.weight.device):
            operator = self._for_steps(source.operator(dictionary, sensing))
            return self.layers[0].posed(self.problem(operator, y))  # type: ignore[operator]

    def _for_steps(self, A: Operator) -> Operator:
        if not A.is_convolution or self.problem is not LeastSquares:
            return A.for_steps()
        is_own = all(each._is_called_plainly and each.prox.fused_as for each in self.steps)
        return A.for_own_steps() if is_own else A.for_steps()

    def _layout_for(self, y: Array) -> torch.memory_format:
        return torch.contiguous_format

    def _as_result(self, x: Tensor, y: Array) -> Tensor:
        return in_dtype_of(x, as_tensor(y, "y")) if self.keep_dtype else x

    def _of_one_signal(self, y: Any, steps: list[Layer]) -> Tensor | None:
        """Its codes as a frozen network finds them, if it can. The checks take longer than that."""
        if not (is_inference() and type(y) is Tensor and y.is_cpu and y.numel() in y.shape[-1:]):
            return None
        may_fuse = self.backend != "torch" and type(steps[0]).fused_kernel is not None
        if not may_fuse or self.problem is not LeastSquares:
            return None
        A = self.dictionary.operator()
        encode = remembered(A, self.backend, steps, lambda: shortcut_of(self, steps))
        return encode(y) if encode else None

    def _steps_to(self, depth: int) -> list[Layer]:
        steps = self.steps
        if self.tied is not True and not 1 <= depth <= len(steps):
            raise ValueError(
                f"depth must be from 1 to {len(steps)}, not {depth}: only a network with tied=True "
                "can run deeper than it was built"
            )
        require_counts(depth=depth)
        return steps[:1] * depth if self.tied is True else steps[:depth]

    def _unroll(
        self,
        problem: Problem,
        steps: list[Layer],
        all_layers: bool,
        start: Array | None,
        layout: torch.memory_format = torch.contiguous_format,
    ) -> Tensor:
        saves_memory = self.checkpoint and torch.is_grad_enabled()
        with adapting_once(steps, problem.y):
            x = None if start is None else problem.as_codes(start, "start")
            way = quickest_way(self.backend, problem, steps, saves_memory, x)
            if isinstance(way, Kernel):
                if x is None:
                    return way.unroll(problem, steps, all_layers)
                codes = way.resume(problem, steps, steps[0].start(problem, x), all_layers)
                if codes is not None:
                    return codes
                way = steps[0].course(problem, steps, x)
            done = run_and_adapt(problem, steps, way, all_layers, saves_memory)
        x = done.dense_codes(problem, way.units, layout)
        if not torch.is_grad_enabled():
            return x
        if way.reaches_all_gains:  # backward needs the last x, and the caller may write to this
            return x.clone() if x is done.state.x else x
        controller = done.state.controller()
        if len(steps) == 1:  # a first step may have no use for some gains
            controller = controller + sum(each.real.sum() for each in steps[0].parameters())
        if not controller.requires_grad:
            return x
        # The last controller cannot affect x, but DDP wants a gradient for every parameter.
        return x + (0 * controller).sum(problem.code_dims_in(controller), keepdim=True)

    def decode(
        self, x: Array, size: Sequence[int] | None = None, *, dictionary: Array | None = None
    ) -> Tensor:
        """The signals D·x of codes x.

        Args:
            x: the codes, (..., n). They may be a sparse COO tensor.
            size: the input's shape, for a `Convolution` whose stride does not divide it.
            dictionary: a D or filters to use in place of the network's own.
        """
        codes: Any = x if is_coo(x) else as_tensor(x, "x")
        y = self.dictionary.decode(codes, size, dictionary)
        return in_dtype_of(y, codes) if self.keep_dtype else y

    @torch.no_grad()
    def gains(self, y: Array | None = None) -> Gains:
        """The gains in force, each with depth as its first dimension. τ is a plain number here.

        Args:
            y: the measurements, for gains that follow the data. None is all ones.
        """
        with full_precision(self.dictionary.weight.device):
            problem = self.example_problem(y)
            each = [layer.gains(problem) for layer in self.steps]
        return {name: torch.stack([gains[name].squeeze() for gains in each]) for name in each[0]}

    def example_problem(self, y: Array | None = None) -> Problem:
        """The problem that the layers meet for y, or for one signal that is all ones."""
        operator = self.dictionary.operator()
        if y is None:
            shape = self.steps[0].prox.smallest_batch(operator.code_ndim) + operator.code_shape
            x = self.dictionary.weight.new_ones(shape, dtype=operator.dtype)
            y = torch.ones_like(operator(x))
        return self.steps[0].posed(self.problem(operator, y))

    def frozen(self) -> FrozenNet:
        """A copy for deployment, which is quicker on a few signals since it cannot be changed.

        >>> from torch_iista import AdaptiveIISTALayer
        >>> net, y = UnrolledNet(torch.randn(20, 40), AdaptiveIISTALayer()), torch.randn(20)
        >>> torch.allclose(net.frozen()(y), net(y), atol=1e-5)
        True
        """
        return FrozenNet(self)

    def extra_repr(self) -> str:
        parts = [f"depth={self.depth}", f"tied={self.tied}"]
        if self.problem is not LeastSquares:
            parts.append(f"problem={getattr(self.problem, '__name__', self.problem)}")
        parts += [f"{name}=True" for name in ("checkpoint", "keep_dtype") if getattr(self, name)]
        return ", ".join([*parts, f"backend={self.backend!r}"])
