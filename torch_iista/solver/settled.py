"""What the gradient of a converged code needs to know: its support, and if it fits exactly."""

from torch import Tensor

from torch_iista.problems import Problem
from torch_iista.prox import Prox
from torch_iista.support.stopping import Stopping, default_rtol
from torch_iista.support.tensors import norm, safe_divisor

#: A gradient step within this many tolerances of 0 counts as an exact fit. The paper's layer stops
#: at 100.
_EXACT_FIT = 150.0


class SettledCodes:
    """Codes x, as accurate as `stopping` asks. Every result keeps the codes' dimensions."""

    def __init__(self, problem: Problem, prox: Prox, x: Tensor, stopping: Stopping) -> None:
        self.problem, self.prox, self.x, self.dims = problem, prox, x, problem.code_dims
        self.size = norm(x, self.dims)
        relative = stopping.rtol + stopping.tol / safe_divisor(self.size)
        self.accuracy = relative.clamp(default_rtol(x.dtype), 1e-3)
        self.negligible = self.accuracy.sqrt() * x.abs().amax(self.dims, keepdim=True)
        self.support = prox.magnitude(x) > self.negligible

    def is_exact(self, step: Tensor) -> Tensor:
        """Whether the gradient step ∇f(x)/β moves x no further, even with no threshold."""
        unhindered = self.prox.shrink(self.x - step, self.size.new_zeros(()))
        return norm(unhindered - self.x, self.dims) <= _EXACT_FIT * self.accuracy * self.size

    def is_spread(self, support: Tensor) -> Tensor:
        """Whether the support is larger than y can determine, or much of x lies outside it."""
        is_large = support.sum(self.dims, keepdim=True) > self.problem.signal_numel
        return is_large | (norm(self.x * ~support, self.dims) > 2 * self.negligible)
