"""What every smooth loss of the form f(x) = loss(Ax, y) shares."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torch_iista.operators import Matrix, Operator, as_operator
from torch_iista.operators.overlap import Overlap
from torch_iista.operators.real import OnRealCodes
from torch_iista.operators.spectrum import UNEVEN_COLUMNS
from torch_iista.support.declarations import Declares
from torch_iista.support.quick_gradients import spare
from torch_iista.support.tensors import (
    Array,
    as_tensor,
    copy_as,
    copy_with,
    derived,
    is_traced,
    real_parts,
    require_finite,
    safe_divisor,
)

#: A gradient as a function of the codes. None stands for codes of 0, which saves a product.
Gradient = Callable[[Tensor | None], Tensor]
#: The same in two halves: from codes to a residual, and the linear map from that to the gradient.
Halves = tuple[Gradient, Callable[[Tensor], Tensor]]


class Problem(Declares, ABC):
    """A batch of losses f(x) = loss(Ax, y), one for each signal in y.

    A subclass gives `loss_gradient` and `curvature`. A problem keeps the values that A and y had
    when it was made, so make a new one when they change; an unchanged A is not factorised again.
    """

    #: A bound on the second derivative of the loss in its first argument.
    curvature: float = 1.0
    #: Attributes other than y that hold a tensor for each signal, starting with the batch's shape.
    per_signal: ClassVar[tuple[str, ...]] = ()
    #: Whether f(x) = ½‖Ax − y‖², which the preconditioner, LISTA and the fused kernels need.
    is_least_squares = False
    #: Whether right codes leave a large residual too, as labels drawn at random make them do.
    expects_misfit = False
    #: The standard deviation of each signal's noise, in the batch's shape, if it is known.
    noise: Tensor | None = None
    _selects = False
    assumes: ClassVar[dict[str, tuple[str, ...]]] = {
        "is_least_squares": (
            "loss_gradient",
            "gradient",
            "curvature",
            "smoothness",
            "zeros",
            "standardized",
        ),
        "_selects": ("loss_gradient", "gradient"),
        "loss_values": ("loss_gradient", "gradient"),
    }

    def __init_subclass__(cls) -> None:
        if vars(cls).keys() & {"per_signal", "select"}:
            cls._selects = True
        super().__init_subclass__()

    def __init__(self, A: Array | Operator, y: Array) -> None:
        y = as_tensor(y, "y")
        self.operator = as_operator(A).bind(y)
        self.y = copy_as(self.operator.broadcast(y), self.operator.signal_dtype)
        require_finite(self.y, "y", on_any_device=False)

    @abstractmethod
    def loss_gradient(self, prediction: Tensor) -> Tensor:
        """The gradient of the loss in its first argument, at `prediction` = Ax."""

    def loss_values(self, prediction: Tensor) -> Tensor:
        """Each signal's loss at `prediction` = Ax, in the batch's shape. Only `refine` needs it."""
        raise NotImplementedError

    def gradient(self, x: Tensor) -> Tensor:
        """∇f(x)."""
        return self.operator.adjoint(self.loss_gradient(self.operator(x)))

    def gradient_in_halves(self) -> Halves:
        """Only least squares may be given None for codes of 0."""

        def residual(x: Tensor | None) -> Tensor:
            return -self.y if x is None else self.loss_gradient(self.operator(x))

        return residual, self.operator.adjoint

    @property
    def smoothness(self) -> Tensor:
        """β, a Lipschitz constant of ∇f. It is 1 for A = 0, where any would do."""
        return safe_divisor(self.curvature * self.operator.squared_norm)

    @derived
    def evenness(self) -> Tensor:
        """q in (0, 1]: f's curvature along an average atom, as a share of β."""
        shares = (self.curvature * self.operator.atom_norms**2 / self.smoothness).clamp(max=1)
        # `atom_norms` gives a column of zeros the norm 1, whatever the scale of the others.
        matrix = self.operator.as_matrix()
        is_used = matrix.is_used if isinstance(matrix, Matrix) else torch.ones_like(shares)
        counted = is_used * shares.new_ones(self.operator.code_shape)
        total, count = (each.sum(self.code_dims, True) for each in (shares * counted, counted))
        return safe_divisor(total) / safe_divisor(count)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.y.shape[: self.y.ndim - self.operator.signal_ndim])

    @property
    def code_dims(self) -> tuple[int, ...]:
        """The dimensions of x to reduce over for one number for each signal."""
        return tuple(range(-self.operator.code_ndim, 0))

    def code_dims_in(self, tensor: Tensor) -> tuple[int, ...]:
        """Those of `code_dims` that a tensor has, if it only broadcasts to codes."""
        return self.code_dims[max(0, self.operator.code_ndim - tensor.ndim) :]

    @property
    def requires_grad(self) -> bool:
        held = (each for each in vars(self).values() if isinstance(each, Tensor))
        return self.operator.requires_grad or any(each.requires_grad for each in held)

    @property
    def signal_numel(self) -> int:
        """How many numbers one signal has. For real codes, a complex number counts as two."""
        parts = 2 if self.y.is_complex() and not self.operator.dtype.is_complex else 1
        return parts * math.prod(self.y.shape[len(self.batch_shape) :])

    @property
    def knows_noise(self) -> bool:
        """Whether `noise` holds each signal's σ. A subclass may have its own use for the name."""
        noise = self.noise
        return (
            self.is_least_squares and isinstance(noise, Tensor) and noise.shape == self.batch_shape
        )

    @property
    def can_select(self) -> bool:
        """Whether the loss and the operator have both said which of their data differ by signal."""
        return self._selects and self.operator.can_select

    @property
    def shares_matrices(self) -> bool:
        """Whether a batch of matrices is broadcast, so that `select` would have to copy them."""
        A = self.operator.as_matrix()
        return isinstance(A, Matrix) and A.A.shape[:-2] not in ((), self.batch_shape)

    def zeros(self) -> Tensor:
        return self.operator.zeros(self.batch_shape, self.y)

    def as_codes(self, given: Array, name: str) -> Tensor:
        """A caller's codes for this problem, checked, in its dtype and with their gradients."""
        x, zeros = as_tensor(given, name), self.zeros()
        if x.shape != zeros.shape:
            raise ValueError(f"{name} must have shape {tuple(zeros.shape)}, not {tuple(x.shape)}")
        if x.is_complex() and not zeros.is_complex():
            raise ValueError(f"{name} is complex, but the codes of this problem are real")
        require_finite(x, name, on_any_device=False)
        return x.to(zeros)

    def with_real_codes(self) -> Self:
        """This problem, over real x alone."""
        if not self.operator.dtype.is_complex:
            return self
        if (matrix := self.least_squares_matrix()) is None:
            return copy_with(self, operator=OnRealCodes(self.operator))
        # A real problem with twice the rows, which whitening and the kernels take as any other.
        noise = {"noise": self.noise / math.sqrt(2)} if self.knows_noise else {}  # type: ignore[operator]
        return copy_with(self, operator=matrix.in_real_parts, y=real_parts(self.y), **noise)

    def largest_gradient(self, x: Tensor) -> Tensor:
        """‖∇f(x)‖∞ for each signal. At x = 0, it is the smallest λ whose solution is 0."""
        return self.largest_entry(self.gradient(x))

    def largest_entry(self, gradient: Tensor) -> Tensor:
        return gradient.abs().amax(self.code_dims, keepdim=True)

    def select(self, rows: Tensor) -> Self:
        """The problem of these signals of the flattened batch."""
        batch, picked = self.batch_shape, {}
        for name in ("y", *self.per_signal, *["noise"] * self.knows_noise):
            tensor = getattr(self, name)
            if tensor.shape[: len(batch)] != batch:
                raise ValueError(
                    f"{type(self).__name__} lists {name} in per_signal, so its shape must start "
                    f"with the batch's {batch}, but is {tuple(tensor.shape)}"
                )
            picked[name] = tensor.reshape(math.prod(batch), *tensor.shape[len(batch) :])[rows]
        if self.shares_matrices:
            own = self.operator.as_matrix().A.shape[:-2]  # type: ignore[union-attr]
            rows = torch.arange(own.numel(), device=rows.device).view(own).expand(batch).take(rows)
        return copy_with(self, operator=self.operator.select(rows), **picked)

    def detach(self) -> Self:
        if not self.requires_grad:
            return self
        held = {name: getattr(self, name).detach() for name in ("y", *["noise"] * self.knows_noise)}
        return copy_with(self, operator=self.operator.detach(), **held)

    def least_squares_matrix(self) -> Matrix | None:
        """A, if this is plain least squares with a dense matrix."""
        matrix = self.operator.as_matrix() if self.is_least_squares else None
        if matrix is self.operator:
            return matrix
        return matrix.bind(self.y) if isinstance(matrix, Matrix) else None

    @derived
    def standardized(self) -> "Standardized":
        """In standard units, and preconditioned if it is least squares with a matrix."""
        matrix = self.least_squares_matrix()
        return self.unwhitened if matrix is None else Preconditioned(self, matrix)

    @derived
    def unwhitened(self) -> "Standardized":
        return Standardized(self, self.operator)

    @derived
    def whitened(self) -> "Preconditioned | None":
        """Like `standardized`, for any operator that can be whitened. None for all else."""
        if isinstance(self.standardized, Preconditioned):
            return self.standardized
        can_whiten = self.is_least_squares and self.operator.can_whiten
        return Preconditioned(self, self.operator) if can_whiten else None

    @derived
    def balanced_forms(self) -> dict[tuple[bool, bool], "Standardized"]:
        """What `balanced` has made of it."""
        return {}


