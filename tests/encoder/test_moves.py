"""The fused search against the plain one, and both against brute force."""

import warnings
from itertools import combinations

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_iista import sparse_encode
from torch_iista.encoder import exhaustive
from torch_iista.encoder.batch import Atoms, SearchBatch
from torch_iista.encoder.moves import search
from torch_iista.support.loading import kernel_module

CODES = ["real", "nonnegative", "complex"]


def draw(seed, codes, m, n, count=4):
    """Atoms that each resemble the one before, and signals of norm 1."""
    generator = torch.Generator().manual_seed(seed)
    dtype = torch.complex128 if codes == "complex" else torch.float64
    A = torch.randn(m, n, generator=generator, dtype=dtype)
    y = torch.randn(count, m, generator=generator, dtype=dtype)
    A = A + A.roll(1, 1) + A.roll(2, 1) * (n > 3)
    return A / A.norm(dim=0), y / y.norm(dim=1, keepdim=True)


def batch_of(A, y, codes, fused):
    atoms = Atoms(A.mT)
    kernels = kernel_module("launch", "torch_iista.encoder.kernels") if fused else None
    owners = torch.arange(len(y)) * (A.ndim > 2)
    return SearchBatch(atoms, atoms, owners, y, codes == "nonnegative", 1e-26, 1e-13, 500, kernels)


def misfit(A, y, support, nonnegative=False):
    atoms = A[:, list(support)]
    c = np.linalg.lstsq(atoms, y)[0]
    return np.inf if nonnegative and (c < 0).any() else np.linalg.norm(y - atoms @ c) ** 2


@pytest.mark.parametrize("codes", CODES)
@given(
    seed=st.integers(0, 10**6),
    m=st.integers(8, 40),
    n=st.integers(3, 80),
    penalty=st.sampled_from([1e-26, 0.01, 0.05]),
    begin=st.sampled_from(["empty", "omp", "start"]),
    is_shared=st.booleans(),
)
def test_the_kernel_makes_the_plain_versions_moves(codes, seed, m, n, penalty, begin, is_shared):
    A, y = draw(seed, codes, m, n)
    if not is_shared:
        A = torch.stack([draw(seed + row, codes, m, n)[0] for row in range(4)])
    limit, penalty = torch.tensor([0, 1, 4, 6]), torch.full((4,), penalty, dtype=torch.float64)
    start = torch.arange(n).expand(4, n) % (1 + n // 6) == 0 if begin == "start" else None
    favour = torch.linspace(0.5, 1, n).double()[None] if begin == "omp" else None
    fused, plain = [
        search(batch_of(A, y, codes, each), limit, penalty, start, favour) for each in (True, False)
    ]
    assert_close(fused, plain, atol=1e-9, rtol=1e-9)


@pytest.mark.parametrize("codes", ["real", "complex"])
@pytest.mark.parametrize("fused", [True, False])
def test_no_single_move_improves_on_the_result(codes, fused):
    A, y = draw(0, codes, 12, 20)
    limit, penalty = torch.full((4,), 5), torch.tensor([1e-26, 0.01, 0.03, 0.1]).double()
    found = search(batch_of(A, y, codes, fused), limit, penalty)
    for x, signal, price, left in zip(found.x, y.numpy(), penalty, found.misfit, strict=True):
        support = set(x.nonzero().flatten().tolist())
        assert misfit(A.numpy(), signal, support) == pytest.approx(left.item())
        others = [support - {i} | {j} for i in support for j in range(20)]
        others += [support ^ {j} for j in range(20) if len(support ^ {j}) <= 5]
        costs = [misfit(A.numpy(), signal, other) + price * len(other) for other in others]
        assert min(costs) > left + price * len(support) - 1e-9


@pytest.mark.parametrize("codes", CODES)
@pytest.mark.parametrize(("told", "backend"), [("nonzeros", "auto"), ("noise", "torch")])
@pytest.mark.filterwarnings("ignore::torch_iista.ConvergenceWarning")
def test_tiny_problems_reach_the_best_of_all_supports(codes, told, backend):
    A, y = [each.numpy() for each in draw(1, codes, 7, 8, count=12)]
    most, noise = (3, None) if told == "nonzeros" else (None, 0.12)
    price, nonnegative = 2 * np.log(8) * (noise or 0) ** 2, codes == "nonnegative"
    x = sparse_encode(A, y, nonzeros=most, noise=noise, nonnegative=nonnegative, backend=backend)
    supports = [each for k in range((most or 6) + 1) for each in combinations(range(8), k)]
    best = [min(misfit(A, row, s, nonnegative) + price * len(s) for s in supports) for row in y]
    reached = np.linalg.norm(x @ A.T - y, axis=1) ** 2 + price * np.count_nonzero(x, axis=1)
    np.testing.assert_allclose(reached, best, rtol=1e-9)


@pytest.mark.parametrize("codes", CODES)
def test_without_trying_all_supports_the_search_still_finds_nearly_all(codes, monkeypatch):
    A, y = draw(2, codes, 10, 16, count=50)
    told = {"nonzeros": 3, "nonnegative": codes == "nonnegative", "details": True}
    with warnings.catch_warnings(action="ignore"):
        best = sparse_encode(A, y, **told).residual
        monkeypatch.setattr(exhaustive, "_SHARED", 0)
        reached = sparse_encode(A, y, **told).residual
    assert (reached >= best - 1e-12).all()
    assert (reached <= best + 1e-12).sum() >= 45  # of 50 signals of pure noise
