"""What a sparse autoencoder costs: a training step, part by part, and encoding beside TopK."""

import cProfile
import time

import torch
from lightning.pytorch import Callback

from benchmarks.timing import interleaved, print_table, threads
from torch_iista import SparseAutoencoder
from torch_iista.lightning import learn_dictionary

FEATURES, ATOMS, NONZEROS, BATCH = 384, 1536, 32, 256
#: The kernels that make up each part of a step.
PARTS = {
    "the dense products, which find atoms to add": ("propose",),
    "thresholds, decoding and refitting": ("select", "settle", "scatter"),
    "the backward pass": ("retrace", "gather"),
}


class Steps(Callback):
    """Times and profiles the steps after the first few."""

    def __init__(self, first: int) -> None:
        self.first, self.profile = first, cProfile.Profile()

    def on_train_batch_start(self, trainer, *_) -> None:
        if trainer.global_step == self.first:
            self.start = time.perf_counter()
            self.profile.enable()

    def on_train_end(self, trainer, _) -> None:
        self.profile.disable()
        self.count = trainer.global_step - self.first
        self.milliseconds = 1e3 * (time.perf_counter() - self.start) / self.count

    def within(self, names: tuple[str, ...]) -> float:
        calls = [call for call in self.profile.getstats() if hasattr(call.code, "co_name")]
        spent = sum(call.inlinetime for call in calls if call.code.co_name in names)
        return 1e3 * spent / self.count


def coder(y: torch.Tensor, depth: int, backend: str) -> SparseAutoencoder:
    made = SparseAutoencoder(FEATURES, ATOMS, NONZEROS, depth, backend=backend)
    made.calibrate(y)
    return made.eval()


def main() -> None:
    torch.manual_seed(0)
    signals, weight = torch.randn(16 * BATCH, FEATURES), torch.randn(FEATURES, ATOMS)
    y = signals[:BATCH]

    def top_k() -> torch.Tensor:
        values, atoms = (y @ weight).topk(NONZEROS, sorted=False)
        return torch.zeros(BATCH, ATOMS).scatter_(1, atoms, values.relu())

    with threads(1):
        learn_dictionary(signals, ATOMS, NONZEROS, steps=35, callbacks=[steps := Steps(5)])
        rows = [[part, steps.within(names)] for part, names in PARTS.items()]
        rest = steps.milliseconds - sum(spent for _, spent in rows)
        rows += [["Adam, normalising the atoms, data and Lightning", rest]]
        print_table(["part of a step", "ms"], [*rows, ["all", steps.milliseconds]])

        paths = {backend: coder(y, 4, backend) for backend in ("fused", "torch")}
        jobs = {name: lambda each=each: each(y).sum().backward() for name, each in paths.items()}
        times = interleaved(jobs, rounds=3)
        print_table(["forward and backward", "ms"], [[name, 1e3 * times[name]] for name in times])

        coders = {f"depth {depth}": coder(y, depth, "fused") for depth in (1, 2, 4, 8)}
        jobs = {name: lambda each=each: each.encode(y) for name, each in coders.items()}
        with torch.no_grad():
            times = interleaved({"TopK": top_k} | jobs, rounds=5, turn=0.05)
        rows = [[name, 1e3 * spent, spent / times["TopK"]] for name, spent in times.items()]
        print_table(["encoder", "ms a batch", "times TopK's"], rows)
