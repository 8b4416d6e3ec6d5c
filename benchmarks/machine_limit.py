"""How near the kernel comes to the rate at which this machine reads its L2 cache."""

from functools import partial

import numpy as np
import torch

from benchmarks.timing import interleaved, print_table, threads
from benchmarks.workloads import benchmark, self_tuning
from torch_iista.kernels.compiler import kernel
from torch_iista.kernels.products import aligned_zeros, padded
from torch_iista.kernels.vectors import add_scaled, lanes_of, load, store, zeros

PASSES = 2000


@kernel
def stream(data: np.ndarray, passes: int) -> None:
    """One multiply-add for each number, read in order: the least that a product must do."""
    lanes, scale = lanes_of(data), data[0]
    even = odd = zeros(data)
    for _ in range(passes):
        for first in range(0, len(data), 2 * lanes):
            even = add_scaled(even, scale, load(data, first))
            odd = add_scaled(odd, scale, load(data, first + lanes))
    store(data, 0, add_scaled(even, scale, odd))


def main() -> None:
    net, y, dtype = self_tuning(), benchmark().test.y, np.dtype(np.float32)
    (m, n), sizes = net.A.shape, {"L1": 2**12, "L2": 2**16}
    jobs = {
        name: partial(stream, aligned_zeros(size, dtype), PASSES) for name, size in sizes.items()
    }
    with torch.inference_mode(), threads(1):
        rows_read = (net(y, all_layers=True)[:-1] != 0).sum().item() / len(y)
        times = interleaved(jobs | {"network": partial(net, y)}, rounds=15)
    rate = {name: size * PASSES / times[name] for name, size in sizes.items()}
    print(f"From L1: {2 * rate['L1'] / 1e9:.0f} GFLOP/s. From L2: {4 * rate['L2'] / 1e9:.0f} GB/s.")

    sparse, dense = rows_read * padded(n, dtype) / rate["L2"], m * padded(n, dtype) / rate["L1"]
    measured = times["network"] / len(y)
    parts = {
        f"{rows_read:.0f} rows of G, at the L2 rate": sparse,
        "b = Wᵀy, at the arithmetic rate": dense,
        "the rest: the rule, finding the support, L2 misses, checks": measured - sparse - dense,
        "measured": measured,
    }
    rows = [[name, 1e6 * time, f"{time / measured:.0%}"] for name, time in parts.items()]
    print_table(["a signal, 16 layers", "µs", "share"], rows)


if __name__ == "__main__":
    main()
