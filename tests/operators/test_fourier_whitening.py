"""The whitened loss of a convolution, against the dense matrix that it stands for."""

import math

import pytest
import torch
from torch.testing import assert_close

from torch_iista import Convolution, IISTALayer, LeastSquares, UnrolledNet
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.problems.whitened import Whitened

BLUR = torch.exp(-(torch.arange(-5.0, 6).double() ** 2) / 4)
CASES = {
    "blur": lambda: (BLUR[None, None], 1, (60,)),
    "stride and channels": lambda: (torch.randn(8, 2, 4, 3).double(), (2, 1), (9, 7)),
    "fewer filters than phases": lambda: (torch.randn(1, 1, 7).double(), 3, (40,)),
    "complex": lambda: (torch.randn(2, 1, 5, dtype=torch.cdouble), 1, (30,)),
    "volume": lambda: (torch.rand(2, 1, 2, 3, 2).double(), 1, (4, 5, 3)),
    "shorter than its filter": lambda: (torch.rand(2, 1, 9).double(), 2, (5,)),
}


def hessians(filters, stride, size, gamma):
    """Those of the whitened and of the plain loss, for unit-norm filters."""
    A = Convolution(filters, stride).normalized
    shape = A.bind(y := filters.new_zeros(filters.shape[1], *size)).code_shape
    n = math.prod(shape)
    problem, codes = LeastSquares(A, y.expand(n, *y.shape)), torch.eye(n).view(n, *shape).to(y)
    whitened = Whitened(problem, torch.tensor(gamma).double())
    return whitened.gradient(codes).view(n, n), problem.gradient(codes).reshape(n, n)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("gamma", [0.003, 0.2])
def test_it_is_symmetric_has_the_same_exact_fits_and_curves_by_about_1(case, gamma):
    G, plain = hessians(*CASES[case](), gamma)
    assert_close(G, G.mH)
    curvatures = torch.linalg.eigvalsh(G)
    assert curvatures[0] > -1e-12
    assert 0.5 < curvatures[-1] < 1.1  # the default step is 1.8, and diverges from 2
    assert torch.linalg.matrix_rank(G, 1e-13) == torch.linalg.matrix_rank(plain, 1e-13)


@pytest.mark.parametrize(("filters", "stride"), [((1, 1, 5), 1), ((6, 2, 5), 2), ((4, 1, 6), 3)])
def test_away_from_the_border_it_is_the_whitening_of_the_matrix(filters, stride):
    G, plain = hessians(torch.randn(filters).double(), stride, (90,), 0.5)
    exact = torch.linalg.solve(plain + 0.5 * torch.eye(len(G)), plain)
    middle = 45 // stride
    assert_close(
        G[middle] / G[middle, middle], exact[middle] / exact[middle, middle], atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("form", [{}, {"two_sided": True}])
@torch.no_grad()
def test_it_speeds_up_the_other_forms_on_a_wide_mask(form):
    A = Convolution(torch.bernoulli(torch.full((1, 1, 9, 9), 0.4)))
    x = torch.bernoulli(torch.full((3, 1, 20, 20), 0.02))
    plain, whitened = (
        nmse_db(UnrolledNet(A, IISTALayer(whiten=whiten, **form), 80)(A(x)), x)
        for whiten in (False, True)
    )
    assert whitened < plain - 10


def test_filters_get_exact_derivatives_where_eigenvalues_repeat():
    filters = (torch.eye(2)[:, None].double().repeat(2, 1, 1)).requires_grad_()
    y, x = torch.randn(1, 8).double(), torch.randn(4, 4).double()

    def gradient(filters):
        standard = LeastSquares(Convolution(filters, 2), y).whitened
        return standard.gradient(x, torch.tensor(0.3).double())

    assert torch.autograd.gradcheck(gradient, filters, fast_mode=True)
    assert torch.autograd.gradgradcheck(gradient, filters + torch.rand(4, 1, 2), fast_mode=True)


def test_one_network_takes_any_size_and_an_empty_batch():
    net = UnrolledNet(Convolution(torch.randn(4, 1, 4, 4), 2), IISTALayer(self_tuning=True), 3)
    first = net(y := torch.randn(2, 1, 9, 12))
    assert net(torch.randn(0, 1, 5, 5)).shape == (0, 4, 3, 3)
    assert torch.equal(net(y), first)
    assert_close(net(y[1]), first[1])
