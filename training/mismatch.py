"""Testing on other sparsity, noise and matrices than training. Rewrites part of docs/study.md."""

import warnings
from functools import partial

import numpy as np
import torch
from pages import IMAGES, decibels, publish
from recipes import score, trained, unseen
from untrained import matrices

from torch_iista import ConvergenceWarning, sparse_encode
from torch_iista.evaluation.style import panels
from torch_iista.lightning import UnrolledModule, fit
from torch_iista.lightning.data.base import Batch
from torch_iista.lightning.data.sampling import add_noise

DENSITIES, SNRS = np.linspace(0.02, 0.24, 12), range(0, 90, 10)


def main() -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)  # some signals here are beyond recovery
    data = trained("noiseless")[1]
    nets = {f"adaptive, {name}": trained(name)[0] for name in ("noiseless", "snr40", "robust")}
    nets["the paper's layer, learned"] = fit(UnrolledModule(["iista"]), data, 400)["iista"]
    coders = nets | {"sparse_encode": partial(sparse_encode, data.A)}

    figure, (left, right) = panels(columns=2, size=(9.5, 3.6))
    for name, coder in coders.items():
        errors = [score(coder, unseen(data, None, density, 500)) for density in DENSITIES]
        left.plot(DENSITIES, errors, marker=".", label=name)
        right.plot(SNRS, [score(coder, unseen(data, snr, count=500)) for snr in SNRS], marker=".")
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
        moved = [*[partial(net, dictionary=A) for net in nets.values()], partial(sparse_encode, A)]
        rows.append([name, *[decibels(score(coder, batch)) for coder in moved]])
    publish("study.md", "matrices", ["SNR 40", *coders], rows)


if __name__ == "__main__":
    main()
