"""What the plain PyTorch path costs where a GPU or a compiler runs it."""

import os
import subprocess
import sys
import tempfile
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.timing import print_table, seconds
from torch_iista import IISTALayer, UnrolledNet

FORMS = {"self-tuning": {"self_tuning": True}, "two-sided": {"two_sided": True}, "the paper's": {}}


class Operations(TorchDispatchMode):
    """Counts the operations that a GPU would launch, which views and allocations are not."""

    count = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        self.count += not (function.is_view or "empty" in str(function))
        return function(*args, **(kwargs or {}))


def operations_of_a_layer(layer: IISTALayer, is_training: bool) -> float:
    """What one more layer adds to inference, or to both passes with a learned dictionary."""

    def operations(depth: int) -> int:
        A, y = torch.randn(64, 128), torch.randn(16, 64)
        net = UnrolledNet(A, layer, depth, learn_dictionary=is_training, backend="torch")
        with torch.set_grad_enabled(is_training):
            net(y)
            with Operations() as seen:
                x = net(y)
                if is_training:
                    x.square().sum().backward()
        return seen.count

    return (operations(8) - operations(4)) / 4


class LISTABlock(nn.Module):
    """Four layers with a learned dictionary, as a user would write them by hand."""

    def __init__(self, D: Tensor) -> None:
        super().__init__()
        self.D, self.tau = nn.Parameter(D), nn.Parameter(torch.full((4,), 0.1))
        self.theta = nn.Parameter(torch.full((4,), 0.01))

    def forward(self, y: Tensor) -> Tensor:
        D, x = normalize(self.D, dim=0), y.new_zeros(len(y), self.D.shape[1])
        for tau, theta in zip(self.tau, self.theta, strict=True):
            z = x + tau * (y - x @ D.T) @ D
            x = z.sign() * (z.abs() - theta).relu()
        return x


def compile_here(name: str) -> float:
    """The seconds to compile and run both passes."""
    D, y = torch.randn(64, 128), torch.randn(32, 64)
    ours = UnrolledNet(D, IISTALayer(self_tuning=True), 4, learn_dictionary=True)
    model = torch.compile(ours if name == "ours" else LISTABlock(D), fullgraph=True)
    return seconds(lambda: model(y).square().sum().backward())


def compile_afresh(name: str) -> float:
    """The same in a new process with an empty cache, as on a user's first run."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "benchmarks.plain_path", name]
        environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": cache}
        return float(subprocess.check_output(command, env=environment))


def main() -> None:
    rows = [
        [name, *(operations_of_a_layer(IISTALayer(**options), each) for each in (False, True))]
        for name, options in FORMS.items()
    ]
    print_table(["operations a layer", "inference", "training with a learned D"], rows)
    turns = [[compile_afresh(name) for name in ("ours", "lista")] for _ in range(3)]
    ours, lista = map(median, zip(*turns, strict=True))
    header = ["seconds to compile 4 layers", "self-tuning", "LISTA block", "ratio"]
    print_table(header, [["both passes", ours, lista, ours / lista]])


if __name__ == "__main__":
    print(compile_here(sys.argv[1])) if sys.argv[1:] else main()
