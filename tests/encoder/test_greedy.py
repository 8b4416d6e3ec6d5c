"""`thorough=False`, against a greedy pass that fits every candidate afresh."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_iista import Outcome, sparse_encode
from torch_iista.encoder import stages
from torch_iista.sklearn import DictionaryLearning, SparseCoder

pytestmark = pytest.mark.filterwarnings("ignore::torch_iista.ConvergenceWarning")


def draw(seed, m=16, n=24, count=4):
    """Atoms that each resemble the one before, and signals."""
    random = np.random.default_rng(seed)
    A = random.standard_normal((m, n), np.float32)
    return A + np.roll(A, 1, 1), random.standard_normal((count, m), np.float32)


def forward_selection(A, y, most, price=0.0):
    def misfit(support):
        return np.linalg.norm(y - A[:, support] @ np.linalg.lstsq(A[:, support], y)[0]) ** 2

    support, x = [], np.zeros(A.shape[1], A.dtype)
    while len(support) < most:
        larger = min(([*support, j] for j in range(len(x)) if j not in support), key=misfit)
        if misfit(support) - misfit(larger) <= price:
            break
        support = larger
    x[support] = np.linalg.lstsq(A[:, support], y)[0]
    return x


@pytest.mark.parametrize("form", ["plain", "complex", "masks", "large"])
def test_it_is_forward_selection(form, monkeypatch):
    (A, y), counts = draw(0), [0, 1, 3, 5]
    A = A + 1j * draw(1)[0] if form == "complex" else A
    seen = ~np.eye(4, 16, dtype=bool) | (form != "masks")
    if form == "large":
        monkeypatch.setattr(stages, "_SHARED_ATOMS", 0)
    backend = "torch" if form == "large" else "auto"  # which spares compiling for float64
    found = sparse_encode(A, y, nonzeros=np.c_[counts], mask=seen, thorough=False, backend=backend)
    for x, signal, kept, most in zip(found, y, seen, counts, strict=True):
        np.testing.assert_allclose(x, forward_selection(A[kept], signal[kept], most), atol=1e-4)


def test_it_stops_at_the_noise():
    A, y = draw(2)
    expected = [forward_selection(A, each, 16, 2 * np.log(24) * 0.4**2) for each in y]
    np.testing.assert_allclose(sparse_encode(A, y, noise=0.4, thorough=False), expected, atol=1e-4)


@given(st.integers(0, 10**6), st.integers(12, 30), st.integers(3, 90), st.booleans())
def test_the_kernel_gives_the_plain_versions_codes(seed, m, n, nonnegative):
    A, y = draw(seed, m, n)
    told = {"nonzeros": 7, "nonnegative": nonnegative, "thorough": False}
    fused, plain = (sparse_encode(A + 1, y + 2, backend=b, **told) for b in ("fused", "torch"))
    np.testing.assert_allclose(fused, plain, atol=1e-3)
    assert not (nonnegative and fused.min() < 0)


def test_an_exact_code_keeps_no_atom_that_was_chosen_by_mistake():
    A = np.eye(8, 4, dtype=np.float32)
    A[:3, 3] = 1, 1, 0.1
    found = sparse_encode(A, A[:, 0] + A[:, 1], nonzeros=4, thorough=False, details=True)
    np.testing.assert_allclose(found.x[:2], 1, atol=1e-6)
    assert (np.count_nonzero(found.x), found.reason) == (2, Outcome.EXACT)


def test_single_precision_survives_atoms_that_are_nearly_dependent():
    A = np.exp(-np.outer(np.linspace(0, 1, 50), np.logspace(-1, 2, 120))).astype(np.float32)
    y = draw(3, m=50, count=100)[1].cumsum(1)
    few, many = (sparse_encode(A, y, nonzeros=k, thorough=False) @ A.T - y for k in (2, 12))
    assert (np.linalg.norm(many, axis=1) <= 1.05 * np.linalg.norm(few, axis=1)).all()


def test_a_start_is_tried():
    A, x = draw(4, 12, 60)[0], np.repeat(np.float32([1, 0]), [6, 54])
    assert abs(sparse_encode(A, A @ x, nonzeros=6, thorough=False) - x).max() > 0.5
    found = sparse_encode(A, A @ x, nonzeros=6, start=x != 0, thorough=False, backend="torch")
    np.testing.assert_allclose(found, x, atol=1e-5)


def test_scikit_learn():
    A, y = draw(5)
    found = SparseCoder(A.T, transform_n_nonzero_coefs=6, thorough=False).fit_transform(y)
    np.testing.assert_allclose(found, [forward_selection(A, each, 6) for each in y], atol=1e-4)
    learner = DictionaryLearning(24, transform_n_nonzero_coefs=6, max_iter=1, thorough=False)
    found, A = learner.fit(draw(6, count=40)[1]).transform(y), learner.components_.T
    np.testing.assert_allclose(found, [forward_selection(A, each, 6) for each in y], atol=1e-4)


@pytest.mark.parametrize("told", [{}, {"lam": 0.1}])
def test_it_must_be_told_when_to_stop(told):
    with pytest.raises(ValueError, match=r"thorough=False .* needs nonzeros or noise"):
        sparse_encode(*draw(0), thorough=False, **told)
