"""LISTA with coupled weights, from Chen, Liu, Wang and Yin (2018)."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from torch_iista.layers.gains import GainValue, Names
from torch_iista.layers.lista_family import LISTAFamilyLayer
from torch_iista.operators import Operator
from torch_iista.problems import Problem
from torch_iista.prox import Prox

#: A unit of `raw_W` moves an entry of W by this share of the entries' size. A matrix needs far
#: smaller steps than a gain does, and this lets one Adam learning rate serve both.
W_UNIT = 0.004


class LISTACPLayer(LISTAFamilyLayer):
    """A step with a learned matrix W at each depth.

        x⁺ = S_θ(x + γ·W(y − Ax))

    W is learned as an offset from its start. γ is redundant, but lets Adam rescale W at once.
    Only `UnrolledNet` knows W's size, so the layer does not run before a network has copied it.

    Args:
        gamma: the step. None is 1.8/‖WA‖.
        theta: the threshold. None is 0.6·γ, which suits codes whose entries are about 1 in size.
        learn: the gains to learn: names, True for all, or False, which freezes the matrices too.
        decay: in an `UnrolledNet`, a learned θ starts this factor lower at each depth.
        analytic: whether W starts as `ALISTALayer`'s, which is damped, with shorter first steps, if
            A is badly conditioned. Otherwise it starts as Aᴴ, which makes the untrained layer an
            ISTA step.
        support_selection: whether the largest entries that pass the threshold are left unshrunk.
        percent: the share of the entries, in percent, that each step adds to that selection.
        max_percent: the most that is selected. The defaults suit codes that are 10% dense.
        smoothing: a selected entry jumps to 0 at θ, and the exact gradient is blind to the jump, so
            training drifts. 0.1 differentiates it as a sigmoid of width 0.1·θ. x is unchanged.
        nonnegative: whether to keep x ≥ 0.
        prox: another kind of sparsity, such as `GroupSparsity`.
        may_damp: whether a network damps W for a badly conditioned A. False suits exact data.

    Shapes: `state.x` and `state.lam` = θ/γ are (..., n) for y of shape (..., m).

    >>> from torch_iista import UnrolledNet
    >>> net = UnrolledNet(torch.eye(2), LISTACPLayer(1.0, 1.0), depth=1)
    >>> net(torch.tensor([3.0, 0.5])).detach()
    tensor([2., 0.])
    """

    options: ClassVar[tuple[str, ...]] = (
        "analytic",
        "decay",
        "support_selection",
        "percent",
        "max_percent",
        "smoothing",
    )
    raw_W: nn.Parameter | None

    def __init__(
        self,
        gamma: GainValue | None = None,
        theta: GainValue | None = None,
        learn: Names = True,
        *,
        decay: float = 0.76,
        analytic: bool = True,
        support_selection: bool = False,
        percent: float = 1.2,
        max_percent: float = 13.0,
        smoothing: float = 0.0,
        nonnegative: bool = False,
        prox: Prox | None = None,
        may_damp: bool = True,
    ) -> None:
        selection = support_selection, percent, max_percent, smoothing
        super().__init__(learn, nonnegative, prox, decay, *selection, gamma=gamma, theta=theta)
        self.analytic, self.may_damp = analytic, may_damp
        self.register_parameter("raw_W", None)

    def prepare(self, operator: Operator, position: int) -> None:
        if (matrix := operator.as_matrix()) is None:
            raise TypeError(f"{type(self).__name__} needs a matrix, not {type(operator).__name__}")
        super().prepare(operator, position)
        zeros = matrix.A.new_zeros(matrix.A.mT.shape[-2:])
        self.raw_W = nn.Parameter(zeros, requires_grad=bool(self.learned))

    def weights(self, problem: Problem) -> Tensor:
        start, name = self.back_projection(problem), type(self).__name__
        if self.raw_W is None:
            raise ValueError(f"{name} has no weights yet: use it as UnrolledNet(A, {name}())")
        if self.raw_W.shape != start.W.shape[-2:]:
            raise ValueError(
                f"this {name} was sized for A of shape {tuple(self.raw_W.mT.shape)}, "
                f"not {tuple(start.A.shape)}"
            )
        return torch.addcmul(start.W, self.raw_W, W_UNIT * start.entry_size)
