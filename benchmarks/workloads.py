"""The benchmark, and the networks trained for it."""

import time
from functools import cache

from torch_iista import IISTALayer, UnrolledNet
from torch_iista.lightning import Synthetic, UnrolledModule, fit

BATCH = 1024


@cache
def benchmark(snr_db: float | None = None) -> Synthetic:
    """The 250 x 500 benchmark. Anything that is tuned is tuned on its validation signals."""
    return Synthetic(snr_db=snr_db, validation_size=BATCH, test_size=BATCH)


def self_tuning(depth: int = 16, snr_db: float | None = None) -> UnrolledNet:
    return UnrolledNet(benchmark(snr_db).A, IISTALayer(self_tuning=True), depth)


@cache
def trained_self_tuning(depth: int, snr_db: float | None) -> tuple[UnrolledNet, float]:
    """A self-tuning network, and the seconds that its training took."""
    model, start = UnrolledModule(["self_tuning"], depth), time.process_time()
    return fit(model, benchmark(snr_db), steps=300)["self_tuning"], time.process_time() - start


@cache
def trained_integral() -> UnrolledNet:
    """A network of two-sided, whitened I-ISTA layers."""
    net = UnrolledNet(benchmark().A, IISTALayer(two_sided=True, whiten=True))
    return fit(UnrolledModule([], nets={"net": net}), benchmark(), steps=300)["net"]


@cache
def trained(shared_gamma: bool = True) -> UnrolledNet:
    """A network of adaptive layers."""
    model = UnrolledModule(["adaptive"], tied=["gamma"] if shared_gamma else False)
    return fit(model, benchmark(), steps=600)["adaptive"]
