"""The adaptive layer with each part taken out. Rewrites its part of docs/results.md."""

from functools import partial
from typing import Any

from comparisons import cells, run
from pages import publish
from torch import Tensor

from torch_iista import AdaptiveIISTALayer, UnrolledNet
from torch_iista.layers.gains import Names
from torch_iista.lightning import Synthetic
from torch_iista.lightning.recipes import RECIPES
from torch_iista.problems import Problem


class OpenLoopLayer(AdaptiveIISTALayer):
    """σ ignores the residual: it is ρ times the size of the measurements, with ρ for each layer."""

    def noise_level(self, problem: Problem, g: Tensor) -> Tensor:
        return 0.1 * g.new_ones(len(g), 1)


def without(kind: Any = AdaptiveIISTALayer, **frozen: float) -> AdaptiveIISTALayer:
    """The training start, with these gains held at these values."""
    return kind(**RECIPES["adaptive"].start | frozen, learn=set(kind.declared) - set(frozen))


#: Each variant's layer, and the gains that its depths share.
VARIANTS: dict[str, tuple[Any, ...]] = {
    "the whole layer": (without(), "gamma"),
    "all gains tied": (without(), True),
    "no integrator (k_i = 0)": (without(k_i=0.0), "gamma"),
    "no memory in it (α = 1)": (without(alpha=1.0), "gamma"),
    "no noise tracking (σ learned for each layer)": (without(OpenLoopLayer), "gamma"),
    "no momentum (μ = ν = 0)": (without(mu=0.0, nu=0.0), "gamma"),
    "no preconditioner (γ → ∞)": (without(gamma=1e6), "gamma"),
    "no damping (γ → 0)": (without(gamma=1e-6), "gamma"),
}


def network(layer: AdaptiveIISTALayer, tied: Names, data: Synthetic, depth: int) -> UnrolledNet:
    return UnrolledNet(data.A, layer, depth, tied)


def main() -> None:
    options = {
        "model.networks": [],
        "data": {"batch_size": 48, "baselines": []},
        "trainer.max_steps": 500,
    }
    sweep = {"data": [{"train_density_ratio": [1.0, 1.25]}, {"snr_db": 40}]}
    nets = {name: partial(network, *variant) for name, variant in VARIANTS.items()}
    results = run("ablation", options=options, seeds=1, sweep=sweep, nets=nets)
    rows = [[name, *cells(results, name)] for name in VARIANTS]
    rows.insert(2, ["analytic gains, with γ tuned", *cells(results, "adaptive, untrained")])
    publish("results.md", "ablation", ["16 layers", "no noise", "SNR 40"], rows)


if __name__ == "__main__":
    main()
