"""I-ISTA with a set point: a second integrator drives each threshold to a number of non-zeros."""

import math
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, distributed

from torch_iista.layers.base import Gains, Layer, State
from torch_iista.layers.budget_kernel import BudgetKernel
from torch_iista.layers.budget_state import BudgetState, ListedState
from torch_iista.layers.gains import NON_NEGATIVE, POSITIVE, Gain, GainValue, Interval, Names
from torch_iista.operators import Operator
from torch_iista.problems import Problem
from torch_iista.prox import Prox
from torch_iista.support.tensors import (
    copy_with,
    full_precision,
    is_concrete,
    is_traced,
    safe_divisor,
)
from torch_iista.support.torch_internals import edition, is_transformed, replicas_of

#: How far log θ moves after a batch with twice the non-zeros asked for, or none.
CONTROL_GAIN = 0.1
#: As a share of the largest coefficient. Where the goal is out of reach, θ stops falling here.
_LOWEST_THRESHOLD = 1e-6


class BudgetIISTALayer(Layer):
    """An I-ISTA step whose threshold θ is driven until the codes have `nonzeros` entries.

    With A's columns scaled to unit norm, and u = 1 at the start:

        z  = x + τ·Aᴴ(y − Ax) + μ·(x − x⁻)
        u⁺ = max(0, u − k_i·|x|/θ)
        x⁺ = c·S_{s·θ·u⁺}(z) where |z| > θ, else 0        c in [0, 2] fits Ax⁺ best to y

    Layer l of L aims at k = nonzeros·l/L entries, rounded up, so the support grows from below.
    Its θ starts where the first training batch keeps k entries a signal. After each batch with a
    mean of L0 entries, counted over its DDP replicas, log θ += 0.1·clip(L0/k − 1, −1, 1).

    In evaluation mode θ is frozen: a code does not depend on its batch, and a strong signal gets
    more atoms than a weak one. `calibrate` sets θ anew for other data. Until θ is set, evaluation
    works as with `per_signal`.

    With `cap` or `per_signal`, a code's size is bounded. A network then keeps it as a short list
    of atoms, on any device, so a layer takes one dense product and its backward pass none.

    A threshold that is frozen for evaluation comes from JumpReLU and BatchTopK autoencoders
    (arXiv 2407.14435, 2412.06410), and the step from iterative hard thresholding (0805.0510).

    Args:
        nonzeros: the mean number of non-zeros in a signal's code. For a `Convolution`, that is
            the code of a whole image.
        per_signal: whether each signal takes its own (k + 1)-th largest |z| as θ. No code then
            has more than `nonzeros` entries, and there is no θ to train or to calibrate.
            Coefficients that tie with that θ are all dropped, so a code can have fewer.
        nonnegative: whether to keep x ≥ 0.
        refit: whether each layer ends with a gradient step on its support, of the length that
            fits best. It is cheap on the fused path and on lists, and doubles a dense layer's cost.
        overshoot: a factor on the goals of all layers but the last, which then prunes the support.
        cap: the most entries that one signal keeps, as a multiple of the last layer's goal. The
            multiple grows geometrically from 1 in the first layer. Without it, a few strong
            signals can spend the whole budget on atoms that are nearly alike.
        peaks: for a `Convolution`, whether a new coefficient may join only where its correlation
            with the residual is the largest of all filters', within half a filter on each side.
            Without it, the neighbours of a few strong events spend the budget. This is locally
            greedy coordinate descent (Moreau and Gramfort), at all places at once.
        gamma: the damping γ with which `peaks` whitens the residual by (AAᴴ + γI)⁻¹, to tell
            overlapping events apart. Try 0.4, or more under heavy noise. None does not whiten.
        tau: the step, for atoms of unit norm. Atoms that overlap much want a smaller one.
        mu: the momentum, in (−1, 1).
        shrink: s, the share of θ by which a new coefficient is shrunk, in (0, 1).
        k_i: how fast evidence of a coefficient removes its shrinkage.
        learn: the gains to learn: names, True for all or False for none.
        prox: another kind of sparsity, such as `GroupSparsity`.

    Shapes: `state.x` is (..., n) for y of shape (..., m), and `state.lam` holds each θ, (..., 1).

    >>> from torch_iista import UnrolledNet
    >>> net = UnrolledNet(torch.randn(20, 40), BudgetIISTALayer(3, per_signal=True), depth=3)
    >>> net(torch.randn(2, 20)).count_nonzero(dim=1)
    tensor([3, 3])
    """

    tau = Gain(POSITIVE)
    mu = Gain(Interval(-1.0, 1.0))
    shrink = Gain(Interval(0.0, 1.0, closed=True))
    k_i = Gain(NON_NEGATIVE)
    options = ("nonzeros", "per_signal", "refit", "overshoot", "cap", "peaks", "gamma")
    peaks, gamma = False, None  # for layers that were pickled without these options
    fused_kernel = BudgetKernel()
    assumes: ClassVar[dict[str, tuple[str, ...]]] = Layer.assumes | {
        name: (*Layer.assumes[name], "threshold_for") for name in ("fused_kernel", "list_growth")
    }
    #: θ, or 0 until it is set.
    threshold: Tensor
    #: The edition of θ that is known to be set, since each read of θ would stall a GPU.
    _known: tuple[int, int] | None = None

    def __init__(
        self,
        nonzeros: float,
        per_signal: bool = False,
        nonnegative: bool = False,
        *,
        refit: bool = False,
        overshoot: float = 1.0,
        cap: float | None = None,
        peaks: bool = False,
        gamma: float | None = None,
        tau: GainValue = 0.8,
        mu: GainValue = 0.0,
        shrink: GainValue = 0.5,
        k_i: GainValue = 0.5,
        learn: Names = True,
        prox: Prox | None = None,
    ) -> None:
        super().__init__(learn, nonnegative, prox, tau=tau, mu=mu, shrink=shrink, k_i=k_i)
        if not 1 <= nonzeros < math.inf:
            raise ValueError(f"nonzeros must be a finite number of at least 1, not {nonzeros!r}")
        if per_signal and nonzeros % 1:
            raise ValueError(f"per_signal=True needs a whole number of nonzeros, not {nonzeros!r}")
        if not 1 <= overshoot < math.inf:
            raise ValueError(f"overshoot must be a finite number of at least 1, not {overshoot!r}")
        if not (cap is None or 1 < cap < math.inf):
            raise ValueError(f"cap must be None or a finite number above 1, not {cap!r}")
        if not (gamma is None or (peaks and 0 < gamma < math.inf)):
            raise ValueError(f"gamma needs peaks=True and must be positive, but is {gamma!r}")
        self.peaks, self.gamma = bool(peaks), None if gamma is None else float(gamma)
        self.cap = None if cap is None else float(cap)
        self.refit, self.overshoot = bool(refit), float(overshoot)
        self.nonzeros = float(nonzeros) if nonzeros % 1 else int(nonzeros)
        self.per_signal, self.goal = bool(per_signal), self.nonzeros
        #: From 0 in a network's first layer to 1 in its last.
        self.progress = 1.0
        self.register_buffer("threshold", torch.zeros((), dtype=torch.float64))

    @property
    def nonnegative(self) -> bool:
        return self.prox.fused_as == "nonnegative"

    def prepare(self, operator: Operator, position: int) -> None:
        self._require_neighbours(operator)
        self.goal, self.progress = self.nonzeros, 1.0  # it may come from another network
        if position + 1 < self.stack_depth:
            goal = math.ceil(self.overshoot * self.nonzeros * (position + 1) / self.stack_depth)
            self.goal = min(goal, self.overshoot * self.nonzeros)
            self.progress = position / (self.stack_depth - 1)

    def start(self, problem: Problem, x: Tensor) -> BudgetState:
        self._require_neighbours(problem.operator)
        if not self.has_threshold():  # a θ from a long recording holds for a short one too
            self.require_room(math.prod(problem.operator.code_shape))
        ones = torch.ones_like(x.real)
        theta = 0 * ones.amax(problem.code_dims, keepdim=True)
        return BudgetState(x, theta, x, ones, problem.operator(x))

    def opening(self, problem: Problem, steps: list[Layer]) -> ListedState | None:
        return ListedState.empty(problem, steps)

    def list_growth(self, problem: Problem) -> int | None:
        is_bounded = self.per_signal or self.cap is not None
        if not (is_bounded and self.prox.fused_as) or any(self.shapes.values()):
            return None
        entries = math.prod(problem.operator.code_shape)
        return 1 + (int(self.goal) if self.per_signal else self.most_kept(entries))

    def forward(self, problem: Problem, state: State | None = None, **factors: Tensor) -> State:
        if isinstance(state, ListedState):
            growth: Any = self.list_growth(problem)
            with full_precision(problem.y.device):
                state = state.lengthened(problem, growth, self.nonnegative)
                problem = state.narrowed(problem, products=4 if self.refit else 2)
        return super().forward(problem, state, **factors)

    def step(self, problem: Problem, state: BudgetState, gains: Gains) -> BudgetState:
        operator, norms = problem.operator, problem.operator.atom_norms
        x, previous = state.x * norms, state.previous * norms
        slope = _slope(problem, state.x, state.prediction)

        z = x + gains["tau"] * slope + gains["mu"] * (x - previous)
        z = z.where(_allowed(self.prox, z) != 0, 0)
        if self.peaks:
            z = z.where((x != 0) | self._may_join(problem, state, slope), 0)
        sizes = self.prox.magnitude(z)
        theta = self.threshold_for(sizes.flatten(-operator.code_ndim)).reshape(state.lam.shape)
        u = (state.u - gains["k_i"] * self.prox.magnitude(x) / safe_divisor(theta)).relu()
        support = sizes > theta
        x = self.prox.shrink(z / norms, gains["shrink"] * theta * u / norms).where(support, 0)

        problem = copy_with(problem, operator=operator.within(support))
        x, prediction = _rescaled(problem, x, self.prox)
        if self.refit:
            x, prediction = refitted(problem, x, prediction, support, self.prox)
        return replace(state, x=x, lam=theta, previous=state.x, u=u, prediction=prediction)

    def _may_join(self, problem: Problem, state: BudgetState, slope: Tensor) -> Tensor:
        """In each neighbourhood, the best of the coefficients that are not in use."""
        operator: Any = problem.operator
        if self.gamma is not None:
            slope = -operator.sharpened(self.gamma).adjoint(problem.loss_gradient(state.prediction))
        sizes = self.prox.magnitude(_allowed(self.prox, slope.detach()))
        return operator.peaks(sizes.where(state.x == 0, 0))

    def _require_neighbours(self, operator: Operator) -> None:
        if self.peaks and not hasattr(operator, "peaks"):
            raise TypeError(f"peaks=True needs a Convolution, not a {type(operator).__name__}")

    def require_room(self, entries: int) -> None:
        if self.nonzeros > entries:
            raise ValueError(f"nonzeros is {self.nonzeros}, but a code has only {entries} entries")

    def threshold_for(self, sizes: Tensor) -> Tensor:
        """Each signal's θ, (..., 1), from the sizes of its coefficients, (..., n)."""
        if self.per_signal:
            return _next_largest(sizes, int(self.goal))
        floor = _next_largest(sizes, self.most_kept(sizes.shape[-1]))
        # A copy, since `adapt` changes the buffer before the backward pass.
        theta = self.threshold.to(sizes, copy=True)
        if not self.has_threshold():
            if self.training:
                eligible = sizes.detach().where(sizes > floor, 0).flatten()
                start = _next_largest(eligible, round(self.goal * floor.numel()))
            else:
                start = _next_largest(sizes, int(self.goal))
            theta = theta.where(theta > 0, start)
        return floor.where(floor > theta, theta)

    def has_threshold(self) -> bool:
        """Whether θ is known to be set. Off the CPU it is read only until then, or if rewritten."""
        theta = self.threshold
        if is_concrete(theta) and (theta.is_cpu or self._known != edition(theta)):
            self._known = edition(theta) if theta > 0 else None
        return self._known is not None and not is_transformed()

    def set_threshold(self, theta: Tensor) -> None:
        """Sets θ. With 0, the next training batch sets it anew."""
        self.threshold.view(1).copy_(theta)  # torch.compile drops writes to a float64 scalar
        self.has_threshold()  # for compiled code, which cannot look

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self.has_threshold()

    def most_kept(self, entries: int) -> int:
        """The most non-zeros that `cap` leaves a code of this many entries."""
        if self.cap is None:
            return entries
        return min(math.ceil(self.cap**self.progress * self.goal), entries)

    def observe(self, problem: Problem, state: BudgetState) -> Tensor | None:
        """Totals over the batch: of signals, non-zeros, the shared θ and largest coefficients."""
        if self.per_signal:
            return None
        sizes = state.unit_codes(problem).detach().abs()
        theta, largest = state.lam.detach(), sizes.amax(problem.code_dims)
        shared = theta.amin().expand(theta.shape) if theta.numel() else theta  # `cap` raises others
        totals = (torch.ones_like(theta), sizes > 0, shared, largest)
        return torch.stack([each.sum().to(theta.dtype) for each in totals])

    def adapt(self, observed: Tensor) -> None:
        if (replicas := replicas_of(self)) is not None:
            distributed.all_reduce(observed, group=replicas)
        _, found, used, largest = observed / observed[0]
        controlled = self.threshold * (CONTROL_GAIN * (found / self.goal - 1).clamp(-1, 1)).exp()
        theta = controlled.where(self.threshold > 0, used).maximum(_LOWEST_THRESHOLD * largest)
        # An empty batch, or one that overflowed, tells nothing.
        theta = theta.where(theta.isfinite(), self.threshold)
        if not is_traced() and (self.has_threshold() or not is_concrete(theta)):
            self._known = edition(self.threshold.copy_(theta))  # once set, it cannot reach 0
        else:
            self.set_threshold(theta)


