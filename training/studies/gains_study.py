"""Learned or analytic gains for the paper's layer? Rewrites its part of docs/study.md."""

from collections.abc import Callable
from typing import Any

import torch
from pages import IMAGES, decibels, publish
from recipes import score
from scipy.optimize import differential_evolution

from torch_iista import IISTALayer, LeastSquares, Relative, UnrolledNet, solve
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.evaluation.style import panels
from torch_iista.lightning import Synthetic, UnrolledModule, fit
from torch_iista.lightning.data.base import Batch
from torch_iista.theory import certified_gains

STEPS, RATE = 400, 0.1
PROBLEMS: dict[str, dict[str, Any]] = {
    "signed": {},
    "non-negative": {"signal": "nonnegative"},
    "tall, signed": {"m": 800, "n": 80, "snr_db": 40},
}
#: What each learned row passes to the layer, and whether its layers are tied.
LEARNED: dict[str, tuple[dict[str, Any], bool]] = {
    "learned, tied": ({}, True),
    "learned for each layer": ({}, False),
    "the same with k_i = 0": ({"k_i": 0.0, "learn": ["alpha", "tau", "lambda0"]}, False),
    "only `k_i` learned": ({"learn": ["k_i"]}, False),
    "only `alpha` learned": ({"learn": ["alpha"]}, False),
    "only `tau` learned": ({"learn": ["tau"]}, False),
}


def fixed(data: Synthetic, **gains: Any) -> UnrolledNet:
    layer = IISTALayer(**gains, learn=False, nonnegative=data.nonnegative)
    return UnrolledNet(data.A, layer, tied=True)


def best_fixed(data: Synthetic) -> UnrolledNet:
    """A global search, with no gradients, on validation signals."""
    validation = Batch(*[each[:100] for each in data.validation])

    def build(point: list[float]) -> UnrolledNet:
        share, alpha, tau, start = point
        return fixed(
            data, k_i=share * alpha, alpha=alpha, tau=Relative(tau), lambda0=Relative(start)
        )

    bounds = [(-0.99, 0.99), (0.01, 0.99), (0.1, 1.999), (0.01, 2.0)]
    search = differential_evolution(
        lambda point: score(build(point), validation), bounds, popsize=8, maxiter=25, rng=0
    )
    return build(search.x)


def networks(data: Synthetic) -> dict[str, UnrolledNet | None]:
    m, n = data.A.shape
    nets = {
        "the paper's gains": fixed(data),
        "certified gains": fixed(data, **certified_gains(data.A)) if m > n else None,
        "the best fixed gains": best_fixed(data),
    }
    for name, (arguments, tied) in LEARNED.items():
        model = UnrolledModule(["iista"], 16, tied, {"iista": arguments}, learning_rate=RATE)
        nets[name] = fit(model, data, STEPS)["iista"]
    return nets


def plot_gains(nets: dict[str, dict]) -> None:
    figure, grid = panels(columns=3, size=(9.5, 3.0))
    for axes, gain in zip(grid, ("k_i", "alpha", "tau"), strict=True):
        for problem, colour in (("signed", "#0072b2"), ("non-negative", "#d55e00")):
            for row, style in (("learned for each layer", "-"), ("the best fixed gains", "--")):
                # The last layer's controller has no effect on x.
                values = nets[problem][row].gains()[gain][: None if gain == "tau" else -1]
                label = f"{problem}, {row.removeprefix('the ').removesuffix(' for each layer')}"
                axes.plot(range(1, len(values) + 1), values, style, color=colour, label=label)
        paper = nets["signed"]["the paper's gains"].gains()[gain][0]
        axes.axhline(paper, color="black", linestyle=":", label="the paper's gains")
        axes.set(title=gain, xlabel="layer", xticks=[1, 4, 8, 12, 16])
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(IMAGES / "study_gains.png")


def to_convergence(signs: Callable[[torch.Tensor], torch.Tensor], k_i: float) -> str:
    """Mean iterations and the NMSE on the paper's 150 x 200 problem."""
    data = Synthetic(m=150, n=200, signal="paper", density=0.05, test_size=100)
    A, x = data.A.double(), signs(data.test.target).double()
    solution = solve(LeastSquares(A, x @ A.T), IISTALayer(k_i, 0.02, learn=False), tol=1e-10)
    return f"{solution.iterations.double().mean():,.0f} ({decibels(nmse_db(solution.x, x))} dB)"


def main() -> None:
    gains = (-0.01, 0.0, 0.001, 0.01)
    kinds: dict[str, Callable] = {"signed": torch.clone, "all positive": torch.abs}
    rows = [[name, *[to_convergence(signs, k_i) for k_i in gains]] for name, signs in kinds.items()]
    publish("study.md", "convergence", ["signals", *[f"k_i = {k_i:g}" for k_i in gains]], rows)

    problems = {name: Synthetic(**options, batch_size=32) for name, options in PROBLEMS.items()}
    nets = {name: networks(data) for name, data in problems.items()}
    rows = [[row] for row in nets["signed"]]
    for name, data in problems.items():
        for row, net in zip(rows, nets[name].values(), strict=True):
            row.append(decibels(score(net, data.test)) if net else "none exist")
    publish("study.md", "gains", ["16 layers", *problems], rows)
    plot_gains(nets)


if __name__ == "__main__":
    main()
