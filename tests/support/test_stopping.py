"""Asking a result how each signal ended."""

import numpy as np
import pytest
import torch

from torch_iista import ISTALayer, LeastSquares, Outcome, Reason, solve, sparse_encode


def test_each_result_answers_for_its_own_kind_of_reason_and_refuses_the_other():
    A, y = torch.randn(8, 12), torch.randn(2, 8) * torch.tensor([[0.0], [1.0]])
    solution = solve(LeastSquares(A, y), ISTALayer(), max_iter=2, warn=False)
    encoding = sparse_encode(A, y.numpy(), nonzeros=2, details=True, backend="torch")
    assert solution.ended_as(Reason.OUT_OF_STEPS).tolist() == [False, True]
    assert solution.ended_as(Reason.OUT_OF_STEPS, Reason.CONVERGED).all()
    np.testing.assert_array_equal(encoding.ended_as(Outcome.NONZEROS), [False, True])
    for wrong in ([Reason.OUT_OF_STEPS], [Outcome.EXACT, 1], []):
        with pytest.raises(TypeError, match="members of Outcome"):
            encoding.ended_as(*wrong)
    with pytest.raises(TypeError, match="members of Reason"):
        solution.ended_as(Outcome.NOISE)