def _slope(problem: Problem, x: Tensor, prediction: Tensor) -> Tensor:
    """−∇f(x) for atoms of unit norm, which for least squares is Aᴴ(y − Ax)."""
    operator = problem.operator
    g = (
        operator.adjoint(prediction - problem.y)
        if problem.is_least_squares
        else problem.gradient(x)
    )
    return -g / (problem.curvature * operator.atom_norms)


def _allowed(prox: Prox, x: Tensor) -> Tensor:
    """The nearest code that meets the prox's constraints, such as x ≥ 0."""
    return prox.shrink(x, x.real.new_zeros(()))


def _rescaled(problem: Problem, x: Tensor, prox: Prox) -> tuple[Tensor, Tensor]:
    """c·x and c·Ax. The residual is then no larger than the signal, so no stack can diverge."""
    prediction, ndim = problem.operator(x), problem.operator.signal_ndim
    size = _largest(prediction, ndim)
    unit = prediction / size
    excess = _inner(unit, problem.loss_gradient(prediction) / size, ndim)
    energy = problem.curvature * _inner(unit, unit, ndim)
    c = (1 - excess / safe_divisor(energy)).clamp(0, 2)
    if prox.fused_as:  # no factor can break their constraints, so this spares a product
        return _times(c, x), _times(c, prediction)
    x = _allowed(prox, _times(c, x))
    return x, problem.operator(x)


