"""Sharing blocks of signals among as many threads as PyTorch is set to use."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache

import torch

Span = tuple[int, int]


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch_iista")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of the threads


def share(count: int, block: int, worker: Callable[[Iterator[Span]], None]) -> None:
    """Calls `worker` in each thread, with an iterator from which they all draw spans of signals."""
    if count <= block:
        return worker(iter([(0, count)] if count else []))
    spans = [(first, min(first + block, count)) for first in range(0, count, block)]
    remaining = iter(spans)
    helpers = []
    try:
        with suppress(RuntimeError):  # once the main thread has ended, no pool takes work
            for _ in range(min(torch.get_num_threads(), len(spans)) - 1):
                helpers.append(_pool().submit(worker, remaining))
        worker(remaining)
    finally:
        spans.clear()  # after Ctrl-C, the helpers stop at their next span
        for helper in helpers:
            if not helper.cancel():
                helper.result()
