"""Holds the first table of docs/compatibility.md true.

Each "yes" is done on signals of a known code, which are made here without the library's operators.
"""

import itertools
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

import torch_iista as ti
from torch_iista.sklearn import SparseCoder

EACH = "a matrix for each signal"
MASK = torch.arange(6) != 2
PHYSICS = SimpleNamespace(
    A=MASK.mul,
    A_adjoint=MASK.mul,
    prox_l2=lambda z, y, gamma: z + MASK * (y - z) / (1 + 1 / gamma),
)


def easy(*shape, dtype):
    """Nearly orthonormal columns, so that a few layers find a code. The mask hides little."""
    weights = torch.tensor([1, 1, 0.2, 1, 1, 0.2])[:, None]
    exact = torch.linalg.qr(weights * torch.randn(*shape, dtype=dtype)).Q
    return exact + 0.03 * torch.randn(*shape, dtype=dtype)


class Case:
    """One column of the table. Every kind of A has four atoms, of which each code uses one."""

    def __init__(self, column, dtype=torch.float64):
        self.column, self.dtype = column, dtype
        matrix = easy(6, 4, dtype=dtype)
        self.matrix = easy(2, 2, 6, 4, dtype=dtype) if column == EACH else matrix
        self.filters = easy(6, 2, dtype=dtype).T.reshape(2, 2, 3)
        convolution = ti.Convolution(self.filters.clone(), 3)
        self.A = {
            "matrix": matrix,
            EACH: self.matrix,
            "`MatrixFree`": ti.MatrixFree(
                lambda x: x @ matrix.T, lambda y: y @ matrix.conj(), 4, dtype=dtype
            ),
        }.get(column, convolution)
        self.has_filters = self.A is convolution
        self.x = torch.eye(4, dtype=dtype).view(2, 2, *((2, 2) if self.has_filters else (4,)))
        sizes = torch.tensor([1j, -2, -1, 1 + 1j] if dtype.is_complex else [1, -2, -1, 2])
        self.x = self.x * sizes.view(2, 2, *[1] * (self.x.ndim - 2))
        self.sensing = {"Φ a matrix": self.projections(), "Φ a physics": PHYSICS}.get(column)

    def projections(self):
        """A matrix Φ of six rows that keeps the atoms apart."""
        if not self.has_filters:
            return easy(6, 6, dtype=self.dtype)
        atoms = self.signals(self.x, None).view(4, 12)
        return easy(6, 4, dtype=self.dtype) @ atoms.conj()

    def signals(self, x, sensing):
        if self.has_filters:  # with a stride of their own length, they are laid end to end
            y = torch.einsum("...fp,fck->...cpk", x, self.filters).flatten(-2)
        else:
            y = (self.matrix @ x[..., None])[..., 0]
        if isinstance(sensing, torch.Tensor):
            return y.flatten(2) @ sensing.T
        return y if sensing is None else MASK * y

    @property
    def y(self):
        return self.signals(self.x, self.sensing)

    def network(self, kind=ti.IISTALayer, A=None, **options):
        options = {"backend": "torch", "sensing": self.sensing} | options
        return ti.UnrolledNet(self.A if A is None else A, kind(), 4, **options)

    def encoder(self, kind=ti.IISTALayer, sensing=None, **options):
        if self.column == EACH:
            net = self.network(kind, self.A[0, 0], **options).eval()
            return partial(net, dictionary=self.A, sensing=sensing)
        return partial(self.network(kind, **options).eval(), sensing=sensing)

    def run(self, kind=ti.IISTALayer, sensing=None, **options):
        """The codes must lie along the true ones, and their gradient must be their slope."""
        encode = self.encoder(kind, sensing, **options)
        y = self.y if sensing is None else self.signals(self.x, sensing)
        if options.get("problem") is ti.Logistic:
            y = y.sigmoid()
        x, gradient = with_checked_gradient(encode, y + 0.001 * torch.rand_like(y) * (y != 0))
        found, true = x.flatten(2), self.x.flatten(2)
        cosines = (found.conj() * true).sum(2).real / (found.norm(dim=2) * true.norm(dim=2))
        assert cosines.min() > 0.9
        return gradient

    def constrained(self, holds, **constraint):
        """On dense signals, the codes of ISTA have this property only under the constraint."""
        y, layer = torch.randn_like(self.y), partial(ti.ISTALayer, 0.3)
        assert not holds(self.encoder(layer)(y))
        x, gradient = with_checked_gradient(self.encoder(partial(layer, **constraint)), y)
        assert holds(x)
        return gradient

    def learn(self):
        net, y = self.network(learn_dictionary=True), torch.randn_like(self.y)
        before, errors = net.atoms.detach().clone(), []
        optimiser = torch.optim.SGD(net.dictionary.parameters(), lr=1e-3)
        for _ in range(2):
            errors.append(((x := net(y)) - self.x).square().sum())
            errors[-1].backward()
            optimiser.step()
        assert errors[1] < errors[0]
        assert not torch.allclose(net.atoms, before)
        return x

    def like_the_plain_network(self, **options):
        y, results = torch.randn_like(self.y).requires_grad_(), []
        for each in (options, {}):
            x = self.encoder(**each)(y)
            results.append((x, torch.autograd.grad(x.square().sum(), y)[0]))
        assert_close(*results)
        return results[0][1]

    def solve(self):
        """It must meet the Lasso's conditions of optimality."""
        A = self.A if self.sensing is None else ti.Composed(self.sensing, self.A)
        y, layer = self.y, ti.ISTALayer(0.1)
        x, gradient = with_checked_gradient(
            lambda y: ti.solve(ti.LeastSquares(A, y), layer, rtol=1e-10, backend="torch").x, y
        )
        misfit = (self.signals(x.requires_grad_(), self.sensing) - y).square().sum() / 2
        (g,) = torch.autograd.grad(misfit, x)
        assert_close(x, torch.nn.functional.softshrink(x - g, 0.1))
        return gradient

    def refine(self, prox=None):
        A = self.A if self.sensing is None else ti.Composed(self.sensing, self.A)
        y = self.y + 1e-3 * torch.randn_like(self.y) * (self.y != 0)
        solve = partial(
            ti.solve, layer=ti.ISTALayer(0.1, prox=prox), max_iter=3, warn=False, refine=True
        )
        x, gradient = with_checked_gradient(lambda y: solve(ti.LeastSquares(A, y, noise=0.01)).x, y)
        assert_close(x, self.x, atol=1e-2, rtol=0)
        return gradient

    def reload(self, path):
        ti.save(net := self.network(partial(ti.IISTALayer, alpha=0.3)), path)
        x = ti.load(path)(self.y)
        assert torch.equal(x, net(self.y))
        return x

    def transform(self):
        net, y = self.network(), self.y[0]
        x = torch.tensor(SparseCoder(net).transform(y.flatten(1).numpy()))
        assert_close(x, net(y))
        return x


