"""Other sparse coders, each as a family of settings that trade accuracy for time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import skglm
import spams
import torch
from sklearn.linear_model import orthogonal_mp_gram
from torch import Tensor

Coder = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Family:
    name: str
    settings: dict[str, Coder]
    #: How many signals to time: a peer that takes them one by one needs fewer.
    count: int


def _columns(rows: Tensor) -> np.ndarray:
    return np.asfortranarray(rows.numpy().T)


def _spams(method: Callable, atoms: np.ndarray, y: Tensor, **options: float) -> Tensor:
    codes = method(_columns(y), atoms, numThreads=torch.get_num_threads(), **options)
    return torch.from_numpy(codes.toarray().T)


def _sklearn_omp(A: np.ndarray, gram: np.ndarray, y: Tensor, tol: float) -> Tensor:
    energy = y.square().sum(1).numpy()
    codes = orthogonal_mp_gram(gram, A.T @ _columns(y), tol=tol, norms_squared=energy)
    return torch.from_numpy(codes.T)


def _skglm(model: skglm.Lasso, A: np.ndarray, y: Tensor) -> Tensor:
    return torch.from_numpy(np.stack([model.fit(A, row).coef_.copy() for row in y.numpy()]))


def families(A: Tensor, noise_energy: float, batch: int) -> list[Family]:
    """The peers' settings, around the noise's mean energy in a signal if there is noise."""
    atoms = np.asfortranarray(A.numpy())
    if noise_energy:
        residuals = [noise_energy * share for share in (0.6, 0.7, 0.8, 0.9, 1.0, 1.2, 2, 10)]
        penalties = [0.001, 0.002, 0.004, 0.008, 0.03]
    else:
        residuals = [1e-8, 1e-6, 1e-5, 1e-4, 2e-4, 3e-4, 5e-4, 1e-3, 1e-2]
        penalties = [3e-5, 1e-4, 1.5e-4, 2e-4, 1e-3, 1e-2]
    omp = partial(_spams, spams.omp, atoms)
    lasso = partial(_spams, spams.lasso, atoms, mode=2)
    gram_omp = partial(_sklearn_omp, atoms, atoms.T @ atoms)
    # A cap on the atoms shrinks SPAMS' buffers, and stops signals that would chase the noise.
    capped = {f"eps={e:.2g}, L={L}": partial(omp, eps=e, L=L) for e in residuals for L in (70, 90)}
    descent = {
        f"{kind.__name__} λ={lam:g}": partial(
            _skglm, kind(lam / len(A), tol=lam / len(A) / 10, fit_intercept=False, **more), atoms
        )
        for kind, more, values in (
            (skglm.Lasso, {}, penalties),
            (skglm.MCPRegression, {"gamma": 3.0 * len(A)}, (0.003, 0.01, 0.02)),
        )
        for lam in values
    }
    return [
        Family("SPAMS omp", capped, batch),
        Family(
            "SPAMS lasso", {f"λ={p:g}": partial(lasso, lambda1=p) for p in penalties}, batch // 4
        ),
        Family(
            "scikit-learn OMP", {f"tol={e:.2g}": partial(gram_omp, tol=e) for e in residuals}, 64
        ),
        Family("skglm", descent, 16),
    ]
