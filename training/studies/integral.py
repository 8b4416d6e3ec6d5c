"""What the two-sided integral and whitening are worth. Rewrites three tables in docs/study.md."""

import copy
from collections.abc import Iterable
from statistics import median
from typing import Any

import torch
from pages import decibels, publish
from recipes import score, settings_of, train, unseen

from torch_iista import IISTALayer, LeastSquares, Reason, UnrolledNet, solve
from torch_iista.evaluation.paper.settings import TOLERANCE, Instances
from torch_iista.lightning import Synthetic

SEEDS, SIGNALS = (0, 1, 2), 10_000
NOISES = {"no noise": None, "SNR 40": 40, "SNR 20": 20}
INTEGRAL: dict[str, Any] = {"two_sided": True, "whiten": True}
FIXED = {"the paper's solver": {}, "analytic gains": INTEGRAL}
LEARNED = {
    "one learned set for all layers": "integral_tied",
    "gains learned for each layer": "integral",
    "the same with k_i = 0": "integral_no_ki",
}
EXTRA, UNBOUNDED = {"leak": 0.18, "mu": 0.1}, {"constrained": False}
#: The network of configs/integral.yaml, and how its layer is changed.
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    "not whitened": ("integral", {"whiten": False, "gamma": None}),
    "whitened, but with the paper's integral": ("integral", {"two_sided": False}),
    "τ unbounded": ("integral", UNBOUNDED),
    "τ unbounded, and k_i = 0": ("integral_no_ki", UNBOUNDED),
    "with `leak`": ("integral", {"leak": EXTRA["leak"]}),
    "with `mu`": ("integral", {"mu": EXTRA["mu"]}),
    "with `mu`, and k_i = 0": ("integral_no_ki", {"mu": EXTRA["mu"]}),
    "with both": ("integral", EXTRA),
    "with both, and τ unbounded": ("integral", EXTRA | UNBOUNDED),
}


def spread(errors: Iterable[float]) -> str:
    ordered = sorted(errors)
    return f"{decibels(median(ordered))} ({decibels(ordered[0])} to {decibels(ordered[-1])})"


def fixed_error(options: dict[str, Any], snr_db: float | None, seed: int) -> float:
    data = Synthetic(seed=seed)
    net = UnrolledNet(data.A, IISTALayer(**options, learn=False))
    return score(net, unseen(data, snr_db, count=SIGNALS))


def learned_error(name: str, changes: dict[str, Any], snr_db: float | None, seed: int) -> float:
    settings = copy.deepcopy(settings_of("integral"))
    settings["model"] |= {"networks": [name], "layer_args": {name: changes}}
    settings["data"]["snr_db"] = snr_db
    net, data = train(settings, seed)
    return score(net, unseen(data, snr_db, count=SIGNALS))


def comparison() -> None:
    rows = [
        [row, *[spread(fixed_error(options, snr, s) for s in SEEDS) for snr in NOISES.values()]]
        for row, options in FIXED.items()
    ] + [
        [row, *[spread(learned_error(name, {}, snr, s) for s in SEEDS) for snr in NOISES.values()]]
        for row, name in LEARNED.items()
    ]
    publish("study.md", "integral", ["16 layers", *NOISES], rows)


def variants() -> None:
    rows = [
        [row, spread(learned_error(name, changes, None, seed) for seed in SEEDS)]
        for row, (name, changes) in VARIANTS.items()
    ]
    publish("study.md", "variants", ["gains learned for each layer", "no noise"], rows)


def steps_on_the_papers_problems(layer: IISTALayer, m: int, seed: int) -> float:
    instances = Instances.draw(m, 100, torch.Generator().manual_seed(seed))
    solution = solve(instances.problem, layer, TOLERANCE)
    torch.testing.assert_close(solution.x, instances.x, atol=1e-7, rtol=0)  # so there is no bias
    return solution.iterations.double().mean().item()


def true_codes(layer: IISTALayer, seed: int) -> tuple[int, int]:
    """How many of the benchmark's codes `solve` finds, and how many it misses without warning."""
    data = Synthetic(seed=seed)
    y, x = unseen(data, None, count=SIGNALS)
    solution = solve(LeastSquares(data.A, y), layer, warn=False)
    is_true = (solution.x - x).norm(dim=1) <= 1e-3 * x.norm(dim=1)
    return int(is_true.sum()), int((~is_true & (solution.reason == Reason.CONVERGED)).sum())


def convergence() -> None:
    layer, cells = IISTALayer(**INTEGRAL, learn=False), []
    for m in (210, 150):
        low, middle, high = sorted(steps_on_the_papers_problems(layer, m, s) for s in SEEDS)
        cells.append(f"{middle:.1f} ({low:.1f} to {high:.1f})")
    found, silent = zip(*(true_codes(layer, seed) for seed in SEEDS), strict=True)
    low, middle, high = sorted(count / SIGNALS for count in found)
    cells += [f"{middle:.2%} ({low:.2%} to {high:.2%})", str(sum(silent))]
    header = ["steps, m = 210", "steps, m = 150", "true codes", "missed with no warning"]
    publish("study.md", "solve", header, [cells])


if __name__ == "__main__":
    comparison()
    variants()
    convergence()
