"""The paper's problems, its algorithms and the counts that it reports."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_iista.evaluation.paper.operators import MatrixStack
from torch_iista.layers import (
    ADFISTALayer,
    ADISTALayer,
    FISTALayer,
    GradientDescentLayer,
    IISTALayer,
    ISTALayer,
    Layer,
)
from torch_iista.problems import LeastSquares

SIZES = (210, 150)
N, SPARSITY = 200, 10
TOLERANCE, MAX_ITER = 1e-10, 50_000
CHUNK = 10
#: Inferred, like the momentum and λ(0) below: the paper's counts do not arise with exact zeros.
SUPPORT_THRESHOLD = 1e-2

#: Table 1: mean iterations to converge and to settle on the support, for each m.
PUBLISHED: dict[str, dict[int, tuple[float, float | None]]] = {
    "GRAD": {210: (47183.57, 8002.83), 150: (2687.42, None)},
    "ISTA": {210: (486.36, 382.36), 150: (1761.47, 1617.16)},
    "FISTA": {210: (322.40, 255.76), 150: (1172.71, 1079.11)},
    "AD-ISTA": {210: (123.80, 23.70), 150: (172.80, 45.07)},
    "AD-FISTA": {210: (80.01, 16.70), 150: (113.17, 31.09)},
    "I-ISTA": {210: (426.33, 8.23), 150: (1107.80, 25.40)},
}


def algorithms(m: int) -> dict[str, Layer]:
    """The paper's six, then its two fast ones with Beck and Teboulle's momentum (BT)."""
    return {
        "GRAD": GradientDescentLayer(learn=False),
        "ISTA": ISTALayer(lam=1e-3, learn=False),
        "FISTA": FISTALayer(lam=1e-3, momentum=1 / 3, learn=False),
        "AD-ISTA": ADISTALayer(lam=3e-3, epsilon=1e-2, learn=False),
        "AD-FISTA": ADFISTALayer(lam=3e-3, epsilon=1e-2, momentum=1 / 3, learn=False),
        "I-ISTA": IISTALayer(k_i=1e-3, alpha=0.05 if m > N else 0.02, lambda0=1.0, learn=False),
        "FISTA (BT)": FISTALayer(lam=1e-3, learn=False),
        "AD-FISTA (BT)": ADFISTALayer(lam=3e-3, epsilon=1e-2, learn=False),
    }


@dataclass(frozen=True)
class Instances:
    """Noiseless problems, each with its own matrix: A is (B, m, n) and the true x is (B, n)."""

    A: Tensor
    x: Tensor

    @cached_property
    def problem(self) -> LeastSquares:
        matrices = MatrixStack(self.A)
        return LeastSquares(matrices, matrices(self.x))

    @cached_property
    def chunks(self) -> list["Instances"]:
        """Groups whose matrices stay in the processor's cache from one iteration to the next."""
        return list(map(Instances, self.A.split(CHUNK), self.x.split(CHUNK)))

    @classmethod
    def draw(cls, m: int, count: int, generator: torch.Generator) -> "Instances":
        A = torch.randn(count, m, N, generator=generator, dtype=torch.float64) / m**0.5
        order, size, sign = torch.rand(3, count, N, generator=generator, dtype=torch.float64)
        x = torch.where(order.argsort(-1) < SPARSITY, (1 + size).copysign(sign - 0.5), 0.0)
        return cls(A, x)
