"""AD-FISTA: AD-ISTA with FISTA's extrapolation."""

from torch_iista.layers.ad_ista import ADISTALayer
from torch_iista.layers.fista import FISTALayer
from torch_iista.layers.gains import GainValue, Names
from torch_iista.prox import Prox


class ADFISTALayer(ADISTALayer, FISTALayer):  # type: ignore[misc]
    """An AD-ISTA step from the extrapolated point v of `FISTALayer`.

        x⁺ = S_{τλ/(ε + |v|)}(v − τ·∇f(v))
        v⁺ = x⁺ + (t − 1)/t⁺ · (x⁺ − x)

    Args:
        lam: λ. The default suits codes whose entries are about 1 in size.
        epsilon: ε, the size below which a coefficient bears the full threshold τλ/ε.
        tau: the step, in (0, 2/β). None is 1/β, where β = ‖A‖² for least squares.
        learn: the gains to learn: names, True for all or False for none.
        momentum: a constant in [0, 1) to use in place of (t − 1)/t⁺.
        nonnegative: whether to keep x ≥ 0.
        prox: another kind of sparsity, such as `GroupSparsity`.

    Shapes: `state.x` and `state.lam` are (..., n) for y of shape (..., m).

    >>> import torch
    >>> from torch_iista import LeastSquares, solve
    >>> solve(LeastSquares(torch.eye(2), torch.tensor([3.0, 0.2])), ADFISTALayer()).x
    tensor([2.9990, 0.0000])
    """

    def __init__(
        self,
        lam: GainValue = 3e-3,
        epsilon: GainValue = 1e-2,
        tau: GainValue | None = None,
        learn: Names = True,
        *,
        momentum: float | None = None,
        nonnegative: bool = False,
        prox: Prox | None = None,
    ) -> None:
        if momentum is not None and not 0 <= momentum < 1:
            raise ValueError(f"momentum must lie in [0, 1), but is {momentum}")
        super().__init__(lam, epsilon, tau, learn, nonnegative=nonnegative, prox=prox)
        self.momentum = momentum
