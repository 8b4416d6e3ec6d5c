"""What `sparse_encode` may be told, what it may be given, and what it says in return."""

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import LassoLars

from torch_iista import ConvergenceWarning, Convolution, sparse_encode
from torch_iista.encoder import Outcome, stages


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data(rng):
    A, x = rng.integers(-4, 5, (24, 40)), np.zeros((6, 40), int)
    for row in x:
        row[rng.choice(40, 3, replace=False)] = 3, -2, 1
    return A.astype(float), x, (x @ A.T).astype(float)


def test_a_count_for_each_signal_from_none_to_more_than_the_rank(rng, data):
    A, y = data[0], rng.standard_normal((2, 2, 24))
    with pytest.warns(ConvergenceWarning, match="1 of 4 signals"):
        found = sparse_encode(A, y, nonzeros=[[[0], [1]], [[7], [99]]], details=True)
    assert np.count_nonzero(found.x, axis=2).tolist() == [[0, 1], [7, 24]]
    assert found.reason.ravel().tolist() == [Outcome.NONZEROS] * 3 + [Outcome.UNEXPLAINED]
    np.testing.assert_allclose(found.residual, np.linalg.norm(found.x @ A.T - y, axis=2), atol=1e-9)


def test_on_orthogonal_atoms_the_noise_is_a_hard_threshold_and_lam_a_soft_one(rng):
    y, level = rng.standard_normal((10, 10)), np.linspace(0, 1, 10)[:, None]
    hard = y * (abs(y) > level * np.sqrt(2 * np.log(10)))
    np.testing.assert_allclose(sparse_encode(np.eye(10), y, noise=level), hard)
    both = sparse_encode(np.eye(10), y, noise=level, nonzeros=2)
    np.testing.assert_allclose(both, hard * (abs(y) >= np.sort(abs(y))[:, -2:-1]))
    soft = np.sign(y) * np.maximum(abs(y) - level, 0)
    np.testing.assert_allclose(sparse_encode(np.eye(10), y, lam=level), soft)


@pytest.mark.parametrize("route", ["auto", "torch", "large"])
@pytest.mark.parametrize("codes", ["real", "nonnegative", "complex"])
def test_the_lasso_meets_its_optimality_conditions(rng, route, codes, monkeypatch):
    if route == "large":
        monkeypatch.setattr(stages, "_OWN_ATOMS", 0)
    phases = np.exp(1j * rng.random((16, 1))) ** np.arange(40) if codes == "complex" else 1
    A = rng.standard_normal((16, 40)).cumsum(1) * rng.uniform(0.1, 3, 40) * phases
    A[:, 5], A[:, 6] = A[:, 20], 0
    y, seen = rng.standard_normal((4, 16)), rng.random((4, 16)) < 0.9
    lam, nonnegative = np.array([[0.01], [0.3], [3], [1e4]]), codes == "nonnegative"
    backend = "torch" if route == "torch" else "auto"
    x = sparse_encode(A, y, lam=lam, mask=seen, nonnegative=nonnegative, backend=backend)
    r = ((y - x @ A.T) * seen) @ A.conj()
    assert ((r if nonnegative else abs(r)) <= lam + 1e-7).all()
    np.testing.assert_allclose(r[x != 0], (lam * np.sign(x))[x != 0], atol=1e-7)
    assert x[0].any()
    assert not x[3].any()
    assert not (nonnegative and x.min() < 0)
    assert route == "large" or not (x[:, 5] * x[:, 20]).any()


def test_lam_is_scikit_learns_alpha_times_m(rng, data):
    A, y = data[0], rng.standard_normal(24)
    peer = LassoLars(alpha=2 / 24, fit_intercept=False).fit(A, y).coef_
    np.testing.assert_allclose(sparse_encode(A, y, lam=2), peer, atol=1e-10)