class Standardized:
    """A problem in units in which atoms have norm 1 and each signal has size about 1.

    The adaptive layer works here, so no scale of the data can overflow its squares. This base
    class does not precondition: it is the limit of large damping γ, and ignores γ. Any `shares`
    multiply the operator's `atom_norms`.
    """

    #: The share of `atoms` that is not hidden, and the atoms for each that is distinct and seen.
    seen: Tensor | float = 1.0
    repeats: Tensor | float = 1.0

    def __init__(self, problem: Problem, operator: Operator, shares: Tensor | None = None) -> None:
        # Not the problem itself, which holds this object: the cycle would delay freeing both.
        self.problem = problem if is_traced() else copy_with(problem)
        residual = problem.loss_gradient(problem.y.new_zeros(problem.y.shape)).detach()
        size = residual.abs().amax(tuple(range(-operator.signal_ndim, 0)))
        self.peak = size.reshape(problem.batch_shape + (1,) * operator.code_ndim)
        self.size = safe_divisor(self.peak)
        self.norms = operator.atom_norms if shares is None else operator.atom_norms * shares
        #: What a standardised code of 1 stands for, in each coefficient.
        self.units = self.size / self.norms
        self.atoms: Tensor | int = math.prod(operator.code_shape)
        self.rank: Tensor | int = min(math.prod(operator.code_shape), problem.signal_numel)

    @property
    def mean_power(self) -> Tensor | float:
        """mean(s²), of which a relative γ is a share."""
        return self.atoms / self.rank

    @derived
    def has_uneven_norms(self) -> bool:
        dims = self.problem.code_dims_in(self.norms)
        return bool(dims and (self.norms > UNEVEN_COLUMNS * self.norms.amin(dims, True)).any())

    def resized(self, size: Tensor) -> Self:
        """The same problem, with these units for its signals in place of their own peaks."""
        return copy_with(self, size=size, units=size / self.norms)

    def gradient(self, x: Tensor, gamma: Tensor, factor: Tensor | None = None) -> Tensor:
        """The gradient at standardised codes x, which curves by about `factor` along each atom."""
        return self.gradient_for(gamma, 1.0 if factor is None else factor)(x)

    def gradient_for(self, gamma: Tensor, factor: Tensor | float) -> Gradient:
        """`gradient` for many steps, with all that does not depend on x done now."""
        problem = self.problem
        # γ has no effect, but DDP wants a gradient for every parameter.
        scale = factor / (problem.curvature * self.size + 0 * gamma)
        if not (problem.is_least_squares and problem.operator.is_convolution):
            scale = scale / self.norms
            return lambda x: (
                problem.gradient(problem.zeros() if x is None else x * self.units) * scale
            )
        # Its filters and its signals are far smaller than its codes, so they take the scales.
        A = problem.operator.normalized
        return lambda x: A.adjoint(
            (-problem.y if x is None else A(x) * self.size - problem.y) * scale
        )

    def smoothness(self, gamma: Tensor) -> Tensor:
        """A Lipschitz constant of `gradient`."""
        return safe_divisor(self.problem.operator.normalized.squared_norm)

    @derived
    def overlap(self) -> Overlap:
        """That of the atoms, under the preconditioner if there is one."""
        if isinstance(matrix := self.problem.operator.as_matrix(), Matrix):
            return matrix.normalized.overlap
        return self.problem.operator.normalized.measured_overlap(self.problem.zeros())


