"""A training step of `SparseCoding`, over that of a hand-written LISTA block."""

from functools import partial

import torch
from torch import Tensor, nn

from benchmarks.against_eager import saved_bytes
from benchmarks.timing import Job, interleaved, print_table, threads
from torch_iista import SparseCoding, SparseCoding2d
from training.lista import ListaBlock

#: The shape of the input, that of the atoms, and the depth.
CASES = {
    "2,048 tokens, 128 x 512, 4 layers": ((2048, 128), (512, 128), 4),
    "64 signals, 64 x 128, 4 layers": ((64, 64), (128, 64), 4),
    "16 maps of 32 x 16², 64 filters of 3², 3 layers": ((16, 32, 16, 16), (64, 32, 3, 3), 3),
    "8 pictures of 48², 32 filters of 7², 4 layers": ((8, 1, 48, 48), (32, 1, 7, 7), 4),
}


def training_step(block: nn.Module, y: Tensor) -> Job:
    """Adam moves the atoms, so our block has to measure them again. The input takes a gradient."""
    optimiser = torch.optim.Adam(block.parameters(), 1e-4, fused=True)
    target = torch.rand_like(block(y))

    def step() -> None:
        optimiser.zero_grad()
        y.grad = None
        nn.functional.mse_loss(block(y), target).backward()
        optimiser.step()

    return step


def row(inputs: tuple[int, ...], shape: tuple[int, ...], depth: int) -> list[float]:
    atoms, features, *sides = shape
    kind = partial(SparseCoding2d, kernel_size=sides[0]) if sides else SparseCoding
    blocks = {
        "ours": kind(features, atoms, depth=depth),
        "usual": ListaBlock(shape, depth),
        "lean": ListaBlock(shape, depth, lean=True),
    }
    y = torch.randn(inputs, requires_grad=True)
    jobs = {name: training_step(block, y) for name, block in blocks.items()}
    time, *times = interleaved(jobs, rounds=15).values()
    kept, *others = (saved_bytes(block, y) for block in blocks.values())
    with torch.autocast("cpu", torch.bfloat16):
        in_half = saved_bytes(blocks["ours"], y)
    ratios = [time / times[0], kept / others[0], time / times[1], kept / others[1]]
    return [1e3 * time, *ratios, in_half / kept]


def main() -> None:
    torch.manual_seed(0)
    header = ["ms", "time / LISTA", "memory / LISTA", "time / lean", "memory / lean", "in bfloat16"]
    for count in (1, 2):
        with threads(count):
            rows = [[name, *row(*case)] for name, case in CASES.items()]
        print_table([f"{count} thread(s)", *header], rows)
