"""How many non-zero entries each method recovers. Draws a figure of docs/encoding_rivals.md."""

import warnings
from collections.abc import Callable

import numpy as np
import torch
from pages import IMAGES
from scipy.optimize import linprog
from sklearn.linear_model import orthogonal_mp
from torch import Tensor

from torch_iista import ConvergenceWarning, sparse_encode
from torch_iista.evaluation.style import panels
from torch_iista.lightning.data.sampling import gaussian_matrix

N, TRIALS = 200, 20
ROWS = range(20, 200, 20)
Coder = Callable[[Tensor, Tensor], Tensor]


def lasso(A: Tensor, y: Tensor) -> Tensor:
    """Its limit as λ → 0, which is the best λ without noise, as an exact linear program."""
    parts = [linprog(np.ones(2 * N), A_eq=torch.cat([A, -A], 1), b_eq=row).x for row in y]
    positive, negative = torch.tensor(np.stack(parts)).chunk(2, 1)
    return positive - negative


def omp(A: Tensor, y: Tensor) -> Tensor:
    """Run until the fit is exact, so that it can outlive early wrong picks."""
    return torch.tensor(orthogonal_mp(A.numpy(), y.T.numpy(), tol=1e-12).T)


def recovers_half(coder: Coder, m: int, k: int, signs_only: bool) -> bool:
    random = np.random.default_rng([m, k])
    A = gaussian_matrix(random, m, N).double()
    values = torch.tensor(random.standard_normal((TRIALS, N)))
    x = (values.sign() if signs_only else values) * torch.tensor(
        random.random((TRIALS, N)).argsort() < k
    )
    errors = (coder(A, x @ A.T) - x).norm(dim=1) / x.norm(dim=1)
    return bool((errors < 1e-3).sum() >= TRIALS / 2)


def largest_share(coder: Coder, m: int, signs_only: bool) -> float:
    """The largest k/m at which half of the signals come back, by bisection."""
    good, bad = 0, m
    while bad - good > 1 + m // 60:
        k = (good + bad) // 2
        good, bad = (k, bad) if recovers_half(coder, m, k, signs_only) else (good, k)
    return good / m


def main() -> None:
    warnings.simplefilter("ignore", ConvergenceWarning)  # half of the trials are meant to fail
    warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended prematurely")
    coders: dict[str, Callable] = {"sparse_encode": sparse_encode, "Lasso": lasso, "OMP": omp}
    figure, both = panels(columns=2, size=(8.5, 3.6))
    for axes, title in zip(both, ("Gaussian entries", "Entries of ±1"), strict=True):
        for name, coder in coders.items():
            shares = [largest_share(coder, m, "±" in title) for m in ROWS]
            axes.plot([m / N for m in ROWS], shares, marker=".", label=name)
        axes.set(title=title, xlabel="m / n", ylabel="k / m at 50% recovery", ylim=(0, 0.85))
    both[0].legend(frameon=False)
    figure.savefig(IMAGES / "study_phase.png")


if __name__ == "__main__":
    main()
