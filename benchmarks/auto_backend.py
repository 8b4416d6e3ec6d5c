"""backend="auto" against the plain path, where the kernels have the least to offer."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from benchmarks.problems import gaussian_problem
from benchmarks.timing import interleaved, print_table, threads
from torch_iista import AdaptiveIISTALayer, IISTALayer, UnrolledNet
from torch_iista.layers import Layer


@torch.no_grad()
def infer(net: UnrolledNet, y: Tensor) -> None:
    net(y)


@torch.no_grad()
def infer_with_new_matrix(net: UnrolledNet, y: Tensor) -> None:
    net(y, dictionary=net.A + 1e-3 * torch.randn(1))


def train(net: UnrolledNet, y: Tensor) -> None:
    net(y).sum().backward()


def case(
    name: str, work: Callable, layer: Layer, shape: tuple[int, int, int], depth: int = 16
) -> list:
    A, y, _ = gaussian_problem(*shape)
    jobs = {
        backend: partial(work, UnrolledNet(A, layer, depth, backend=backend), y)
        for backend in ("auto", "torch")
    }
    row: list[object] = [name, "{} x {}, batch {:,}".format(*shape), depth]
    for count in (1, 2):
        with threads(count):
            times = interleaved(jobs, rounds=5)
        row.append(times["auto"] / times["torch"])
    return row


def main() -> None:
    adaptive, paper = AdaptiveIISTALayer(), IISTALayer()
    dense_adaptive, dense_paper = AdaptiveIISTALayer(rho=0.1), IISTALayer(lambda0=1e-6)
    rows = [
        case("dense iterates, adaptive", infer, dense_adaptive, (250, 500, 1024)),
        case("dense iterates, paper's rule", infer, dense_paper, (250, 500, 1024)),
        case("dense iterates, paper's rule", infer, dense_paper, (1000, 2000, 256)),
        case("dense iterates, paper's rule", infer, dense_paper, (1000, 2000, 3)),
        case("dense iterates, training", train, dense_adaptive, (250, 500, 64)),
        case("dense iterates, training", train, dense_adaptive, (1000, 2000, 64)),
        case("dense iterates, training", train, dense_adaptive, (250, 2000, 64)),
        case("dense iterates, paper's rule, training", train, dense_paper, (250, 500, 64)),
        case("small n", infer, adaptive, (4, 8, 8192)),
        case("small n", infer, dense_adaptive, (8, 16, 8192)),
        case("small n, paper's rule", infer, dense_paper, (1, 2, 512), depth=4),
        case("small n, paper's rule", infer, dense_paper, (16, 32, 8192), depth=4),
        case("small n, paper's rule", infer, dense_paper, (32, 64, 8192), depth=4),
        case("small n, training", train, adaptive, (1, 2, 512)),
        case("small n, training", train, adaptive, (8, 16, 8192)),
        case("one layer", infer, adaptive, (250, 500, 1024), depth=1),
        case("a new matrix each call", infer_with_new_matrix, adaptive, (250, 500, 1)),
        case("a new matrix each call", infer_with_new_matrix, adaptive, (250, 2000, 64)),
        case("a new matrix, paper's rule", infer_with_new_matrix, paper, (250, 500, 1)),
        case("a new matrix, paper's rule", infer_with_new_matrix, dense_paper, (250, 500, 128)),
    ]
    print_table(["case", "size", "depth", "auto / plain, 1 thread", "2 threads"], rows)


if __name__ == "__main__":
    main()
