"""The fused kernels against well-written eager PyTorch, our plain path and `torch.compile`."""

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.eager import (
    EagerIntegral,
    EagerNetwork,
    EagerSelfTuning,
    EagerTrainable,
    eager_paper_solver,
)
from benchmarks.problems import paper_problem
from benchmarks.timing import Job, interleaved, print_table, seconds, threads
from benchmarks.workloads import benchmark, self_tuning, trained, trained_integral
from torch_iista import IISTALayer, LeastSquares, UnrolledNet, solve

HEADER = [
    "work",
    "threads",
    "fused",
    "eager",
    "compiled",
    "plain",
    "eager / fused",
    "compiled / fused",
]


def on_backend(net: UnrolledNet, backend: str) -> UnrolledNet:
    net = copy.deepcopy(net)
    net.backend = backend
    return net


def in_eager(net: UnrolledNet, for_training: bool = False) -> Any:
    layer = net.steps[0]
    if isinstance(layer, IISTALayer):
        return (EagerSelfTuning if layer.self_tuning else EagerIntegral)(net.A, net)
    return (EagerTrainable if for_training else EagerNetwork)(net.A, net)


def compare(work: str, jobs: dict[str, Job], per: int) -> list[list[object]]:
    rows = []
    for count in (1, 2):
        with threads(count):
            micro = {name: 1e6 * value / per for name, value in interleaved(jobs).items()}
        for ours, label in (("fused", work), ("frozen", f"{work}, frozen")):
            if ours in micro:
                others = [micro.get(name, "") for name in HEADER[3:6]]
                ratios = [time and time / micro[ours] for time in others[:2]]
                rows.append([label, count, micro[ours], *others, *ratios])
    return rows


@torch.inference_mode()
def inference(
    work: str, net: UnrolledNet, y: Tensor, with_compile: bool = False
) -> list[list[object]]:
    models = {
        "fused": on_backend(net, "fused"),
        "eager": in_eager(net),
        "plain": on_backend(net, "torch"),
    }
    if len(y) == 1:
        models["frozen"] = models["fused"].frozen()
    if with_compile:
        models["compiled"] = torch.compile(models["eager"], fullgraph=True, dynamic=False)
        print(f"torch.compile took {seconds(partial(models['compiled'], y)):.1f} s for {work}")
    for model in models.values():
        torch.testing.assert_close(model(y), net(y), atol=1e-3, rtol=0)
    return compare(work, {name: partial(model, y) for name, model in models.items()}, len(y))


@torch.inference_mode()
def paper_solver(count: int) -> list[list[object]]:
    A, y = paper_problem(count)
    layer, tau = IISTALayer(alpha=0.02, learn=False), torch.linalg.matrix_norm(A, 2).item() ** -2
    jobs = {
        "fused": lambda: solve(LeastSquares(A, y), layer, tol=1e-10, backend="fused").x,
        "eager": lambda: eager_paper_solver(A, y, tau, k_i=1e-3, alpha=0.02),
        "plain": lambda: solve(LeastSquares(A, y), layer, tol=1e-10, backend="torch").x,
    }
    torch.testing.assert_close(jobs["fused"](), jobs["eager"](), atol=1e-7, rtol=0)
    return compare(f"the paper's solver, batch {count}", jobs, count)


def training(work: str, net: UnrolledNet, y: Tensor, x: Tensor) -> list[list[object]]:
    models = {
        "fused": on_backend(net, "fused"),
        "eager": in_eager(net, for_training=True),
        "plain": on_backend(net, "torch"),
    }

    def step(model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
        optimizer.zero_grad()
        (model(y) - x).square().sum().log().backward()
        optimizer.step()

    for name, model in models.items():
        torch.testing.assert_close(model(y), net(y), atol=1e-3, rtol=0)
        print(f"{name} saves {saved_bytes(model, y) / 1e6:.1f} MB for backward")
    # At a rate of 0 the optimiser does all its work, and every step meets the same network.
    jobs = {
        name: partial(step, model, torch.optim.Adam(model.parameters(), 0.0, fused=True))
        for name, model in models.items()
    }
    return compare(work, jobs, len(y))


def saved_bytes(model: nn.Module, y: Tensor) -> int:
    storages = {}

    def note(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        model(y)
    return sum(storage.nbytes() for storage in storages.values())


def main() -> None:
    (y, x), net, adaptive = benchmark().test, self_tuning(), trained()
    rows = [
        *inference("self-tuning, batch 1,024", net, y, with_compile=True),
        *training("self-tuning, a training step, batch 64", net, y[:64], x[:64]),
        *inference("self-tuning, one signal", net, y[:1], with_compile=True),
        *inference("two-sided, batch 1,024", trained_integral(), y),
        *training("two-sided, a training step, batch 64", trained_integral(), y[:64], x[:64]),
        *inference("adaptive, batch 1,024", adaptive, y),
        *inference("adaptive, a γ for each layer", trained(shared_gamma=False), y),
        *training("adaptive, a training step, batch 64", adaptive, y[:64], x[:64]),
        *inference("adaptive, one signal", adaptive, y[:1]),
        *paper_solver(1),
        *paper_solver(256),
    ]
    print("\nMicroseconds a signal:")
    print_table(HEADER, rows)

    def with_threads(count: int) -> None:
        torch.set_num_threads(count)
        net(y)

    with torch.inference_mode(), threads(2):
        times = interleaved({str(count): partial(with_threads, count) for count in (1, 2)}, 15, 0.3)
    print(f"\nTwo threads against one, batch 1,024: {times['1'] / times['2']:.2f} times")


if __name__ == "__main__":
    main()
