"""Holds the first table of docs/compatibility.md true."""

import itertools
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import torch_iista as ti
from torch_iista.sklearn import SparseCoder


class Case:
    """One column of the table. Signals are (2, 2, 6), which every kind of A can take."""

    def __init__(self, column, dtype=torch.float32):
        self.column, self.y = column, torch.rand(2, 2, 6, dtype=dtype)
        matrix = torch.randn(6, 4, dtype=dtype)
        filters, mask = ti.Convolution(torch.randn(2, 2, 3, dtype=dtype), 3), torch.arange(6) != 2
        self.sensing = {
            "Φ a matrix": torch.randn(6, 12, dtype=dtype),
            "Φ a physics": SimpleNamespace(
                A=mask.mul,
                A_adjoint=mask.mul,
                prox_l2=lambda z, y, gamma: z + mask * (y - z) / (1 + 1 / gamma),
            ),
        }.get(column)
        self.A = {
            "matrix": matrix,
            "a matrix for each signal": torch.randn(2, 2, 6, 4, dtype=dtype),
            "`MatrixFree`": ti.MatrixFree(
                lambda x: x @ matrix.T, lambda y: y @ matrix.conj(), 4, dtype=dtype
            ),
        }.get(column, filters)

    def network(self, kind=ti.IISTALayer, A=None, **options):
        options = {"backend": "torch", "sensing": self.sensing} | options
        return ti.UnrolledNet(self.A if A is None else A, kind(), 3, **options)

    def run(self, kind=ti.IISTALayer, sensing=None, **options):
        y = self.y.clone().requires_grad_()
        if self.column == "a matrix for each signal":
            x = self.network(kind, self.A[0, 0], **options)(y, dictionary=self.A, sensing=sensing)
        else:
            x = self.network(kind, **options)(y, sensing=sensing)
        return torch.autograd.grad(x.abs().sum(), y)[0]

    def solve(self):
        y = self.y.clone().requires_grad_()
        A = self.A if self.sensing is None else ti.Composed(self.sensing, self.A)
        x = ti.solve(ti.LeastSquares(A, y), ti.ISTALayer(), rtol=1e-3).x
        return torch.autograd.grad(x.sum(), y)[0]

    def reload(self, path):
        ti.save(self.network(), path)
        return ti.load(path)(self.y)


def layers(*names):
    return [lambda case, path, name=name: case.run(getattr(ti, f"{name}Layer")) for name in names]


SQUARES = partial(ti.SmoothLoss, loss=lambda p, y: (p - y) ** 2, curvature=2.0)
SELF_TUNING = partial(ti.IISTALayer, self_tuning=True)
ROWS = {
    "I-ISTA, adaptive, the classical solvers": layers(
        "IISTA", "AdaptiveIISTA", "ISTA", "FISTA", "ADISTA", "ADFISTA", "GradientDescent"
    ),
    "I-ISTA with `two_sided`": [
        lambda case, path: case.run(partial(ti.IISTALayer, two_sided=True))
    ],
    "I-ISTA with `self_tuning`": [
        lambda case, path: case.run(SELF_TUNING, checkpoint=True),
        lambda case, path: case.run(SELF_TUNING, problem=ti.Logistic),
        lambda case, path: case.run(SELF_TUNING, problem=SQUARES),
        lambda case, path: case.run(partial(SELF_TUNING, prox=ti.AtMost(1, dim=-1))),
        lambda case, path: case.run(partial(SELF_TUNING, prox=ti.GroupSparsity(2))),
        lambda case, path: Case(case.column, torch.complex64).run(SELF_TUNING),
    ],
    "I-ISTA with `whiten`": [lambda case, path: case.run(partial(ti.IISTALayer, whiten=True))],
    "budget": [lambda case, path: case.run(partial(ti.BudgetIISTALayer, 2))],
    "LISTA, LISTA-CP, ALISTA, VAMP": layers("LISTA", "LISTACP", "ALISTA", "VAMP"),
    "`Logistic`, `SmoothLoss`": [
        lambda case, path: case.run(problem=ti.Logistic),
        lambda case, path: case.run(problem=SQUARES),
    ],
    "`nonnegative`, `AtMost`, `GroupSparsity`": [
        lambda case, path: case.run(partial(ti.ISTALayer, prox=ti.AtMost(1, dim=-1))),
        lambda case, path: case.run(partial(ti.ISTALayer, nonnegative=True)),
        lambda case, path: case.run(partial(ti.ISTALayer, prox=ti.GroupSparsity(2))),
    ],
    "complex data": [lambda case, path: Case(case.column, torch.complex64).run()],
    "`learn_dictionary`": [lambda case, path: case.network(learn_dictionary=True)(case.y)],
    "`sensing` with each call": [
        lambda case, path: case.run(sensing=torch.randn(6, 6)),
        lambda case, path: case.run(sensing=Case("Φ a physics").sensing),
    ],
    "`checkpoint`": [lambda case, path: case.run(checkpoint=True)],
    "`solve`, with gradients": [lambda case, path: case.solve()],
    '`backend="fused"`': [lambda case, path: case.run(backend="fused")],
    "`save`": [Case.reload],
    "`SparseCoder`": [
        lambda case, path: torch.tensor(SparseCoder(case.network()).transform(case.y[0].numpy()))
    ],
}


def cells():
    page = (Path(__file__).parent.parent / "docs" / "compatibility.md").read_text("utf-8")
    lines = page[page.index("| | matrix") :].splitlines()
    table = [
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in itertools.takewhile(bool, lines)
    ]
    (_, *columns), _, *rows = table
    assert [row[0] for row in rows] == list(ROWS)
    return [(row, *cell) for row, *claims in rows for cell in zip(columns, claims, strict=True)]


@pytest.mark.parametrize(("row", "column", "claim"), cells())
def test_the_table_is_true(row, column, claim, tmp_path):
    for attempt in ROWS[row]:
        call = partial(attempt, Case(column), tmp_path / "net.safetensors")
        if {"yes": True, "no": False}[claim]:
            result = call()
            assert result.isfinite().all()
            assert result.any()
        else:
            with pytest.raises((TypeError, ValueError), match=r"matrix|MatrixFree|sensing"):
                call()
