"""What learning, the integral and whitening are worth, for docs/results.md."""

import torch
from comparisons import cells, run, worth_rows
from pages import publish, show
from records import self_tuning

from torch_iista import IISTALayer, LeastSquares, Reason, solve
from torch_iista.comparison import Results
from torch_iista.evaluation.paper.settings import TOLERANCE, Instances
from torch_iista.lightning import Synthetic

SEEDS, SIGNALS = (0, 1, 2), 10_000
HEADER = ["16 layers", "no noise", "SNR 40", "SNR 20"]
#: In the order of configs/comparisons/variants.yaml.
VARIANTS = [
    "not whitened",
    "whitened, but with the paper's integral",
    "τ unbounded",
    "τ unbounded, and k_i = 0",
    "with `mu`",
    "with `mu`, and k_i = 0",
    "with `mu` and `leak`",
    "with both, and τ unbounded",
]


def rows_of(results: Results, untrained: str, network: str) -> list[list[str]]:
    names = {
        "analytic gains, with γ tuned": untrained,
        "one learned set for all layers": f"{network}_tied",
        "gains learned for each layer": network,
        "the same with k_i = 0": f"{network}_no_ki",
    }
    rows = [[row, *cells(results, name)] for row, name in names.items()]
    return [*rows, *worth_rows(results, network)]


def self_tuning_form() -> None:
    results = self_tuning()
    show(HEADER, rows_of(results, "self_tuning, untrained", "self_tuning"))


def two_sided_form() -> None:
    results = run("two_sided", "integral", "comparisons/noise")
    publish("results.md", "integral", HEADER, rows_of(results, "analytic gains", "integral"))


def variants() -> None:
    errors = cells(run("variants", "integral", "comparisons/variants"), "integral")
    rows = [[*pair] for pair in zip(VARIANTS, errors, strict=True)]
    show(["gains learned for each layer", "no noise"], rows)


def steps_on_the_papers_problems(layer: IISTALayer, m: int, seed: int) -> float:
    instances = Instances.draw(m, 100, torch.Generator().manual_seed(seed))
    solution = solve(instances.problem, layer, TOLERANCE)
    torch.testing.assert_close(solution.x, instances.x, atol=1e-7, rtol=0)  # so there is no bias
    return solution.iterations.double().mean().item()


def true_codes(layer: IISTALayer, seed: int) -> tuple[int, int]:
    """How many of the benchmark's codes `solve` finds, and how many it misses without warning."""
    data = Synthetic(test_size=SIGNALS, seed=seed)
    y, x = data.test
    solution = solve(LeastSquares(data.A, y), layer, warn=False)
    is_true = (solution.x - x).norm(dim=1) <= 1e-3 * x.norm(dim=1)
    return int(is_true.sum()), int((~is_true & (solution.reason == Reason.CONVERGED)).sum())


def convergence() -> None:
    layer, row = IISTALayer(two_sided=True, whiten=True, learn=False), []
    for m in (210, 150):
        low, middle, high = sorted(steps_on_the_papers_problems(layer, m, s) for s in SEEDS)
        row.append(f"{middle:.1f} ({low:.1f} to {high:.1f})")
    found, silent = zip(*(true_codes(layer, seed) for seed in SEEDS), strict=True)
    low, middle, high = sorted(count / SIGNALS for count in found)
    row += [f"{middle:.2%} ({low:.2%} to {high:.2%})", str(sum(silent))]
    header = ["steps, m = 210", "steps, m = 150", "true codes", "missed with no warning"]
    show(header, [row])


if __name__ == "__main__":
    self_tuning_form()
    two_sided_form()
    variants()
    convergence()