def with_checked_gradient(encode, y):
    """The codes, and the gradient of a sum of them, which a finite difference must confirm."""
    x = encode(y := y.clone().requires_grad_())
    weights, move = torch.randn_like(x), 1e-6 * torch.randn_like(y) * (y != 0)
    (gradient,) = torch.autograd.grad((weights * x).real.sum(), y)
    with torch.no_grad():
        change = (weights * (encode(y + move) - x)).real.sum()
    assert_close((gradient.conj() * move).real.sum(), change, rtol=0.01, atol=1e-9)
    return x.detach(), gradient


def layers(*names):
    return [lambda case, path, name=name: case.run(getattr(ti, f"{name}Layer")) for name in names]


def one_in_each_row(x):
    return x.count_nonzero(-1).max() <= 1


def zero_in_pairs(x):
    return torch.equal(x[..., ::2] == 0, x[..., 1::2] == 0)


SQUARES = partial(ti.SmoothLoss, loss=lambda p, y: (p - y) ** 2, curvature=2.0)
SELF_TUNING = partial(ti.IISTALayer, self_tuning=True)


def controlled(**options):
    layer = SELF_TUNING(controller=ti.Controller(4), **options)
    torch.nn.init.normal_(layer.controller.correct.weight, std=0.05)
    return layer


ROWS = {
    "I-ISTA, adaptive, the classical solvers": layers(
        "IISTA", "AdaptiveIISTA", "ISTA", "FISTA", "ADISTA", "ADFISTA", "GradientDescent"
    ),
    "I-ISTA with `two_sided`": [
        lambda case, path: case.run(partial(ti.IISTALayer, two_sided=True))
    ],
    "I-ISTA with a `controller`": [
        lambda case, path: case.run(controlled),
        lambda case, path: case.run(controlled, problem=ti.Logistic),
        lambda case, path: case.run(partial(controlled, prox=ti.AtMost(1, dim=-1))),
    ],
    "I-ISTA with `self_tuning`": [
        lambda case, path: case.run(SELF_TUNING, checkpoint=True),
        lambda case, path: case.run(SELF_TUNING, problem=ti.Logistic),
        lambda case, path: case.run(SELF_TUNING, problem=SQUARES),
        lambda case, path: case.run(partial(SELF_TUNING, prox=ti.AtMost(1, dim=-1))),
        lambda case, path: case.run(partial(SELF_TUNING, prox=ti.GroupSparsity(2))),
        lambda case, path: Case(case.column, torch.complex128).run(SELF_TUNING),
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
        lambda case, path: case.run(partial(ti.ISTALayer, prox=ti.GroupSparsity(2))),
        lambda case, path: case.constrained(one_in_each_row, prox=ti.AtMost(1, dim=-1)),
        lambda case, path: case.constrained(lambda x: x.min() >= 0, nonnegative=True),
        lambda case, path: case.constrained(zero_in_pairs, prox=ti.GroupSparsity(2)),
    ],
    "complex data": [lambda case, path: Case(case.column, torch.complex128).run()],
    "`learn_dictionary`": [lambda case, path: case.learn()],
    "`sensing` with each call": [
        lambda case, path: case.run(sensing=case.projections()),
        lambda case, path: case.run(sensing=PHYSICS),
    ],
    "`checkpoint`": [lambda case, path: case.like_the_plain_network(checkpoint=True)],
    "`solve`, with gradients": [lambda case, path: case.solve()],
    "`solve(refine=True)`": [
        lambda case, path: case.refine(),
        lambda case, path: case.refine(ti.GroupSparsity(2)),
    ],
    '`backend="fused"`': [
        lambda case, path: Case(case.column, torch.float32).like_the_plain_network(backend="fused")
    ],
    "`save`": [Case.reload],
    "`SparseCoder`": [lambda case, path: case.transform()],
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
