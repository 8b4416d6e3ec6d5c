"""Where the time of a call on one signal goes."""

from functools import partial

import torch

from benchmarks.eager import EagerNetwork
from benchmarks.timing import interleaved, print_table, threads
from benchmarks.workloads import benchmark, trained
from torch_iista.kernels import launch
from torch_iista.kernels.plan import plan_for


def main() -> None:
    net, y = trained()[0], benchmark().test.y[:1]
    with torch.inference_mode(), threads(1):
        matrix, steps = net.dictionary.operator(), net.steps
        plan = plan_for(matrix, steps[0])
        schedule = plan.remembered_schedule(matrix, steps)
        matrices = plan.matrices(schedule, net.depth, is_reused=True)
        parts = {
            "the kernel, with its launch": partial(
                launch.unroll, matrices, schedule, y, None, keep_tape=False
            ),
            "checking that A is unchanged": net.dictionary.operator,
            "checking that the gains are unchanged": partial(
                plan.remembered_schedule, matrix, steps
            ),
        }
        whole = {"whole": partial(net, y), "eager": partial(EagerNetwork(net.A, net), y)}
        times = interleaved(parts | whole, rounds=15)
    shown = {name: times[name] for name in parts}
    shown["the rest: other checks, Python, cache misses"] = times["whole"] - sum(shown.values())
    shown |= {"measured": times["whole"], "an eighth of eager": times["eager"] / 8}
    rows = [[name, 1e6 * time, f"{time / times['whole']:.0%}"] for name, time in shown.items()]
    print_table(["one signal, 16 layers", "µs", "share"], rows)


if __name__ == "__main__":
    main()
