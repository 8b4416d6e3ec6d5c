"""LISTA, from Gregor and LeCun (2010)."""

import math

from torch import Tensor, nn

from torch_iista.layers.base import Layer
from torch_iista.layers.gains import GainValue, Names
from torch_iista.layers.lista_cp import LISTACPLayer
from torch_iista.operators import Operator
from torch_iista.operators.whitening import apply
from torch_iista.problems import Problem
from torch_iista.prox import Prox

#: As `W_UNIT`, for `raw_Q`, in shares of 1/√n.
Q_UNIT = 0.003


class LISTALayer(LISTACPLayer):
    """A step with one learned W for the whole network, and a learned Q at each depth.

        x⁺ = S_θ(γ·Wy + Qx)

    Q is any n × n matrix. It is learned as an offset from I − γ·WA, so that a change in W or γ
    does not have to wait for Q to follow. Only `UnrolledNet` can size the two matrices.

    Args:
        gamma, theta, learn, analytic, nonnegative, prox: as for `LISTACPLayer`.

    Shapes: `state.x` and `state.lam` = θ/γ are (..., n) for y of shape (..., m).

    >>> import torch
    >>> from torch_iista import UnrolledNet
    >>> net = UnrolledNet(torch.eye(2), LISTALayer(theta=1.0), depth=1)
    >>> net(torch.tensor([3.0, 0.5])).detach()
    tensor([2., 0.])
    """

    options = ("analytic",)

    def __init__(
        self,
        gamma: GainValue | None = None,
        theta: GainValue | None = None,
        learn: Names = True,
        *,
        analytic: bool = True,
        nonnegative: bool = False,
        prox: Prox | None = None,
    ) -> None:
        super().__init__(gamma, theta, learn, analytic=analytic, nonnegative=nonnegative, prox=prox)

    def prepare(self, operator: Operator, position: int) -> None:
        super().prepare(operator, position)
        assert self.raw_W is not None
        zeros = self.raw_W.new_zeros(operator.code_shape * 2)
        self.raw_Q = nn.Parameter(zeros, requires_grad=bool(self.learned))

    def share(self, other: Layer, names: tuple[str, ...]) -> None:
        super().share(other, names)
        self.register_parameter("raw_W", other.get_parameter("raw_W"))

    def advance(self, problem: Problem, x: Tensor, gamma: Tensor) -> Tensor:
        coupled = super().advance(problem, x, gamma)
        return coupled.add(apply(self.raw_Q.to(x.dtype), x), alpha=Q_UNIT / math.sqrt(x.shape[-1]))
