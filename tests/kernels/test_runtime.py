"""Threads, forks and the compilation cache."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numba.core.caching
import numba.core.cpu
import pytest
import torch
from torch.utils.data import DataLoader

from torch_iista import AdaptiveIISTALayer, UnrolledNet
from torch_iista.kernels import compiler, threads
from torch_iista.layers import stack_kernel
from torch_iista.support import loading, torch_internals


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def net():
    return UnrolledNet(torch.randn(30, 50), AdaptiveIISTALayer(rho=1.5), depth=4, backend="fused")


@pytest.mark.parametrize("count", [1, 2])
def test_it_uses_as_many_threads_as_torch(set_threads, count):
    set_threads(count)
    meeting, names, seen = threading.Barrier(count, timeout=60), set(), []

    def worker(spans):
        meeting.wait()
        names.add(threading.get_ident())
        seen.extend(spans)

    threads.share(10, 3, worker)
    assert len(names) == torch.get_num_threads() == count
    assert sorted(seen) == [(0, 3), (3, 6), (6, 9), (9, 10)]


def test_neither_threads_nor_neighbours_change_a_bit(net, set_threads):
    y, results = torch.randn(200, 30), []
    for count in (1, 2):
        set_threads(count)
        x = net(y)
        results.append([x, *torch.autograd.grad(x.sum(), list(net.parameters()))])
    assert all(map(torch.equal, *results))
    with torch.no_grad():
        assert torch.equal(net(y[7]), net(y)[7])


def test_several_python_threads_at_once(net, set_threads):
    set_threads(2)
    batches = torch.randn(16, 100, 30)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(torch.no_grad()(net), batches))
    with torch.no_grad():
        assert torch.equal(torch.stack(results), net(batches))


@pytest.mark.skipif(sys.platform == "win32", reason="no fork")
def test_forked_workers_after_the_pool_has_started(net, set_threads):
    set_threads(2)
    y, encode = torch.randn(400, 30), torch.no_grad()(net)
    expected = encode(y)
    loader = DataLoader(
        y.split(100),
        batch_size=None,
        collate_fn=encode,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=120,
    )
    assert torch.equal(torch.cat(list(loader)), expected)


def test_a_second_process_imports_little_and_compiles_nothing(net):
    net(torch.randn(30))
    script = """
import gc, sys, torch, torch_iista
assert not {"numba", "lightning", "matplotlib"} & set(sys.modules)
assert sum(name.startswith("torch_iista") for name in sys.modules) <= 70
assert torch_iista.deepinv.SparseReconstructor and torch_iista.theory.certify
assert all(getattr(torch_iista, name).__name__ == name for name in torch_iista.__all__)
problem = torch_iista.LeastSquares(torch.eye(4), torch.eye(4))
torch_iista.solve(problem, torch_iista.AdaptiveIISTALayer())
assert gc.isenabled()
from torch_iista.kernels.stack.forward import run_signals
print(len(run_signals.stats.cache_hits), len(run_signals.stats.cache_misses))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.split() == ["1", "0"], result.stderr


def test_kernels_compile_where_no_cache_folder_is_writable(monkeypatch):
    def refuse(_):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)

    def double(value):
        return 2 * value

    assert compiler.kernel(double)(21) == 42


def test_the_cache_key_holds_the_width_of_a_vector(monkeypatch):
    def name_under(width):
        monkeypatch.setattr(compiler, "VECTOR_BYTES", width)
        compiler._fingerprint.cache_clear()
        return compiler.kernel(lambda: 0).py_func.__qualname__

    assert name_under(64) != name_under(256)
    compiler._fingerprint.cache_clear()


@pytest.mark.parametrize("fault", ["NUMBA_DISABLE_JIT", "numba differs", "PyTorch differs"])
def test_without_what_the_kernels_need_the_plain_path_runs_and_says_so_once(fault, monkeypatch):
    if fault == "PyTorch differs":
        monkeypatch.setattr(torch_internals, "missing", set())
        monkeypatch.delattr(torch.autograd.forward_ad, "_current_level")
    elif fault == "numba differs":
        monkeypatch.setattr(numba.core.cpu, "CPUTargetOptions", object)
    else:
        monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    monkeypatch.delitem(sys.modules, compiler.__name__)
    monkeypatch.setattr(stack_kernel, "kernel_module", cache(loading.kernel_module.__wrapped__))
    A, y, layer = torch.randn(30, 50), torch.randn(30), AdaptiveIISTALayer(rho=1.5)
    with pytest.warns(RuntimeWarning, match=fault) as said:
        found = [UnrolledNet(A, layer)(y) for _ in range(2)]
    assert len(said) == 1
    assert torch.equal(found[1], UnrolledNet(A, layer, backend="torch")(y))
    with pytest.raises(ValueError, match='backend="fused" needs'):
        UnrolledNet(A, layer, backend="fused")(y)


def test_work_is_done_when_the_pool_has_shut_down(set_threads, monkeypatch):
    set_threads(2)
    with ThreadPoolExecutor() as closed:  # as every pool is, once the main thread has ended
        monkeypatch.setattr(threads, "_pool", lambda: closed)
    seen = []
    threads.share(10, 3, seen.extend)
    assert seen == [(0, 3), (3, 6), (6, 9), (9, 10)]


def test_a_cache_file_of_another_signature_is_not_run(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def results_and_hits():
        def halve(value):
            return value / 2

        compiled = compiler.kernel(halve)
        return [compiled(3), compiled(5j)], len(compiled.stats.cache_hits)

    results_and_hits()
    first, second = tmp_path.rglob("*.nbc")
    first.write_bytes(second.read_bytes())
    assert [results_and_hits() for _ in range(2)] == [([1.5, 2.5j], 1), ([1.5, 2.5j], 2)]


@pytest.mark.parametrize("fault", ["empty index", "short code", "changed code", "full disk"])
def test_a_cache_that_fails_costs_only_a_compilation(fault, monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def was_cached():
        def triple(value):
            return 3 * value

        compiled = compiler.kernel(triple)
        assert compiled(14) == 42
        return bool(compiled.stats.cache_hits)

    def refuse(*_):
        raise OSError("no space left on device")

    with monkeypatch.context() as patch:
        if fault == "full disk":
            patch.setattr(numba.core.caching.IndexDataCacheFile, "_save_data", refuse)
        assert not was_cached()
    for path in tmp_path.rglob("*.nbi" if fault == "empty index" else "*.nbc"):
        data = path.read_bytes()
        changed = data[:300] + bytes(byte ^ 1 for byte in data[300:400]) + data[400:]
        path.write_bytes({"empty index": b"", "short code": data[:99]}.get(fault, changed))
    assert [was_cached(), was_cached()] == [False, True]