def refitted(
    problem: Problem, x: Tensor, prediction: Tensor, support: Tensor, prox: Prox
) -> tuple[Tensor, Tensor]:
    """x and Ax after the best gradient step of at most 2 on the support."""
    operator, norms = problem.operator, problem.operator.atom_norms
    slope = _slope(problem, x, prediction).where(support, 0)
    move = _allowed(prox, x + 2 * slope / norms) - x
    shift, size = operator(move), _largest(slope, operator.code_ndim)
    gain = _inner(move * norms / size, slope / size, operator.code_ndim)
    unit_shift = _times(1 / size.reshape(gain.shape), shift)
    eta = (gain / safe_divisor(_inner(unit_shift, unit_shift, operator.signal_ndim))).clamp(max=1)
    return x + _times(eta, move), prediction + _times(eta, shift)


def _largest(tensor: Tensor, ndim: int) -> Tensor:
    """What to divide each signal's entries by, lest their squares overflow."""
    return safe_divisor(tensor.detach().abs().amax(tuple(range(-ndim, 0)), keepdim=True))


def _inner(a: Tensor, b: Tensor, ndim: int) -> Tensor:
    return (a.conj() * b).real.sum(tuple(range(-ndim, 0)))


def _times(factors: Tensor, tensor: Tensor) -> Tensor:
    """Each signal's entries times its own factor."""
    return factors[(..., *[None] * (tensor.ndim - factors.ndim))] * tensor


def _next_largest(sizes: Tensor, kept: int) -> Tensor:
    """The largest size, along the last dimension, after the `kept` largest; 0 if there is none."""
    if kept >= sizes.shape[-1]:
        return sizes.new_zeros(*sizes.shape[:-1], 1)
    return sizes.topk(kept + 1).values[..., -1:]
