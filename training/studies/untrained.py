"""`sparse_encode` on many problems. Rewrites its tables in docs/encoding_rivals.md."""

import warnings

import numpy as np
import scipy.fft
import torch
from pages import decibels, publish
from torch import Tensor

from torch_iista import ConvergenceWarning, sparse_encode
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.lightning.data.sampling import add_noise, gaussian_matrix, sparse_codes

M, N, COUNT = 250, 500, 1000
#: The density and the SNR of each column.
COLUMNS = [(0.01, None), (0.05, None), (0.1, None), (0.16, None), (0.1, 40), (0.1, 20)]


def matrices(random: np.random.Generator) -> dict[str, Tensor]:
    gaussian, dct = gaussian_matrix(random, M, N), scipy.fft.dct(np.eye(N), norm="ortho", axis=0)
    return {
        "Gaussian": gaussian,
        "tall, 600 x 500": gaussian_matrix(random, 600, N),
        "±1": gaussian.sign(),
        "partial DCT": torch.tensor(dct[random.permutation(N)[:M]]).float(),
        "all positive": torch.tensor(random.random((M, N))).float(),
        "column norms 0.1 to 10": gaussian * torch.logspace(-1, 1, N),
        "condition 50": gaussian_matrix(random, M, N, condition=50),
    }


def row(random: np.random.Generator, A: Tensor, signs_only: bool = False) -> list[str]:
    cells, norms = [], A.norm(dim=0)
    for density, snr_db in COLUMNS:
        x = sparse_codes(random, COUNT, N, density)
        x = x.sign() if signs_only else x
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            found = sparse_encode(A, add_noise(random, x @ A.T, snr_db))
        # Noise hides a weak atom from any method, so errors count as they show in y.
        cells.append(decibels(nmse_db(found * norms, x * norms)) + ("†" if caught else ""))
    return cells


def main() -> None:
    random = np.random.default_rng(0)
    cases = matrices(random)
    rows = [[name, *row(random, A)] for name, A in cases.items()]
    rows.append(["Gaussian, signals of ±1", *row(random, cases["Gaussian"], signs_only=True)])
    names = [f"{density}, SNR {snr}" if snr else f"density {density}" for density, snr in COLUMNS]
    publish("encoding_rivals.md", "untrained", ["matrix", *names], rows)


if __name__ == "__main__":
    main()