@pytest.mark.parametrize("shape", [(30, 8), (8, 30)])
def test_no_lam_is_least_squares(rng, shape):
    A = rng.standard_normal(shape) * rng.uniform(0.1, 10, shape[1])
    y = rng.standard_normal((3, shape[0]))
    np.testing.assert_allclose(sparse_encode(A, y, lam=0), np.linalg.lstsq(A, y.T)[0].T, atol=1e-9)


@pytest.mark.parametrize("shape", [(24,), (6, 24)])
def test_a_mask_is_the_same_as_leaving_the_rows_out(rng, data, shape):
    A, _, y = data
    y, seen = y + 0.05 * rng.standard_normal(y.shape), rng.random(shape) < 0.75
    each = np.broadcast_to(seen, y.shape)
    alone = [sparse_encode(A[kept], row[kept]) for row, kept in zip(y, each, strict=True)]
    np.testing.assert_allclose(sparse_encode(A, np.where(seen, y, np.inf), mask=seen), alone)
    np.testing.assert_allclose(sparse_encode(A, np.ma.array(y + 9 * ~each, mask=~each)), alone)


@pytest.mark.parametrize("gaps", [[30], [30, 28]])
def test_atoms_hidden_in_a_gap_get_no_huge_coefficients(rng, gaps):
    t = np.arange(80)
    A, seen = np.exp(-((t[:, None] - t) ** 2) / 4), abs(t - np.array(gaps)[:, None]) > 12
    y = A[:, 60] + 0.001 * rng.standard_normal(seen.shape)
    y[:, [15, 17]] += 0.01  # outliers at the gap's edge, which a hidden atom's tail would fit
    assert abs(sparse_encode(A, y, mask=seen, nonzeros=3)).max() < 100


def test_a_list_of_masked_rows(data):
    A, x, y = data
    rows = [np.ma.array(row + 99 * np.eye(24)[0], mask=np.eye(24)[0]) for row in y]
    np.testing.assert_allclose(sparse_encode(A, rows), x, atol=1e-9)


def test_a_signal_with_nothing_measured(data):
    A, x, y = data
    seen = np.broadcast_to(np.arange(6)[:, None] != 2, y.shape)
    with pytest.warns(ConvergenceWarning, match="1 of 6 signals have nothing measured"):
        found = sparse_encode(A, np.where(seen, y, np.nan), mask=seen, details=True)
    np.testing.assert_allclose(found.x, x * seen[:, :1], atol=1e-12)
    assert found.reason.tolist() == [Outcome.EXACT] * 2 + [Outcome.UNMEASURED] + [Outcome.EXACT] * 3


class Table:
    """As pandas and xarray offer their values."""

    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values


@pytest.mark.parametrize(
    "form", [np.ndarray.tolist, Table, scipy.sparse.csr_array, np.ma.array, np.int16]
)
def test_what_people_pass(data, form):
    A, x, y = data
    found = sparse_encode(form(A), form(y))
    assert type(found) is np.ndarray
    np.testing.assert_allclose(found, x, atol=1e-5)
    np.testing.assert_array_equal(found != 0, x != 0)


@pytest.mark.parametrize("told", [{}, {"nonzeros": 2}, {"noise": 0.1}, {"lam": 0.1}])
def test_no_signals_and_signals_of_zeros(data, told):
    found = sparse_encode(data[0], np.zeros((0, 24)), mask=np.ones(24), details=True, **told)
    assert (found.x.shape, found.noise.shape) == ((0, 40), (0,))
    for y in (torch.zeros(24, requires_grad=True), torch.zeros(0, 24, requires_grad=True)):
        x = sparse_encode(data[0], y, **told)
        assert not x.any()
        assert not torch.autograd.grad(x.sum(), y)[0].any()


def test_the_details_show_the_noise(rng):
    A, x = rng.standard_normal((60, 80)), np.eye(80)[:4] + np.eye(80)[4:8]
    level = np.array([0.001, 0.01, 0.1, 0])
    found = sparse_encode(A, x @ A.T + level[:, None] * rng.standard_normal((4, 60)), details=True)
    np.testing.assert_allclose(found.noise, level, rtol=0.25, atol=1e-12)
    assert found.reason.tolist() == [Outcome.NOISE] * 3 + [Outcome.EXACT]


