"""`sparse_encode` beside other sparse coders, on one thread. See docs/encoding_rivals.md.

python -m benchmarks.encoding [PART ...] [--spectra FOLDER] [--minilm FOLDER]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from resource import RUSAGE_SELF, getrusage

import numpy as np
import spams
from abess import LinearRegression
from scipy.optimize import nnls
from sklearn.linear_model import orthogonal_mp_gram

from benchmarks.encoding_cases import (
    EVENT_NOISE,
    Case,
    events,
    language_case,
    patch_cases,
    planted,
    planted_cases,
    unit,
)
from benchmarks.timing import interleaved, print_table, threads
from torch_iista import sparse_encode

#: Takes atoms of norm 1 and signals as rows, and gives codes as rows.
Coder = Callable[[np.ndarray, np.ndarray], np.ndarray]
VALIDATION, TEST = 20, 300


def _spams(method: Callable, A: np.ndarray, y: np.ndarray, **options: float) -> np.ndarray:
    return method(np.asfortranarray(y.T), np.asfortranarray(A), numThreads=1, **options).toarray().T


def _refitted(coder: Coder, k: int, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Least squares on the k largest coefficients: how a coder without a count is told k."""
    codes = np.zeros((len(y), A.shape[1]))
    for code, rough, signal in zip(codes, coder(A, y), y, strict=True):
        kept = np.argsort(-abs(rough))[: min(k, np.count_nonzero(rough))]
        code[kept] = np.linalg.lstsq(A[:, kept], signal)[0]
    return codes


def _lasso(share: float, nonnegative: bool, A: np.ndarray, y: np.ndarray) -> np.ndarray:
    return _spams(spams.lasso, A, unit(y.T).T, lambda1=share, mode=2, pos=nonnegative)


def _abess(k: int, settings: dict[str, float], A: np.ndarray, y: np.ndarray) -> np.ndarray:
    model = LinearRegression(support_size=[k], fit_intercept=False, thread=1, **settings)
    return np.stack([model.fit(A, signal).coef_.copy() for signal in y])


def rivals(case: Case) -> dict[str, list[Coder]]:
    """Each rival's settings, all told the true k."""
    k, shares = case.k, (0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-5)
    splicings = [
        {"exchange_num": most, "splicing_type": kind, "alpha": [ridge], "max_iter": 50}
        for most in (2, k)
        for kind in (0, 1)
        for ridge in (0, 1e-3)
    ]
    coders: dict[str, list[Coder]] = {
        "SPAMS `omp`": [partial(_spams, spams.omp, L=k)],
        "SPAMS `lasso`": [
            partial(_refitted, partial(_lasso, s, case.nonnegative), k) for s in shares
        ],
        "scikit-learn's OMP": [
            lambda A, y: orthogonal_mp_gram(A.T @ A, A.T @ y.T, n_nonzero_coefs=k).T
        ],
        "abess": [partial(_abess, k, settings) for settings in splicings],
    }
    if case.nonnegative:
        coders["SciPy's NNLS"] = [
            partial(_refitted, lambda A, y: np.stack([nnls(A, row)[0] for row in y]), k)
        ]
    return coders


def _run(coder: Coder, case: Case) -> np.ndarray:
    return coder(unit(case.A), case.y) / np.linalg.norm(case.A, axis=0)


def compare(case: Case) -> dict[str, str]:
    """A cell for each method. Rivals are tuned on signals of their own."""
    validation, test = case.part(slice(VALIDATION)), case.part(slice(VALIDATION, None))

    def ours(part: Case, **told: int) -> np.ndarray:  # a copy of A, so that its set-up is timed
        return sparse_encode(part.A.copy(), part.y, nonnegative=part.nonnegative, **told)

    methods = {"`sparse_encode`, told k": partial(ours, nonzeros=case.k)}
    if case.x is not None:
        methods["`sparse_encode`, told nothing"] = ours
    for name, settings in rivals(case).items():
        best = min(settings, key=lambda coder: validation.error(_run(coder, validation)))
        methods[name] = partial(_run, best)
    cells, fits = {}, {}
    for name, method in methods.items():
        method(validation)
        times: list[float] = []
        while len(times) < 5 and sum(times) < 0.5:
            start, codes = time.perf_counter(), method(test)
            times.append(time.perf_counter() - start)
        share = "" if case.x is None else f"{test.recovered(codes):.1%}, "
        error = f"{test.error(codes):.{2 if case.x is None else 1}f}"
        cells[name] = f"{share}{error} dB, {np.median(times) / len(test.y) * 1e6:,.0f} µs"
        fits[name] = np.linalg.norm(codes @ test.A.T - test.y, axis=1)
    if case.x is not None:
        oracle = _run(partial(_refitted, lambda A, y: test.x, case.k), test)
        cells["told the support"] = f"{test.recovered(oracle):.1%}, {test.error(oracle):.1f} dB"
    if not case.nonnegative:
        omp = np.minimum(fits["SPAMS `omp`"], fits["scikit-learn's OMP"])
        worse = np.sum(fits["`sparse_encode`, told k"] > omp * (1 + 1e-6) + 1e-12)
        print(f"{case.name}: {worse} of {len(omp)} signals are fitted worse than by an OMP")
    return cells


