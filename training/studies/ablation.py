"""The adaptive layer with each part taken out. Rewrites its part of docs/study.md."""

from typing import Any

from pages import decibels, publish
from recipes import score
from torch import Tensor

from torch_iista import AdaptiveIISTALayer, UnrolledNet
from torch_iista.lightning import Synthetic, UnrolledModule, fit
from torch_iista.lightning.keeper import TrainingFailed
from torch_iista.lightning.recipes import RECIPES
from torch_iista.problems import Problem

STEPS = 500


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
    "no load term (ν = 0)": (without(nu=0.0), "gamma"),
    "no momentum (μ = ν = 0)": (without(mu=0.0, nu=0.0), "gamma"),
    "no preconditioner (γ → ∞)": (without(gamma=1e6), "gamma"),
    "no damping (γ → 0)": (without(gamma=1e-6), "gamma"),
}


def trained_score(data: Synthetic, layer: AdaptiveIISTALayer, tied: bool | str) -> str:
    model, mark = UnrolledModule([]), ""
    net = model.nets["variant"] = UnrolledNet(data.A, layer, tied=tied)
    try:
        fit(model, data, STEPS)
    except TrainingFailed:  # the network is back at its best validated weights
        mark = "†"
    return decibels(score(net, data.test)) + mark


def main() -> None:
    problems = [
        Synthetic(train_density=(0.1, 0.125), batch_size=48),
        Synthetic(snr_db=40, batch_size=48),
    ]
    rows = [
        [name, *[trained_score(data, *variant) for data in problems]]
        for name, variant in VARIANTS.items()
    ]
    analytic = [score(UnrolledNet(data.A, AdaptiveIISTALayer()), data.test) for data in problems]
    rows.insert(2, ["analytic gains, untrained", *map(decibels, analytic)])
    publish("study.md", "ablation", ["16 layers", "no noise", "SNR 40"], rows)


if __name__ == "__main__":
    main()
