"""What a learned controller costs: beside its rule alone, and as codes grow longer."""

from functools import partial

import torch
from torch import Tensor, nn

from benchmarks.against_eager import saved_bytes
from benchmarks.timing import interleaved, print_table, threads
from torch_iista import Controller, IISTALayer, UnrolledNet

ROWS, DEPTH = 48, 16


def network(A: Tensor, controller: Controller | None) -> UnrolledNet:
    if controller:
        nn.init.normal_(controller.correct.weight, std=0.03)
    layer = IISTALayer(self_tuning=True, controller=controller)
    return UnrolledNet(A, layer, DEPTH, backend="torch")


def train(net: UnrolledNet, y: Tensor) -> None:
    net(y).square().sum().backward()


def main() -> None:
    torch.manual_seed(0)
    rows = []
    for length in (128, 512, 2048):
        A = torch.randn(ROWS, length)
        y = (torch.randn(1024, length) * (torch.rand(1024, length) < 10 / length)) @ A.T
        alone, ours = network(A, None), network(A, Controller())
        jobs = {
            "inference": torch.no_grad()(partial(ours, y)),
            "step": partial(train, ours, y[:32]),
            "alone": partial(train, alone, y[:32]),
        }
        with threads(1):
            times = interleaved(jobs, rounds=5, turn=0.3)
        ratio, kept = times["step"] / times["alone"], saved_bytes(ours, y[:32]) / 1e6
        rows.append([length, 1e6 * times["inference"] / len(y), 1e3 * times["step"], ratio, kept])
    header = [
        "atoms",
        "inference, µs a signal",
        "training step, ms",
        "over the rule alone",
        "MB kept",
    ]
    print_table(header, rows)
