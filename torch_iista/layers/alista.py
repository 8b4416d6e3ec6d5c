"""ALISTA, from Liu, Chen, Wang and Yin (2019)."""

from torch_iista.layers.gains import GainValue, Names
from torch_iista.layers.lista_family import LISTAFamilyLayer
from torch_iista.prox import Prox


class ALISTALayer(LISTAFamilyLayer):
    """A step whose matrix is computed from A, so that only two numbers are learned.

        x⁺ = S_θ(x + γ·W(y − Ax))        W = Aᴴ(AAᴴ)⁻¹, each row scaled so that diag(WA) = 1

    With support selection, an entry that is over the threshold and among the largest
    min(k·percent, max_percent)% at step k is not shrunk. It needs least squares with a matrix.

    That W drowns the codes if atoms are similar or differ much in size. So an `UnrolledNet` checks
    the A that it is built with. If W would pass over 8 times the noise of a matched filter, or its
    rows need very uneven scales, W is c·Aᴴ(AAᴴ + δI)⁻¹ instead. δ is 1% of the mean of A's squared
    singular values, and diag(WA) has a mean of 1. If γ is learned, and γ and θ are relative, as by
    default, γ then starts at 0.3/k of its value at step k. Stored weights keep the W that they
    were trained with, and a layer outside a network is not damped.

    Args:
        gamma: the step. None is 1.8/‖WA‖.
        theta: the threshold. None is 0.6·γ, which suits codes whose entries are about 1 in size.
        learn: the gains to learn: names, True for all or False for none.
        decay: in an `UnrolledNet`, a learned θ starts this factor lower at each depth.
        support_selection: whether the largest entries that pass the threshold are left unshrunk.
        percent: the share of the entries, in percent, that each step adds to that selection.
        max_percent: the most that is selected. The defaults suit codes that are 10% dense.
        smoothing: a selected entry jumps to 0 at θ, and the exact gradient is blind to the jump, so
            training drifts. 0.1 differentiates it as a sigmoid of width 0.1·θ. x is unchanged.
        nonnegative: whether to keep x ≥ 0.
        prox: another kind of sparsity, such as `GroupSparsity`.
        may_damp: whether a network damps W for a badly conditioned A. False suits exact data.

    Shapes: `state.x` and `state.lam` = θ/γ are (..., n) for y of shape (..., m).

    >>> import torch
    >>> from torch_iista import LeastSquares
    >>> problem = LeastSquares(torch.eye(4), torch.tensor([5.0, 3.0, 0.5, 0.0]))
    >>> ALISTALayer(1.0, 1.0, learn=False, percent=25, max_percent=25)(problem).x
    tensor([5., 2., 0., 0.])
    """

    options = ("decay", "support_selection", "percent", "max_percent", "smoothing")

    def __init__(
        self,
        gamma: GainValue | None = None,
        theta: GainValue | None = None,
        learn: Names = True,
        *,
        decay: float = 0.76,
        support_selection: bool = True,
        percent: float = 1.2,
        max_percent: float = 13.0,
        smoothing: float = 0.0,
        nonnegative: bool = False,
        prox: Prox | None = None,
        may_damp: bool = True,
    ) -> None:
        selection = support_selection, percent, max_percent, smoothing
        super().__init__(learn, nonnegative, prox, decay, *selection, gamma=gamma, theta=theta)
        self.may_damp = may_damp