@pytest.mark.parametrize("told", [{}, {"noise": 1e-3}])
@pytest.mark.parametrize("shape", [(30, 60), (60, 10)])
def test_a_signal_that_no_sparse_code_explains(rng, told, shape):
    with pytest.warns(ConvergenceWarning, match="3 of 3 signals .* too dense or too noisy"):
        sparse_encode(rng.standard_normal(shape), rng.standard_normal((3, shape[0])), **told)


def test_a_start_is_tried(rng):
    A, x = rng.standard_normal((24, 200)), np.repeat([1.0, 0.0], [11, 189])
    assert abs(sparse_encode(A, A @ x, nonzeros=11) - x).max() > 0.5
    np.testing.assert_allclose(sparse_encode(A, A @ x, nonzeros=11, start=x), x, atol=1e-9)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", ["nonzeros", "lam"])
def test_gradients_in_a_y_and_lam(dtype, name):
    A, y = torch.randn(8, 12, dtype=dtype), torch.randn(2, 8, dtype=dtype)
    lam, seen = torch.tensor([[1.0], [2.0]]).double(), torch.arange(16).view(2, 8) % 7 > 0

    def encode(A, y, lam):
        return sparse_encode(A, y, mask=seen, **{name: lam if name == "lam" else 2})

    inputs = [each.requires_grad_() for each in (A, y, lam)]
    assert torch.autograd.gradcheck(encode, inputs, fast_mode=True, eps=1e-5, atol=1e-4)


def test_gradients_reach_a_convolutions_filters():
    filters, y = torch.randn(2, 1, 3).double().requires_grad_(), torch.randn(1, 9).double()
    assert torch.autograd.gradcheck(
        lambda filters: sparse_encode(Convolution(filters), y, nonzeros=2), filters, fast_mode=True
    )


def test_one_of_many_exact_fits_has_no_gradient():
    y = torch.randn(4, requires_grad=True)
    with pytest.raises(RuntimeError, match="one of many"):
        sparse_encode(torch.randn(4, 9), y, lam=0).sum().backward()


@pytest.mark.parametrize(
    ("told", "message"),
    [
        ({"nonzeros": -1}, "nonzeros must be finite and at least 0"),
        ({"nonzeros": 2.5}, "nonzeros must be a whole number"),
        ({"noise": -0.1}, "noise must be finite and at least 0"),
        ({"noise": np.inf}, "noise must be finite"),
        ({"lam": [[1]] * 5 + [[np.nan]]}, "lam must be finite"),
        ({"lam": np.ones(6)}, r"lam must be one number, or have shape \(6, 1\)"),
        ({"lam": np.ones((6, 40))}, "lam must be one number"),
        ({"lam": 1, "noise": 1}, "lam .* noise"),
        ({"lam": 0, "nonzeros": 0}, "lam .* nonzeros"),
        ({"mask": np.ones((24, 6), bool)}, r"mask must have y's shape \(6, 24\)"),
        ({"mask": np.ones((6, 1), bool)}, "mask must have y's shape"),
        ({"mask": np.arange(24)}, "mask must hold only True and False"),
        ({"start": np.ones(40)}, r"start must have shape \(6, 40\)"),
        ({"max_iter": 0}, "max_iter"),
        ({"backend": "gpu"}, "backend"),
    ],
)
def test_bad_arguments_are_named(data, told, message):
    with pytest.raises(ValueError, match=message):
        sparse_encode(data[0], data[2], **told)


def test_bad_data_is_named(data):
    A, _, y = data
    with pytest.raises(OverflowError, match="rescale"):
        sparse_encode(np.float32(A * 1e-30), np.float32(y * 1e30))
    y[1, 3] = np.nan
    with pytest.raises(ValueError, match=r"y must be finite, but has NaN at index \(1, 3\)"):
        sparse_encode(A, y, mask=np.arange(24) != 2)
