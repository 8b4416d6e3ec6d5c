"""No pass reads PyTorch's default dtype or default device."""

import runpy
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest
import torch

import torch_iista as ti

Case = runpy.run_path(str(Path(__file__).with_name("test_compatibility.py")))["Case"]
LAYERS = {
    "paper": ti.IISTALayer,
    "self-tuning": partial(ti.IISTALayer, self_tuning=True),
    "groups": partial(ti.IISTALayer, self_tuning=True, prox=ti.GroupSparsity(2, dim=-2)),
    "adaptive": ti.AdaptiveIISTALayer,
    "FISTA": ti.FISTALayer,
}


@contextmanager
def other_defaults():
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            yield
    finally:
        torch.set_default_dtype(torch.float32)


def prepared(column, kind):
    """A function of new objects, so that it finds nothing that an earlier call has measured."""
    torch.manual_seed(0)
    case, layer = Case(column), LAYERS[kind]()
    net = case.network(LAYERS[kind], learn_dictionary=column != "`MatrixFree`")

    def run():
        y = case.y.clone().requires_grad_()
        A = case.A if case.sensing is None else ti.Composed(case.sensing, case.A)
        problem = ti.LeastSquares(A, y)
        solution = ti.solve(problem, layer, rtol=0.02, max_iter=50, backend="torch", warn=False)
        x = net(y)
        return x, torch.autograd.grad(x.sum(), y), solution.x, solution.reason

    return run


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize(
    "column", ["matrix", "`MatrixFree`", "`Convolution`", "Φ a matrix", "Φ a physics"]
)
def test_results_are_the_same_under_other_defaults(column, kind):
    expected, run = prepared(column, kind)(), prepared(column, kind)
    with other_defaults():
        found = run()
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
