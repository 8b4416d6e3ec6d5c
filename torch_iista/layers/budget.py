"""I-ISTA with a set point: a second integrator drives each threshold to a number of non-zeros."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, distributed

from torch_iista.layers.base import Gains, Layer, State
from torch_iista.layers.gains import NON_NEGATIVE, POSITIVE, Gain, GainValue, Interval, Names
from torch_iista.operators import Operator
from torch_iista.problems import Problem
from torch_iista.prox import Prox
from torch_iista.tensors import is_concrete, nonzero

#: How far log θ moves after a batch with twice the non-zeros asked for, or none.
CONTROL_GAIN = 0.1
#: As a share of the largest coefficient. Where the goal is out of reach, θ stops falling here.
_LOWEST_THRESHOLD = 1e-6


@dataclass(frozen=True)
class BudgetState(State):
    #: The x before this one.
    previous: Tensor
    #: The share of the shrinkage that each coefficient still bears.
    u: Tensor
    #: Ax, which the rescaling has computed already.
    prediction: Tensor


class BudgetIISTALayer(Layer):
    """An I-ISTA step whose threshold θ is driven until the codes have `nonzeros` entries.

    With A's columns scaled to unit norm, and u = 1 at the start:

        z  = x + τ·Aᴴ(y − Ax) + μ·(x − x⁻)
        u⁺ = max(0, u − k_i·|x|/θ)
        x⁺ = c·S_{s·θ·u⁺}(z) where |z| > θ, else 0        c in [0, 2] fits Ax⁺ best to y

    Layer l of L aims at k = nonzeros·l/L entries, rounded up, so the support grows from below.
    Its θ starts where the first training batch keeps k entries a signal. After each batch with a
    mean of L0 entries, counted over all DDP ranks, log θ += 0.1·clip(L0/k − 1, −1, 1).

    In evaluation mode θ is frozen: a code does not depend on its batch, and a strong signal gets
    more atoms than a weak one. `calibrate` sets θ anew for other data. Until θ is set, evaluation
    works as with `per_signal`.

    A threshold that is frozen for evaluation comes from JumpReLU and BatchTopK autoencoders
    (arXiv 2407.14435, 2412.06410), and the step from iterative hard thresholding (0805.0510).

    Args:
        nonzeros: the mean number of non-zeros in a signal's code. For a `Convolution`, that is
            the code of a whole image.
        per_signal: whether each signal takes its own (k + 1)-th largest |z| as θ. No code then
            has more than `nonzeros` entries, and there is no θ to train or to calibrate.
        nonnegative: whether to keep x ≥ 0.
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
    options = ("nonzeros", "per_signal")
    #: θ, or 0 until it is set.
    threshold: Tensor
    stack_depth = 1

    def __init__(
        self,
        nonzeros: float,
        per_signal: bool = False,
        nonnegative: bool = False,
        *,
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
        self.nonzeros = float(nonzeros) if nonzeros % 1 else int(nonzeros)
        self.per_signal, self.goal = bool(per_signal), self.nonzeros
        self.register_buffer("threshold", torch.zeros((), dtype=torch.float64))

    def prepare(self, operator: Operator, position: int) -> None:
        self.goal = min(math.ceil(self.nonzeros * (position + 1) / self.stack_depth), self.nonzeros)

    def start(self, problem: Problem, x: Tensor) -> BudgetState:
        if self.nonzeros > (atoms := math.prod(problem.operator.code_shape)):
            raise ValueError(f"nonzeros is {self.nonzeros}, but a code has only {atoms} entries")
        ones = torch.ones_like(x.real)
        theta = 0 * ones.amax(problem.code_dims, keepdim=True)
        return BudgetState(x, theta, x, ones, problem.operator(x))

    def step(self, problem: Problem, state: BudgetState, gains: Gains) -> BudgetState:
        operator, norms = problem.operator, problem.operator.atom_norms
        x, previous = state.x * norms, state.previous * norms
        g = operator.adjoint(problem.loss_gradient(state.prediction)) / (problem.curvature * norms)

        z = x - gains["tau"] * g + gains["mu"] * (x - previous)
        sizes = self.sizes(z)
        theta = self.threshold_for(sizes.flatten(-operator.code_ndim)).reshape(state.lam.shape)
        u = (state.u - gains["k_i"] * self.prox.magnitude(x) / nonzero(theta)).relu()
        x = self.prox.shrink(z, gains["shrink"] * theta * u).where(sizes > theta, 0) / norms

        prediction = operator(x)
        c = best_multiple(problem, prediction)
        return BudgetState(c.reshape(theta.shape) * x, theta, state.x, u, c * prediction)

    def sizes(self, z: Tensor) -> Tensor:
        """What θ is compared with: |z|, or for non-negative codes max(z, 0)."""
        return self.prox.magnitude(self.prox.shrink(z, z.real.new_zeros(())))

    def threshold_for(self, sizes: Tensor) -> Tensor:
        """Each signal's θ, (..., 1), from the sizes of its coefficients, (..., n)."""
        if self.per_signal:
            return _next_largest(sizes, int(self.goal))
        theta = self.threshold.to(sizes).expand(*sizes.shape[:-1], 1)
        if self.threshold.is_cpu and is_concrete(self.threshold) and self.threshold > 0:
            return theta
        if self.training:
            kept = round(self.goal * theta.numel())
            return theta.where(theta > 0, _next_largest(sizes.flatten(), kept))
        return theta.where(theta > 0, _next_largest(sizes, int(self.goal)))

    def observe(self, problem: Problem, state: BudgetState) -> Tensor | None:
        """Totals over the batch: of signals, non-zeros, thresholds and largest coefficients."""
        if self.per_signal:
            return None
        sizes = (state.x.detach() * problem.operator.atom_norms).abs()
        theta, largest = state.lam.detach(), sizes.amax(problem.code_dims)
        totals = (torch.ones_like(theta), sizes > 0, theta, largest)
        return torch.stack([each.sum().to(theta.dtype) for each in totals])

    def adapt(self, observed: Tensor) -> None:
        if distributed.is_available() and distributed.is_initialized():
            distributed.all_reduce(observed)
        _, found, used, largest = observed / observed[0]
        controlled = self.threshold * (CONTROL_GAIN * (found / self.goal - 1).clamp(-1, 1)).exp()
        theta = controlled.where(self.threshold > 0, used).maximum(_LOWEST_THRESHOLD * largest)
        # An empty batch, or one that overflowed, tells nothing.
        self.threshold.copy_(theta.where(theta.isfinite(), self.threshold))


def best_multiple(problem: Problem, prediction: Tensor) -> Tensor:
    """The multiple of each prediction Ax, in [0, 2], that fits its signal best.

    It keeps the residual no larger than the signal, so no stack of layers can diverge. On a loss
    other than least squares it is one safe step toward that multiple.
    """
    dims = tuple(range(-problem.operator.signal_ndim, 0))
    size = nonzero(prediction.detach().abs().amax(dims, keepdim=True))  # lest squares overflow
    direction = (prediction / size).conj()
    slope = (direction * problem.loss_gradient(prediction)).real.sum(dims, keepdim=True)
    bend = problem.curvature * (direction * prediction).real.sum(dims, keepdim=True)
    return (1 - slope / nonzero(bend)).clamp(0, 2)


def _next_largest(sizes: Tensor, kept: int) -> Tensor:
    """The largest size, along the last dimension, after the `kept` largest; 0 if there is none."""
    if kept >= sizes.shape[-1]:
        return sizes.new_zeros(*sizes.shape[:-1], 1)
    return sizes.topk(kept + 1).values[..., -1:]
