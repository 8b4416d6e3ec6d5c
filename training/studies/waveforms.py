"""`learn_filters` beside SPORCO, on planted waveforms whose events may overlap.

Run `python training/studies/waveforms.py`, with the extra `bench`. It rewrites part of
docs/recordings.md.
"""

import time
from collections.abc import Iterator

import numpy as np
import torch
from pages import publish
from sporco.dictlrn.cbpdndl import ConvBPDNDictLearn
from sporco.pgm.backtrack import BacktrackStandard
from torch import Tensor
from torch.nn import functional

from torch_iista import Convolution, sparse_encode
from torch_iista.lightning import learn_filters

TRIALS, LENGTH, EVENTS, NOISE = 100, 500, 5, 0.02
#: The waveforms have WIDTH samples, and the filters that learn them SIZE.
WAVES, CHANNELS, WIDTH, SIZE = 3, 2, 31, 41
VALIDATION_SEED, TEST_SEEDS = 0, range(10, 15)
PENALTIES, ITERATIONS = (0.06, 0.12, 0.18, 0.24), (200, 600)

#: A method's name, its filters and codes, and the CPU seconds that it took.
Fit = tuple[str, Tensor, Tensor, float]


def planted(seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Tapered sines, their codes and the noisy trials."""
    random = np.random.default_rng(seed)
    paces = np.pi * (1 + 1.3 * np.arange(WAVES))[:, None, None]
    phases = random.uniform(0, 2 * np.pi, (WAVES, CHANNELS, 1))
    waves = np.hanning(WIDTH) * np.sin(paces * np.linspace(-1, 1, WIDTH) + phases)
    waves /= np.linalg.norm(waves, axis=(1, 2), keepdims=True)
    x = np.zeros((TRIALS, WAVES, LENGTH))
    for trial in x:
        places = WIDTH // 2 + random.choice(LENGTH - WIDTH + 1, EVENTS, replace=False)
        trial[random.integers(WAVES, size=EVENTS), places] = random.uniform(0.7, 1.5, EVENTS)
    noise = random.normal(0, NOISE, (TRIALS, CHANNELS, LENGTH))
    filters, codes, errors = (torch.tensor(each).float() for each in (waves, x, noise))
    return filters, codes, Convolution(filters)(codes) + errors


def ours(y: Tensor) -> Iterator[Fit]:
    started = time.process_time()
    net = learn_filters(y, WAVES, SIZE, EVENTS)
    yield "`learn_filters`", net.atoms, net(y), time.process_time() - started
    x = sparse_encode(net.A, y, nonzeros=EVENTS)
    yield "the same, then `sparse_encode`", net.atoms, x, time.process_time() - started


def sporco(y: Tensor, penalty: float) -> Iterator[Fit]:
    """Its Lasso spreads an event over neighbours, so its events are its codes' highest peaks."""
    start = np.random.default_rng(0).normal(size=(CHANNELS, WAVES, SIZE)) * np.hanning(SIZE)
    settings = {
        "CBPDN": {"rho": 1.0, "NonNegCoef": True},
        "CCMOD": {"Backtrack": BacktrackStandard(), "L": 50.0},
    }
    started, options = time.process_time(), ConvBPDNDictLearn.Options(settings, dmethod="pgm")
    arrays = np.float32(start.transpose(2, 0, 1)), y.numpy().T
    learner = ConvBPDNDictLearn(*arrays, penalty, options, dmethod="pgm", dimK=1, dimN=1)
    for total, more in zip(ITERATIONS, np.diff(ITERATIONS, prepend=0), strict=True):
        learner.opt["MaxMainIter"] = more
        filters = torch.tensor(learner.solve().squeeze().T)
        x = torch.tensor(learner.getcoef().squeeze()).movedim(0, -1).roll(SIZE // 2, -1)
        x = x.where(x >= functional.max_pool1d(x, 3, 1, 1), 0)
        x = x.where(x >= x.flatten().topk(TRIALS * EVENTS).values[-1], 0)
        yield f"SPORCO, {total} iterations", filters, x, time.process_time() - started


def scores(waves: Tensor, x: Tensor, fit: Fit) -> list[float]:
    """The worst cosine, the share of events at their sample and within one, and the seconds."""
    _, filters, found, seconds = fit
    overlaps = Convolution(waves).adjoint(filters).abs().transpose(0, 1).flatten(1)
    cosines, best = overlaps.max(1)
    aligned = [found[:, at // SIZE].roll(at % SIZE - SIZE // 2, -1) for at in best.tolist()]
    hits = (torch.stack(aligned, 1) != 0).float()
    near = functional.max_pool1d(hits, 3, 1, 1)
    return [float(cosines.min()), *[float(each[x != 0].mean()) for each in (hits, near)], seconds]


def main() -> None:
    torch.set_num_threads(1)
    waves, x, y = planted(VALIDATION_SEED)
    list(ours(y))  # so that no timing includes first calls or compiling
    tried = {penalty: scores(waves, x, [*sporco(y, penalty)][-1]) for penalty in PENALTIES}
    penalty = max(tried, key=lambda each: sum(tried[each][:3]))
    print(f"Of {tried}, SPORCO takes λ = {penalty}", flush=True)
    results: dict[str, list[list[float]]] = {}
    for waves, x, y in map(planted, TEST_SEEDS):
        for fit in (*ours(y), *sporco(y, penalty)):
            results.setdefault(fit[0], []).append(scores(waves, x, fit))
    rows = []
    for name, runs in results.items():
        columns = zip(np.median(runs, 0), np.min(runs, 0), (".4f", ".1%", ".1%"), strict=False)
        cells = [f"{median:{form}} ({worst:{form}})" for median, worst, form in columns]
        rows.append([name, *cells, f"{np.median(runs, 0)[-1]:.1f}"])
    header = ["", "cosine", "events at their sample", "within one sample", "seconds"]
    publish("recordings.md", "waveforms", header, rows)


if __name__ == "__main__":
    main()
