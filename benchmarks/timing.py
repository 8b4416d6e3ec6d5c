"""Timing rivals side by side, and printing the result."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from threadpoolctl import threadpool_limits

Job = Callable[[], object]


def seconds(job: Job, repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        job()
    return (time.perf_counter() - start) / repeats


def interleaved(jobs: dict[str, Job], rounds: int = 7, turn: float = 0.1) -> dict[str, float]:
    """Each job's median seconds a call, after a warm-up, from turns of about `turn` seconds.

    Taking turns spreads any drift in the machine's speed over all jobs alike.
    """
    for job in jobs.values():
        job()
    repeats = {name: max(1, round(turn / seconds(job))) for name, job in jobs.items()}
    turns = [
        {name: seconds(job, repeats[name]) for name, job in jobs.items()} for _ in range(rounds)
    ]
    return {name: statistics.median(each[name] for each in turns) for name in jobs}


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Sets the threads of PyTorch and of every BLAS and OpenMP library that is loaded."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    with threadpool_limits(count):
        yield
    torch.set_num_threads(before)


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    def cell(value: object) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return str(value)

    print()
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
