"""Accuracy against time: every method at its quickest setting that reaches a target."""

import warnings
from functools import partial
from pathlib import Path

import torch
from matplotlib.axes import Axes
from torch import Tensor

from benchmarks.eager import EagerSelfTuning
from benchmarks.peers import Coder, Family, families
from benchmarks.timing import interleaved, print_table, seconds, threads
from benchmarks.workloads import BATCH, benchmark, self_tuning, trained_self_tuning
from torch_iista import sparse_encode
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.evaluation.style import panels

FIGURE = Path(__file__).parents[1] / "docs" / "images" / "speed.png"
#: The SNR in dB, and the NMSE to reach at it.
TARGETS = {None: -60.0, 40.0: -43.0}
DEPTHS = (6, 8, 9, 10, 11, 12, 13, 16)
#: The validation signals on which every setting of every method is scored.
SWEPT = 256
Sweep = dict[str, tuple[float, float]]


def ours(A: Tensor, snr_db: float | None) -> list[Family]:
    untrained = {f"{depth} layers": self_tuning(depth, snr_db) for depth in DEPTHS}
    nets = {f"{depth} layers": trained_self_tuning(depth, snr_db)[0] for depth in DEPTHS}
    print("Training took", [round(trained_self_tuning(depth, snr_db)[1]) for depth in DEPTHS], "s")
    eager = {name: EagerSelfTuning(A, net) for name, net in untrained.items()}
    return [
        Family("self-tuning, untrained", dict(untrained), BATCH),
        Family("self-tuning, trained", dict(nets), BATCH),
        Family("untrained, in eager PyTorch", dict(eager), BATCH),
        # A fresh A each time, so that no factorisation is kept from the call before.
        Family("sparse_encode", {"set-up included": lambda y: sparse_encode(A.clone(), y)}, BATCH),
    ]


def sweep(family: Family, y: Tensor, x: Tensor) -> Sweep:
    """The microseconds a signal and the NMSE of each setting."""
    few, results = y[: family.count], {}
    first = seconds(partial(next(iter(family.settings.values())), y[:2]))
    print(f"{family.name}: its first call, on two signals, took {first:.3f} s")
    for setting, coder in family.settings.items():
        error = nmse_db(coder(y[:SWEPT]), x[:SWEPT])
        results[setting] = (
            1e6 * min(seconds(partial(coder, few)) for _ in range(2)) / len(few),
            error,
        )
    return results


def choose(results: Sweep, target: float) -> str:
    """The quickest setting that reaches the target, or failing that the most accurate."""
    reaching = [setting for setting, (_, error) in results.items() if error <= target]
    if reaching:
        return min(reaching, key=lambda setting: results[setting][0])
    return min(results, key=lambda setting: results[setting][1])


def race(chosen: dict[str, tuple[str, Coder, int]], y: Tensor, x: Tensor) -> None:
    """Every method is scored on all the signals. A slow one is timed on fewer."""
    jobs = {name: partial(coder, y[:count]) for name, (_, coder, count) in chosen.items()}
    times = []
    for count in (1, 2):
        with threads(count):
            times.append(interleaved(jobs, rounds=5))
    rows = [
        [
            name,
            setting,
            count,
            nmse_db(coder(y), x),
            *[1e6 * t[name] / count for t in times],
        ]
        for name, (setting, coder, count) in chosen.items()
    ]
    print_table(
        ["method", "setting", "timed on", "NMSE, dB", "µs, 1 thread", "µs, 2 threads"], rows
    )


def plot_frontier(axes: Axes, name: str, results: Sweep) -> None:
    frontier: list[tuple[float, float]] = []
    for time, error in sorted(results.values()):
        if not frontier or error < frontier[-1][1]:
            frontier.append((time, error))
    axes.plot(*zip(*frontier, strict=True), marker="o", markersize=4, label=name)


def main() -> None:
    # At their tightest settings the peers warn that they stopped early; the NMSE says as much.
    warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended prematurely")
    figure, both = panels(columns=2, size=(9.5, 3.8))
    for axes, (snr_db, target) in zip(both, TARGETS.items(), strict=True):
        title, data = f"SNR {snr_db:g} dB" if snr_db else "Noiseless", benchmark(snr_db)
        print(f"\n{title}, to {target:g} dB")
        y, x = data.validation
        noise_energy = (y - x @ data.A.T).square().sum(1).mean().item() if snr_db else 0.0
        with threads(1):
            methods = ours(data.A, snr_db) + families(data.A, noise_energy, BATCH)
        with torch.no_grad():
            with threads(1):
                sweeps = {family.name: sweep(family, y, x) for family in methods}
            chosen = {}
            for family in methods:
                setting = choose(sweeps[family.name], target)
                chosen[family.name] = setting, family.settings[setting], family.count
                plot_frontier(axes, family.name, sweeps[family.name])
            race(chosen, *data.test)
        axes.axhline(target, color="black", linestyle=":", linewidth=1)
        axes.set(title=title, xscale="log", xlabel="µs a signal, one thread", ylabel="NMSE, dB")
    figure.legend(*both[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(FIGURE)


if __name__ == "__main__":
    main()
