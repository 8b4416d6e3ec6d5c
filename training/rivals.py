"""What the learned controller is compared with: sparse Bayesian learning, and a residual CNN."""

import torch
from torch import Tensor, nn


def sparse_bayes(
    A: Tensor, y: Tensor, snr_db: float, steps: int = 50, coupling: float = 0.0, shape: float = 0.5
) -> Tensor:
    """The mean of x under a Gaussian prior, whose variances are fitted to each signal.

    Without `coupling`, it takes MacKay's updates, as in Tipping (2001). With it, neighbours round
    a circle share their precisions, whose Gamma prior has this `shape`, as in Fang, Shen, Li and
    Wang (2015).
    """
    power = y.abs().square().mean(-1, keepdim=True).clamp(min=1e-20)
    noise, y = 1 / (1 + 10 ** (snr_db / 10)), y / power.sqrt()
    variances = torch.full((len(y), A.shape[1]), len(A) / A.shape[1])
    both = torch.cat([A.expand(len(y), -1, -1), y[..., None]], 2)

    def coupled(values: Tensor) -> Tensor:
        return values + coupling * (values.roll(1, -1) + values.roll(-1, -1))

    for _ in range(steps):
        covariance = (A * variances[:, None]) @ A.mH
        covariance.diagonal(dim1=1, dim2=2).add_(noise)
        factor = torch.linalg.cholesky(covariance)
        atoms, signal = torch.linalg.solve_triangular(factor, both, upper=False).split(
            A.shape[1], 2
        )
        x = variances * (atoms.mH @ signal)[..., 0]
        determined = variances * torch.linalg.vecdot(atoms, atoms, dim=1).real
        if coupling:
            moments = x.abs().square() + variances * (1 - determined).relu()
            variances = 1 / coupled(shape / (coupled(moments) / 2 + 1e-7))
        else:
            variances = (x.abs().square() / determined).clamp(min=1e-10)
    return x * power.sqrt()


class ResidualCNN(nn.Module):
    """Turns ridge estimates at several dampings into a code. Like a layer, it scales with y."""

    def __init__(
        self,
        A: Tensor,
        width: int = 32,
        blocks: int = 6,
        nonnegative: bool = False,
        circular: bool = False,
    ) -> None:
        super().__init__()
        gram, self.nonnegative = A @ A.mH, nonnegative
        unit = gram.diagonal().mean() * torch.eye(len(A))
        ridges = [torch.linalg.solve(gram + share * unit, A).conj() for share in (1e-3, 3e-2, 1)]
        self.ridges = nn.Buffer(torch.stack(ridges, -1))

        def conv(inputs: int, outputs: int, dilation: int = 1) -> nn.Module:
            # As pictures of one row, with channels last, which is the quickest layout on a CPU.
            return nn.Conv2d(
                inputs,
                outputs,
                (1, 5),
                padding=(0, 2 * dilation),
                dilation=dilation,
                padding_mode="circular" if circular else "zeros",
            )

        self.first, self.last = conv(9 if A.is_complex() else 3, width), conv(width, 1)
        self.blocks = nn.ModuleList(
            nn.Sequential(conv(width, width, 2 ** (k % 3)), nn.ReLU(True), conv(width, width))
            for k in range(blocks)
        )

    def forward(self, y: Tensor) -> Tensor:
        size = y.abs().square().mean(-1, keepdim=True).sqrt().clamp(min=1e-20)
        seen = torch.tensordot(y / size, self.ridges, 1)
        if seen.is_complex():
            seen = torch.cat([seen.real, seen.imag, seen.abs()], -1)
        z = self.first(seen[:, None].movedim(-1, 1))
        for block in self.blocks:
            z = z + block(z)
        x = self.last(z)[:, 0, 0] * size
        return x.relu() if self.nonnegative and not self.training else x
