"""Ten times the size and a million signals, each in a fresh process to measure its memory."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from benchmarks.problems import gaussian_problem
from benchmarks.timing import print_table, seconds
from torch_iista import AdaptiveIISTALayer, UnrolledNet

#: m, n, signals a call, calls, and whether all layers share γ.
CASES = [
    (250, 500, 1024, 20, True),
    (250, 500, 10_000, 100, True),
    (250, 500, 1_000_000, 1, True),
    (250, 500, 1024, 20, False),
    (2500, 5000, 1280, 1, True),
    (2500, 5000, 256, 1, False),
]


def peak_gib() -> float:
    """This process's own peak memory on Linux. `getrusage` would inherit its parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20


@torch.no_grad()
def measure(m: int, n: int, count: int, calls: int, shared_gamma: bool) -> list[object]:
    A, y, _ = gaussian_problem(m, n, min(count, 10_000))
    y = y.repeat(count // len(y), 1)
    net = UnrolledNet(A, AdaptiveIISTALayer())
    if not shared_gamma:
        for depth, layer in enumerate(net.layers):
            layer.raw_relative_gamma -= depth / 10
    set_up = seconds(lambda: net(y[:1]))
    rows_read = (net(y[:8], all_layers=True)[:-1] != 0).sum().item() / 8
    products = rows_read * n + m * n if shared_gamma else rows_read * m + m * m + net.depth * m * n
    each = seconds(lambda: net(y), calls) / count
    size = f"{m:,} x {n:,}" + ("" if shared_gamma else ", a γ for each layer")
    return [size, f"{calls} x {count:,}", set_up, 1e6 * each, 1e12 * each / products, peak_gib()]


def main() -> None:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        rows = [pool.submit(measure, *case).result() for case in CASES]
    print_table(
        ["A", "calls x signals", "set-up, s", "µs a signal", "ps a multiply-add", "peak GiB"], rows
    )


if __name__ == "__main__":
    main()
