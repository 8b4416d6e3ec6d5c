from itertools import combinations

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_iista import (
    AdaptiveIISTALayer,
    AtMost,
    Convolution,
    GroupSparsity,
    IISTALayer,
    LeastSquares,
    UnrolledNet,
    solve,
)
from torch_iista.prox import NonNegative, SoftThreshold

UNEVEN = (7, 0, 7, 2, 7, 0)


def group_penalty(labels):
    masks = [torch.tensor(labels) == label for label in set(labels)]
    return lambda x: sum(mask.sum().double().sqrt() * x[..., mask].norm(dim=-1) for mask in masks)


@pytest.mark.parametrize(
    ("prox", "penalty", "dtype"),
    [
        (SoftThreshold(), lambda x: x.abs().sum(-1), torch.float64),
        (SoftThreshold(), lambda x: x.abs().sum(-1), torch.complex128),
        (NonNegative(), lambda x: x.where(x >= 0, torch.inf).sum(-1), torch.float64),
        (GroupSparsity(3), group_penalty([0, 0, 0, 1, 1, 1]), torch.float64),
        (GroupSparsity(UNEVEN), group_penalty(UNEVEN), torch.complex128),
    ],
)
@given(threshold=st.floats(0, 2))
def test_shrink_minimises_its_objective(prox, penalty, dtype, threshold):
    z = torch.randn(6, dtype=dtype)
    x = prox.shrink(z, torch.tensor(threshold, dtype=torch.float64))
    moves = 1e-3 * torch.cat([torch.eye(6), -torch.eye(6), torch.randn(50, 6, dtype=dtype)])
    rivals = torch.cat([x[None], x + moves])
    objective = (rivals - z).abs().square().sum(-1) / 2 + threshold * penalty(rivals)
    assert objective.nan_to_num(torch.inf).argmin() == 0


@pytest.mark.parametrize(
    ("nonnegative", "dtype"),
    [(False, torch.float64), (True, torch.float64), (False, torch.complex128)],
)
@given(nonzeros=st.integers(1, 7))
def test_a_limit_keeps_the_best_of_all_supports(nonnegative, dtype, nonzeros):
    z, thresholds = torch.randn(6, dtype=dtype), torch.rand(6, dtype=torch.float64)
    free = (NonNegative() if nonnegative else SoftThreshold()).shrink(z, thresholds)
    supports = torch.tensor(list(combinations(range(6), min(nonzeros, 6))))
    rivals = torch.zeros(len(supports), 6, dtype=dtype).scatter(1, supports, free[supports])
    objective = ((rivals - z).abs().square() / 2 + thresholds * rivals.abs()).sum(1)
    found = AtMost(nonzeros, nonnegative).shrink(z, thresholds)
    torch.testing.assert_close(found, rivals[objective.argmin()])


def test_a_limit_holds_among_ties_and_along_the_channels():
    x = AtMost(2, dim=-2).shrink(torch.ones(3, 4, 5), torch.tensor(0.5))
    assert (x.count_nonzero(dim=-2) == 2).all()


def test_a_limit_must_lie_along_one_dimension_of_a_code():
    matrix, filters = torch.randn(6, 9), Convolution(torch.randn(4, 1, 3, 3))
    for A, y, dim in ((matrix, torch.randn(5, 6), -2), (filters, torch.randn(5, 1, 6, 6), None)):
        with pytest.raises(ValueError, match="AtMost needs a dim from"):
            UnrolledNet(A, IISTALayer(prox=AtMost(2, dim=dim)), depth=2)(y)


def test_a_limit_above_the_number_of_atoms_is_refused():
    with pytest.raises(ValueError, match="nonzeros is 10, but there are only 9 atoms"):
        UnrolledNet(torch.randn(6, 9), IISTALayer(prox=AtMost(10)), depth=2)(torch.randn(6))


@pytest.mark.parametrize("prox", [SoftThreshold(), GroupSparsity(2), AtMost(2)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_gradient_is_finite_at_zero(prox, dtype):
    z = torch.zeros(4, dtype=dtype, requires_grad=True)
    prox.shrink(z, torch.tensor(0.5)).real.sum().backward()
    assert not z.grad.any()


def test_groups_may_run_along_the_channels():
    z, threshold = torch.randn(2, 4, 5), torch.tensor(0.8)
    along_last = GroupSparsity(2).shrink(z.mT, threshold).mT
    torch.testing.assert_close(GroupSparsity(2, dim=-2).shrink(z, threshold), along_last)


@pytest.mark.parametrize("kind", [IISTALayer, AdaptiveIISTALayer])
@pytest.mark.parametrize(
    "options", [{"nonnegative": True}, {"prox": GroupSparsity(4)}, {"prox": AtMost(12)}]
)
def test_structured_codes_are_recovered(kind, options):
    A, x = torch.randn(40, 64).double(), torch.zeros(64).double()
    x[8:12] = torch.rand(4) + 0.5
    torch.testing.assert_close(solve(LeastSquares(A, A @ x), kind(**options), backend="torch").x, x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda z, t: GroupSparsity(0), "groups must be"),
        (lambda z, t: GroupSparsity(2, dim=0), "must be negative"),
        (lambda z, t: GroupSparsity(4).shrink(z, t), "do not split"),
        (lambda z, t: GroupSparsity((0, 1)).shrink(z, t), "2 entries for 6"),
        (lambda z, t: AtMost(0), "whole number of at least 1"),
        (lambda z, t: AtMost(2.5), "whole number of at least 1"),
        (lambda z, t: AtMost(2, dim=1), "must be negative"),
        (lambda z, t: NonNegative().shrink(1j * z, t), "needs real data"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.ones(6), torch.tensor(1.0))
