"""Learned or fixed gains for the paper's rule? Rewrites a table in docs/paper.md."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from comparisons import medians, run
from pages import decibels, publish, show
from scipy.optimize import differential_evolution

from torch_iista import IISTALayer, LeastSquares, Relative, UnrolledNet, solve
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.lightning import Synthetic
from torch_iista.theory import certified_gains

OPTIONS = {
    "seeds": 1,
    "model": {"networks": [], "learning_rate": 0.1},
    "data": {"batch_size": 32, "baselines": []},
    "trainer.max_steps": 400,
}


def network(data: Synthetic, depth: int, tied: bool = False, **layer: Any) -> UnrolledNet:
    return UnrolledNet(data.A, IISTALayer(**layer, nonnegative=data.nonnegative), depth, tied)


def certified(data: Synthetic, depth: int) -> UnrolledNet:
    return network(data, depth, False, learn=False, **certified_gains(data.A))


def best_fixed(data: Synthetic, depth: int) -> UnrolledNet:
    """A global search, with no gradients, on validation signals."""
    y, x = (each[:100] for each in data.validation)

    def build(point: list[float]) -> UnrolledNet:
        share, alpha, tau, start = point
        gains = {"k_i": share * alpha, "tau": Relative(tau), "lambda0": Relative(start)}
        return network(data, depth, True, learn=False, alpha=alpha, **gains)

    bounds = [(-0.99, 0.99), (0.01, 0.99), (0.1, 1.999), (0.01, 2.0)]
    search = differential_evolution(
        lambda point: nmse_db(build(point)(y), x), bounds, popsize=8, maxiter=25, rng=0
    )
    return build(search.x)


NETS: dict[str, Callable[[Synthetic, int], UnrolledNet]] = {
    "the best fixed gains": best_fixed,
    "one learned set for all layers": partial(network, tied=True),
    "gains learned for each layer": network,
    "the same with k_i = 0": partial(network, k_i=0.0, learn=["alpha", "tau", "lambda0"]),
    "only α learned": partial(network, learn=["alpha"]),
}


def gains() -> None:
    signs = {"data.signal": ["gaussian", "nonnegative"]}
    wide = run("paper_wide", options=OPTIONS, sweep=signs, nets=NETS)
    options = OPTIONS | {"data.m": 800, "data.n": 80, "data.snr_db": 40}
    tall = run("paper_tall", options=options, nets=NETS | {"certified gains": certified})
    names = {"the paper's gains": "classical I-ISTA"}
    rows = [
        [row, *(each or "none exist" for each in medians(wide, name)), *medians(tall, name)]
        for row, name in (names | {name: name for name in ("certified gains", *NETS)}).items()
    ]
    publish("paper.md", "gains", ["16 layers", "signed", "non-negative", "tall, signed"], rows)


def to_convergence(signs: Callable[[torch.Tensor], torch.Tensor], k_i: float) -> str:
    """Mean iterations and the NMSE on the paper's 150 x 200 problem."""
    data = Synthetic(m=150, n=200, signal="paper", density=0.05, test_size=100)
    A, x = data.A.double(), signs(data.test.target).double()
    solution = solve(LeastSquares(A, x @ A.T), IISTALayer(k_i, 0.02, learn=False), tol=1e-10)
    return f"{solution.iterations.double().mean():,.0f} ({decibels(nmse_db(solution.x, x))} dB)"


def convergence() -> None:
    gains = (-0.01, 0.0, 0.001, 0.01)
    kinds: dict[str, Callable] = {"signed": torch.clone, "all positive": torch.abs}
    rows = [[name, *[to_convergence(signs, k_i) for k_i in gains]] for name, signs in kinds.items()]
    show(["signals", *[f"k_i = {k_i:g}" for k_i in gains]], rows)


if __name__ == "__main__":
    gains()
    convergence()
