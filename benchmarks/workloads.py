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


@cache
def trained_integral() -> UnrolledNet:
    """A network of two-sided, whitened I-ISTA layers."""
    net = UnrolledNet(benchmark().A, IISTALayer(two_sided=True, whiten=True))
    return fit(UnrolledModule([], nets={"net": net}), benchmark(), steps=300)["net"]


@cache
def trained(
    depth: int = 16, snr_db: float | None = None, shared_gamma: bool = True
) -> tuple[UnrolledNet, float]:
    """An adaptive network, and the seconds that its training took."""
    model = UnrolledModule(["adaptive"], depth, tied=["gamma"] if shared_gamma else False)
    start = time.perf_counter()
    net = fit(model, benchmark(snr_db), steps=600)["adaptive"]
    return net, time.perf_counter() - start