def _print_cases(cases: list[Case]) -> None:
    columns = [compare(case) for case in cases]
    names = dict.fromkeys(name for column in columns for name in column)
    rows = [
        [name, *[column.get(name, "").replace("-", "−") for column in columns]] for name in names
    ]
    print_table(["", *[case.name for case in cases]], rows)


def growth() -> None:
    """Eight atoms of 100 measurements, as the dictionary and the batch grow."""
    rows = []
    for n, count in ((200, 1000), (200, 10_000), (2000, 1000), (20_000, 100)):
        A = unit(np.random.default_rng(0).standard_normal((100, n)))
        case = planted("", A, 8, 40, count)
        sparse_encode(A.copy(), case.y[:2], nonzeros=8)
        start, codes = time.perf_counter(), sparse_encode(A, case.y, nonzeros=8)
        each = (time.perf_counter() - start) / count * 1e6
        rows.append([f"{n:,}", f"{count:,}", f"{case.recovered(codes):.0%}", each, each / n * 1e3])
    print_table(["atoms", "signals", "recovered", "µs a signal", "ns a signal and atom"], rows)


def greedy(minilm: Path | None) -> None:
    """One greedy pass beside SPAMS, which is spared making its sparse result dense."""
    cases = [case.part(slice(VALIDATION, VALIDATION + 2000)) for case in patch_cases()]
    cases += [replace(c, A=np.float32(c.A), y=np.float32(c.y)) for c in cases]
    rows = []
    for case in [*cases, *([language_case(minilm)] if minilm else [])]:
        A, y, k, columns = case.A, case.y, case.k, np.asfortranarray(case.A)
        jobs = {
            "ours": lambda A=A, y=y, k=k: sparse_encode(A.copy(), y, nonzeros=k, thorough=False),
            "SPAMS": partial(spams.omp, y.T, columns, L=k, eps=0, numThreads=1),
        }
        errors = case.error(jobs["ours"]()), case.error(jobs["SPAMS"]().toarray().T)
        ours, theirs = (each / len(y) * 1e6 for each in interleaved(jobs).values())
        cells = [f"{e:.2f} dB, {t:.3g} µs" for e, t in zip(errors, (ours, theirs), strict=True)]
        rows.append([f"{case.name}, {A.dtype}", *cells, f"{ours / theirs:.2f}"])
    print_table(["", "`thorough=False`", "SPAMS `omp`", "ratio of times"], rows)


def long() -> None:
    """Planted events under a convolution. Run it alone, since GiB is the process's peak."""
    rows = []
    for size in ((2000,), (100_000,), (1_000_000,), (256, 256), (32, 32, 32)):
        A, x, y = events(size)
        start, codes = time.process_time(), sparse_encode(A, y, noise=EVENT_NOISE)
        seconds, peak = time.process_time() - start, getrusage(RUSAGE_SELF).ru_maxrss / 2**20
        counts = [f"{int(each.count_nonzero()):,}" for each in (x, x * codes, codes * (x == 0))]
        error = float(20 * ((codes - x).norm() / x.norm()).log10())
        rows.append([" × ".join(f"{n:,}" for n in size), *counts, error, seconds, peak])
    print_table(["samples", "events", "found", "false", "NMSE, dB", "seconds", "GiB"], rows[1:])


def main(
    parts: tuple[str, ...] = (), spectra: Path | None = None, minilm: Path | None = None
) -> None:
    known = {
        "patches": lambda: _print_cases([c.part(slice(VALIDATION + 2000)) for c in patch_cases()]),
        "planted": lambda: _print_cases([*planted_cases(VALIDATION + TEST, spectra)]),
        "growth": growth,
        "greedy": partial(greedy, minilm),
        "long": long,
    }
    with threads(1), warnings.catch_warnings(action="ignore"):
        for part in parts or known:
            known[part]()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="patches, planted, growth, greedy or long")
    parser.add_argument("--spectra", type=Path, help="the folder of USGS_1995_Library.mat")
    parser.add_argument("--minilm", type=Path, help="the folder that training/minilm.py wrote")
    main(**vars(parser.parse_args()))
