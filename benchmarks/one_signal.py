"""Where the time of a call on one signal goes."""

from functools import partial

import torch

from benchmarks.eager import EagerSelfTuning
from benchmarks.timing import interleaved, print_table, threads
from benchmarks.workloads import benchmark, self_tuning
from torch_iista.layers.stamp import Stamp


def main() -> None:
    net, y = self_tuning(), benchmark().test.y[:1]
    with torch.inference_mode(), threads(1):
        parts = {
            "the kernel with its launch, which is all of a frozen call": partial(net.frozen(), y),
            "checking that A is unchanged": net.dictionary.operator,
            "checking that the gains are unchanged": partial(Stamp(net.steps).holds, net.steps),
        }
        whole = {"whole": partial(net, y), "eager": partial(EagerSelfTuning(net.A, net), y)}
        times = interleaved(parts | whole, rounds=15)
    shown = {name: times[name] for name in parts}
    shown["the rest: other checks, Python, cache misses"] = times["whole"] - sum(shown.values())
    shown |= {"measured": times["whole"], "eager PyTorch": times["eager"]}
    rows = [[name, 1e6 * time, f"{time / times['whole']:.0%}"] for name, time in shown.items()]
    print_table(["one signal, 16 layers", "µs", "share"], rows)


if __name__ == "__main__":
    main()
