"""Other sparsity, noise and matrices than in training. Rewrites part of docs/results.md."""

from functools import partial

import numpy as np
import torch
from pages import IMAGES, decibels, publish
from recipes import score, trained, unseen
from untrained import matrices

from torch_iista.evaluation.style import panels
from torch_iista.lightning import Synthetic, UnrolledModule, fit
from torch_iista.lightning.data.base import Batch
from torch_iista.lightning.data.sampling import add_noise

DENSITIES, SNRS = np.linspace(0.02, 0.24, 12), range(0, 90, 10)


def main() -> None:
    data = trained("noiseless")[1]
    nets = {f"adaptive, {name}": trained(name)[0] for name in ("noiseless", "snr40", "robust")}
    plain = Synthetic(batch_size=32)
    nets["the paper's layer, learned"] = fit(UnrolledModule(["iista"]), plain, 400)["iista"]

    figure, (left, right) = panels(columns=2, size=(9.5, 3.6))
    for name, coder in nets.items():
        errors = [score(coder, unseen(data, None, density, 250)) for density in DENSITIES]
        left.plot(DENSITIES, errors, marker=".", label=name)
        right.plot(SNRS, [score(coder, unseen(data, snr, count=250)) for snr in SNRS], marker=".")
    left.set(title="No noise", xlabel="density of the test signals", ylabel="NMSE, dB")
    right.set(title="Density 0.1", xlabel="SNR of the test signals, dB")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(IMAGES / "study_mismatch.png")

    random, x, rows = np.random.default_rng(1), unseen(data, 40).target, []
    others = {"the training matrix": data.A} | matrices(random)
    for name in (
        "the training matrix",
        "Gaussian",
        "±1",
        "partial DCT",
        "all positive",
        "condition 50",
    ):
        A = torch.nn.functional.normalize(others[name], dim=0)
        batch = Batch(add_noise(random, x @ A.T, 40), x)
        moved = [partial(net, dictionary=A) for net in nets.values()]
        rows.append([name, *[decibels(score(coder, batch)) for coder in moved]])
    publish("results.md", "matrices", ["SNR 40", *nets], rows)


if __name__ == "__main__":
    main()
