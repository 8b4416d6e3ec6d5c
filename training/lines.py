"""Finds 1 to 10 spectral lines in 50 samples. Usage: python lines.py [DeepFreq's test folder]"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch

from torch_iista.lightning import Simulated, UnrolledModule, fit

GRID = torch.arange(200) / 200 - 0.5  # in cycles a sample
A = torch.exp(2j * torch.pi * torch.outer(torch.arange(50) - 24.5, GRID)) / 50**0.5


def simulate(count: int, rng: np.random.Generator, snr: tuple[int, int] = (0, 40)) -> tuple:
    f = np.tile(rng.random(count), (10, 1))
    for k in range(1, 10):  # draw line k until it is 1/50 from all before it, round the circle
        while (near := (abs((f[:k] - f[k] + 0.5) % 1 - 0.5) < 1 / 50).any(0)).any():
            f[k, near] = f[k - 1, near] + (d := rng.normal(0, 0.05, near.sum())) + np.sign(d) / 50
    f = np.where(np.arange(10) < rng.integers(1, 11, (count, 1)), f.T % 1 - 0.5, -10)  # -10: none
    waves = np.exp(2j * np.pi * (np.arange(50)[:, None, None] * f + rng.random(f.shape)))
    y = (waves * (abs(rng.normal(size=f.shape)) + 0.1)).sum(2, where=f > -1)
    noise = rng.normal(size=(50, count, 2)) @ [1, 1j] / 10 ** (rng.uniform(*snr, count) / 20)
    return (y / np.mean(abs(y) ** 2, 0) ** 0.5 + noise / 2**0.5).T, f


def loss(estimate: torch.Tensor, target: torch.Tensor) -> torch.Tensor:  # target: frequencies
    bumps = torch.exp(-0.5 * (200 * (target[..., None] - GRID)) ** 2).sum(1)  # one for each line
    return (torch.tanh(torch.avg_pool1d(estimate.abs(), 3, 1, 1) / 2) - bumps).square().mean().log()


def missed(estimate: torch.Tensor, target: torch.Tensor) -> torch.Tensor:  # in per cent
    heights, cells = ((x := estimate.abs()) * (x > x.roll(1, 1)) * (x >= x.roll(-1, 1))).topk(10)
    peaks = GRID[cells].where((target > -1) & (heights > 0), torch.nan)  # one for each true line
    found = (abs((target[..., None] - peaks[:, None] + 0.5) % 1 - 0.5) <= 1 / 100).any(2)
    return 100 * ((~found & (target > -1)).sum(1) / (target > -1).sum(1)).mean()


def periodogram(y: torch.Tensor) -> torch.Tensor:
    return (y.to(A) @ A.conj()).abs() ** 2


def music(y: torch.Tensor, count: int | torch.Tensor) -> torch.Tensor:  # count: of the lines
    parts = A[:25].mH @ torch.linalg.svd(y.to(A).unfold(1, 25, 1).mT).U  # the last are noise's
    return 1 / (parts * (torch.arange(25) >= torch.as_tensor(count).view(-1, 1, 1))).norm(dim=2)


if __name__ == "__main__":
    model = UnrolledModule(["self_tuning"], 20, loss=loss, metrics={"miss": missed}, monitor="miss")
    net = fit(model, Simulated(A, simulate, batch_size=32), steps=300)["self_tuning"]
    for snr in (0, 10, 20, 30):
        read = [np.load(f"{at}/{name}.npy") for at in sys.argv[1:] for name in (f"{snr}.0dB", "f")]
        y, f = read or simulate(2000, np.random.default_rng(20), (snr, snr))
        y, f = torch.tensor([1, 1j] @ y if read else y), torch.tensor(f)  # files: real, imaginary
        spectra = {"net": net(y), "periodogram": periodogram(y), "MUSIC": music(y, (f > -1).sum(1))}
        print(f"missed at {snr} dB:", *(f"{k} {missed(x, f):.1f}%" for k, x in spectra.items()))
    plt.axes(xlabel="frequency", ylabel="size").vlines(f[0, f[0] > -1], 0, 1e3, "0.8", label="true")
    plt.semilogy(GRID, torch.stack([*spectra.values()], 2)[0].abs().detach(), label=[*spectra])
    plt.legend(title=f"SNR {snr} dB").figure.savefig("lines.png")  # type: ignore[union-attr]
