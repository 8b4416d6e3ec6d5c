"""LISTA, from Gregor and LeCun (2010)."""

import math

from torch import Tensor, nn

from torch_iista.layers.base import Gains, Layer
from torch_iista.layers.gains import NON_NEGATIVE, Gain, GainValue, Names
from torch_iista.layers.lista_cp import LISTACPLayer
from torch_iista.layers.lista_family import LISTAFamilyLayer
from torch_iista.operators import Operator
from torch_iista.problems import Problem
from torch_iista.prox import Prox
from torch_iista.support.tensors import matvec

#: A unit of `raw_Q` moves an entry of Q by this share of 1/√n, so one learning rate serves all.
Q_UNIT = 0.001


class LISTALayer(LISTACPLayer):
    """A step with one learned W for the whole network, and a learned Q at each depth.

        x⁺ = S_θ(γ·Wy + Qx)

    Q is any n × n matrix. It is learned as an offset from (1 + boost)·I − γ·WA, so that Q follows a
    change in W or γ at once, and its diagonal, which offsets the threshold's bias, moves as one.
    Only `UnrolledNet` can size the two matrices.

    Args:
        gamma: the step. None is 1.8/‖WA‖.
        theta: the threshold. None is 0.6·γ, which suits codes whose entries are about 1 in size.
        boost: a multiple of x that is added before the threshold. If it is learned, its start
            decays with depth as θ's does.
        learn: the gains to learn: names, True for all, or False, which freezes the matrices too.
        decay: in an `UnrolledNet`, a learned θ starts this factor lower at each depth.
        analytic: whether W starts as `ALISTALayer`'s, which is damped, with shorter first steps, if
            A is badly conditioned. Otherwise it starts as Aᴴ, which makes the untrained layer an
            ISTA step.
        nonnegative: whether to keep x ≥ 0.
        prox: another kind of sparsity, such as `GroupSparsity`.
        may_damp: whether a network damps W for a badly conditioned A. False suits exact data.

    Shapes: `state.x` and `state.lam` = θ/γ are (..., n) for y of shape (..., m).

    >>> import torch
    >>> from torch_iista import UnrolledNet
    >>> net = UnrolledNet(torch.eye(2), LISTALayer(1.0, 1.0), depth=1)
    >>> net(torch.tensor([3.0, 0.5])).detach()
    tensor([2., 0.])
    """

    boost = Gain(NON_NEGATIVE)
    options = ("analytic", "decay")
    decaying = ("theta", "boost")

    def __init__(
        self,
        gamma: GainValue | None = None,
        theta: GainValue | None = None,
        boost: GainValue = 0.2,
        learn: Names = True,
        *,
        decay: float = 0.76,
        analytic: bool = True,
        nonnegative: bool = False,
        prox: Prox | None = None,
        may_damp: bool = True,
    ) -> None:
        LISTAFamilyLayer.__init__(
            self, learn, nonnegative, prox, decay, gamma=gamma, theta=theta, boost=boost
        )
        self.analytic, self.may_damp = analytic, may_damp
        self.register_parameter("raw_W", None)

    def prepare(self, operator: Operator, position: int) -> None:
        super().prepare(operator, position)
        assert self.raw_W is not None
        zeros = self.raw_W.new_zeros(operator.code_shape * 2)
        self.raw_Q = nn.Parameter(zeros, requires_grad=bool(self.learned))

    def share(self, other: Layer, names: tuple[str, ...]) -> None:
        super().share(other, names)
        self.register_parameter("raw_W", other.get_parameter("raw_W"))

    def advance(self, problem: Problem, x: Tensor, gains: Gains) -> Tensor:
        coupled = super().advance(problem, x, gains).addcmul(gains["boost"], x)
        return coupled.add(matvec(self.raw_Q.to(x.dtype), x), alpha=Q_UNIT / math.sqrt(x.shape[-1]))
