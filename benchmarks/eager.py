"""The rules in eager PyTorch as an expert would write them for one matrix: the baselines.

They are quicker than the library's plain path: nothing is checked, all that depends on A or the
gains is made beforehand, and inference works in place.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torch_iista import UnrolledNet
from torch_iista.layers.analytic import HIGHEST_SNR
from torch_iista.layers.rules.self_tuning import MEMORY, RESTING_LOG_SNR, STEEPEST, STILLNESS

GAINS = ("k_i", "alpha", "tau", "mu", "rho", "nu")


def _spectrum(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    basis, singular, _ = torch.linalg.svd(A.double(), full_matrices=False)
    return basis.to(A), (basis.T @ A.double()).to(A), singular.square().to(A)


def _weights(powers: Tensor, gamma: Tensor, n: int) -> Tensor:
    inverse = 1 / (powers + gamma)
    return inverse * n / (inverse * powers).sum(-1, keepdim=True)


def _whitener(A: Tensor, gamma: Tensor) -> Tensor:
    """W, scaled so that ‖WᵀA‖ = 1."""
    basis, rows, powers = _spectrum(A)
    weights = 1 / (powers + gamma)
    return basis @ (weights[:, None] * rows) / (weights * powers).max()


class EagerNetwork:
    """An adaptive network for inference, for an A with unit-norm columns."""

    def __init__(self, A: Tensor, net: UnrolledNet) -> None:
        gains, (basis, rows, powers) = net.gains(), _spectrum(A)
        self.gains = torch.stack([gains[name] for name in GAINS], 1).tolist()
        weights = _weights(powers, gains["gamma"][:, None], A.shape[1])
        self.shared = len(gains["gamma"].unique()) == 1
        self.W = [basis @ (each[:, None] * rows) for each in weights[: 1 if self.shared else None]]
        self.A, self.G = A, A.T @ self.W[0]

    def __call__(self, y: Tensor) -> Tensor:
        m, n = self.A.shape
        x = previous = y.new_zeros(len(y), n)
        u, b = torch.ones_like(x), y @ self.W[0]
        for depth, (k_i, alpha, tau, mu, rho, nu) in enumerate(self.gains):
            if depth == 0:
                g = -b
            elif self.shared:
                g = torch.addmm(b, x, self.G, beta=-1)
            else:
                g = torch.addmm(y, x, self.A.T, beta=-1) @ self.W[depth]
            level = g.norm(dim=1, keepdim=True).clamp_(min=1e-30).mul_(tau * rho / n**0.5)  # τσ
            if nu:
                growth = u.sum(1, keepdim=True).mul_(-nu / m).add_(1 + nu * n / m)  # 1 + νℓ
                z = torch.lerp(previous, x, growth + mu).addcmul_(g, growth, value=-tau)
                size = z.abs().addcmul_(u, level * growth, value=-1).relu_()
            else:
                z = torch.lerp(previous, x, 1 + mu).sub_(g, alpha=tau)
                size = z.abs().addcmul_(u, level, value=-1).relu_()
            previous, x = x, size.copysign(z)
            u.mul_(1 - alpha).add_(alpha).addcdiv_(size, level, value=-k_i * tau).relu_()
        return x


class EagerTrainable(nn.Module):
    """The same network for training, with all its gains in two tensors."""

    def __init__(self, A: Tensor, net: UnrolledNet) -> None:
        super().__init__()
        gains = net.gains()
        self.basis, self.rows, self.powers = _spectrum(A)
        self.gains = nn.Parameter(torch.stack([gains[name] for name in GAINS], 1))
        self.gamma = nn.Parameter(gains["gamma"][0].clone())

    def forward(self, y: Tensor) -> Tensor:
        m, n = self.rows.shape
        weights, y = _weights(self.powers, self.gamma, n), y @ self.basis
        x = previous = y.new_zeros(len(y), n)
        u = torch.ones_like(x)
        for k_i, alpha, tau, mu, rho, nu in self.gains:
            g = (torch.addmm(y, x, self.rows.T, beta=-1) * weights) @ self.rows
            sigma = g.norm(dim=1, keepdim=True).clamp(min=1e-30) * (rho / n**0.5)
            boost = (n - u.sum(1, keepdim=True)) * (nu / m)
            step = tau * (1 + boost)
            z = x - step * g + (mu + boost) * (x - previous)
            size = (z.abs() - (step * sigma) * u).relu()
            previous, x = x, size * z.sign()
            u = (alpha + (1 - alpha) * u - (k_i / sigma) * size).relu()
        return x


class EagerIntegral(nn.Module):
    """A two-sided, whitened I-ISTA network, for an A with unit-norm columns and a fixed γ."""

    def __init__(self, A: Tensor, net: UnrolledNet) -> None:
        super().__init__()
        gains = net.gains()
        self.W = _whitener(A, gains["gamma"][0])
        self.G = A.T @ self.W
        self.gains = nn.Parameter(torch.stack([gains[name] for name in GAINS[:3]], 1))
        self.lambda0 = nn.Parameter(net.steps[0].lambda0.factor.detach().clone())

    def forward(self, y: Tensor) -> Tensor:
        b = y @ self.W
        x, v = torch.zeros_like(b), torch.zeros_like(b)
        lam = self.lambda0 * b.abs().amax(1, keepdim=True)
        is_trained = torch.is_grad_enabled()
        for depth, (k_i, alpha, tau) in enumerate(
            self.gains if is_trained else self.gains.tolist()
        ):
            g = torch.addmm(b, x, self.G, beta=-1) if depth else -b
            if is_trained:
                z = x - tau * (g + v)
                x, v = (z.abs() - tau * lam).relu() * z.sign(), (1 - alpha) * v + k_i * g
            else:
                x.sub_(g, alpha=tau).sub_(v, alpha=tau).sub_(x.clamp(-tau * lam, tau * lam))
                v.mul_(1 - alpha).add_(g, alpha=k_i)
            lam = (1 - alpha) * lam
        return x


class EagerSelfTuning(nn.Module):
    """A self-tuning network, for an A with unit-norm columns and a fixed γ."""

    def __init__(self, A: Tensor, net: UnrolledNet) -> None:
        super().__init__()
        gains = net.gains()
        self.W = _whitener(A, gains["gamma"][0])
        self.G = A.T @ self.W
        self.code_scale = self.G.diag().mean().item() ** 2 / len(A)
        names = ("k_i", "alpha", "tau", "rho", "rise", "kappa")
        self.gains = nn.Parameter(torch.stack([gains[name] for name in names], 1))
        self.lambda0 = nn.Parameter(net.steps[0].lambda0.factor.detach().clone())
        self.numbers = self.gains.tolist()

    def forward(self, y: Tensor) -> Tensor:
        return self.differentiable(y) if torch.is_grad_enabled() else self.in_place(y)

    def level(self, g: Tensor, x: Tensor, length: Tensor, rho: Any, rise: Any) -> Tensor:
        noise = g.norm(dim=1, keepdim=True).square() / g.shape[1] + 1e-21
        code = x.norm(dim=1, keepdim=True).square() * self.code_scale
        log_snr = ((noise + code) / noise.add(code, alpha=1 / HIGHEST_SNR)).log()
        still = noise / noise.add(length, alpha=STILLNESS * self.code_scale)
        log_snr = log_snr.lerp(log_snr.clamp(min=RESTING_LOG_SNR), still)
        return rho * torch.addcmul(noise, noise, rise * log_snr).sqrt()

    @staticmethod
    def guard(moved: Tensor, turned: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
        along = torch.linalg.vecdot(moved, turned)[:, None]
        length = moved.norm(dim=1, keepdim=True).square() + 1e-21
        return (along / length).clamp(max=1).maximum(MEMORY * earlier), length

    def in_place(self, y: Tensor) -> Tensor:
        b, ((k_i, _, tau, *_), *later) = y @ self.W, self.numbers
        first = self.lambda0 * b.abs().amax(1, keepdim=True)
        x, g, v = (b - b.clamp(-first, first)).mul_(tau), -b, -k_i * b
        lam, previous, curvature = first.expand_as(b).clone(), torch.zeros_like(b), 0 * first
        for k_i, alpha, tau, rho, rise, kappa in later:
            last, g = g, torch.addmm(b, x, self.G, beta=-1)
            curvature, length = self.guard(previous.sub_(x), last.sub_(g), curvature)
            step = (STEEPEST / curvature).clamp_(max=tau)
            floor = torch.abs(x, out=last)
            torch.sub(self.level(g, x, length, rho, rise), floor, alpha=kappa, out=floor)
            lam.lerp_(floor.relu_(), alpha)
            z = torch.addcdiv(torch.add(g, v, out=previous), x, step, value=-1, out=previous)
            size = torch.abs(z, out=last).sub_(lam).relu_()
            previous, x = x, torch.copysign(size, z, out=z).mul_(-step)
            v.mul_(1 - alpha).add_(g, alpha=k_i)
        return x

    def differentiable(self, y: Tensor) -> Tensor:
        b, ((k_i, _, tau, *_), *later) = y @ self.W, self.gains
        lam = self.lambda0 * b.abs().amax(1, keepdim=True)
        x, g, v = tau * (b.abs() - lam).relu() * b.sign(), -b, -k_i * b
        previous, curvature = torch.zeros_like(b), torch.zeros_like(lam)
        for k_i, alpha, tau, rho, rise, kappa in later:
            last, g = g, torch.addmm(b, x, self.G, beta=-1)
            curvature, length = self.guard(x - previous, g - last, curvature)
            step = tau / (curvature * (tau / STEEPEST)).clamp(min=1)
            lam = lam.lerp((self.level(g, x, length, rho, rise) - kappa * x.abs()).relu(), alpha)
            z = torch.addcmul(x, g + v, step, value=-1)
            previous, x = x, torch.addcmul(z.abs(), lam, step, value=-1).relu() * z.sign()
            v = torch.addcmul((1 - alpha) * v, g, k_i)
        return x


def eager_paper_solver(A: Tensor, y: Tensor, tau: float, k_i: float, alpha: float) -> Tensor:
    """The paper's I-ISTA to ‖Δx‖ < 1e-10. Finished signals leave the batch every tenth step."""
    G, b = A.T @ A, y @ A
    x, rows = torch.zeros_like(b), torch.arange(len(y))
    lam, result = (b.abs().amax(1, keepdim=True) / 2).expand_as(b).clone(), torch.empty_like(b)
    while len(rows):
        for _ in range(10):
            g = torch.addmm(b, x, G, beta=-1)
            z = x.sub(g, alpha=tau)
            previous, x = x, z.abs().sub_(lam.relu(), alpha=tau).relu_().copysign_(z)
            lam.mul_(1 - alpha).add_(g, alpha=k_i)
        if (done := (x - previous).norm(dim=1) < 1e-10).any():
            result[rows[done]] = x[done]
            rows, x, lam, b = rows[~done], x[~done], lam[~done], b[~done]
    return result