class Preconditioned(Standardized):
    """Least squares whose gradient can be whitened: g = Wᴴ(Ax − y)."""

    def __init__(
        self, problem: Problem, matrix: Any, shares: Tensor | None = None, whitening: Any = None
    ) -> None:
        super().__init__(problem, matrix, shares)
        self.whitening = whitening or matrix.normalized.whitening
        self.atoms, self.rank = self.whitening.atoms, self.whitening.rank
        self.projected = self.whitening.project(problem.y / matrix.for_each_signal(self.size))

    def resized(self, size: Tensor) -> Self:
        projected = self.projected * self.problem.operator.for_each_signal(self.size / size)
        return copy_with(super().resized(size), projected=projected)

    def gradient(self, x: Tensor, gamma: Tensor, factor: Tensor | None = None) -> Tensor:
        g = self.whitening.gradient(x, self.projected, gamma)
        return g if factor is None else g * factor

    def gradient_for(self, gamma: Tensor, factor: Tensor | float) -> Gradient:
        pullback = self.whitening.pullback(gamma, factor)
        return lambda x: pullback(self.residual(x))

    def residual(self, x: Tensor | None) -> Tensor:
        """Ax − y, in the form that the whitening takes."""
        if x is None:
            return -self.projected
        prediction = self.whitening.predict(x)
        return torch.sub(prediction, self.projected, out=spare(prediction))

    def smoothness(self, gamma: Tensor) -> Tensor:
        return safe_divisor(self.whitening.norm(gamma))

    @property
    def overlap(self) -> Overlap:
        return self.whitening.overlap
