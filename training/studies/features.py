"""Who finds the true features, and what that costs in fit: for docs/dictionary_rivals.md.

    OMP_NUM_THREADS=1 python training/studies/features.py CACHE --minilm FOLDER

CACHE gets 4 GB of signals, and every run's weights and scores, so no run is made twice. FOLDER is
what training/minilm.py wrote, for the cost in fit that is printed last. Install the extras
`bench` and `saelens`.
"""

import argparse
import json
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import torch
from dictionary_methods import BATCH, METHODS, Encode, SAELens, Weights
from dictionary_tasks import unexplained
from feature_task import WIDTH, FeatureTask
from pages import publish

from torch_iista.autoencoder.codes import Explanation
from torch_iista.autoencoder.cut import standing_out
from torch_iista.lightning import learn_dictionary
from torch_iista.operators import Matrix
from torch_iista.prox import NonNegative

PAGE = "dictionary_rivals.md"
ATOMS, NONZEROS, STEPS = 1024, 12, 2000
SEEDS = {"features": (0, 1, 2), "fit": (0,)}
#: The draw of features. Our recipe was tuned on draw 0.
DRAW = 1
RIVALS = ("BatchTopK", "Matryoshka", "MatchingPursuit")
RATES = (0.001, 0.003, 0.009, 0.027)
#: The batches of a rival's trial runs, and of its full ones.
TRIAL_STEPS, RIVAL_STEPS = 1000, 5 * STEPS
FORMATS = {"f1": ".3f", "mcc": ".3f", "unexplained": ".3f", "l0": ".1f"}
MINILM_STEPS = 600

Scores = dict[str, float]


def kept(path: Path, compute: Callable[[], Scores]) -> Scores:
    if not path.exists():
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def with_cut(method: SAELens, weights: Weights, encode: Encode) -> Encode:
    """A rival's encoder, followed by the last step of ours."""
    offset, atoms = method.offset(weights), Matrix(method.dictionary(weights))
    lengths = (method.build(weights).decode(torch.eye(ATOMS)) - offset).norm(dim=1)

    def encode_and_cut(y: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        codes, y_hat = encode(y)
        found = Explanation(codes * lengths, y_hat - offset)
        found = standing_out(atoms, y - offset, found, NonNegative())
        return found.x, found.prediction + offset

    return encode_and_cut


class Study:
    def __init__(self, cache: Path) -> None:
        cache.mkdir(parents=True, exist_ok=True)
        self.cache, self.task = cache, FeatureTask.stored(cache, DRAW, RIVAL_STEPS * BATCH)

    def scores(
        self, name: str, steps: int, settings: dict, part: str = "test", cut: bool = False
    ) -> Scores:
        method = METHODS[name](WIDTH, ATOMS, NONZEROS, True, settings)
        label = "_".join(map(str, [name, steps, *settings.values()]))
        path = self.cache / f"{label}_0{method.suffix}"

        def compute() -> Scores:
            if not path.exists():
                torch.manual_seed(0)
                method.save(method.fit(self.task.signals["train"][: steps * BATCH], steps), path)
            with torch.no_grad():
                weights = method.load(path)
                encode = method.encoder(weights, self.task.signals["validation"][:4096])
                if cut and isinstance(method, SAELens):
                    encode = with_cut(method, weights, encode)
                return self.task.scores(part, method.dictionary(weights), encode)

        return kept(self.cache / f"{label}_{part}{'_cut' * cut}.json", compute)

    def ours(self, aim: str) -> list[str]:
        runs = [self.scores("ours", STEPS, {"aim": aim, "seed": seed}) for seed in SEEDS[aim]]
        middle = {name: median(run[name] for run in runs) for name in FORMATS}
        return [f'ours, `aim="{aim}"`', f"{STEPS:,}", *cells(middle)]

    def rival(self, name: str) -> list[list[str]]:
        def best(rates: Sequence[float], steps: int) -> float:
            return max(
                rates, key=lambda lr: self.scores(name, steps, {"lr": lr}, "validation")["f1"]
            )

        # A longer run may want a lower rate, so the next one down gets a full run too.
        place = max(1, RATES.index(best(RATES, TRIAL_STEPS)))
        rate = best(RATES[place - 1 : place + 1], RIVAL_STEPS)
        return [
            [
                label,
                f"{RIVAL_STEPS:,}",
                *cells(self.scores(name, RIVAL_STEPS, {"lr": rate}, cut=cut)),
            ]
            for label, cut in [(f"{name}, rate {rate}", False), ("the same, with our cut", True)]
        ]


def cells(scores: Scores) -> list[str]:
    return [format(scores[name], FORMATS[name]) for name in FORMATS]


def on_minilm(folder: Path, aim: str) -> Scores:
    coder = learn_dictionary(folder / "block3_train.npy", 1536, 32, aim=aim, steps=MINILM_STEPS)
    y = torch.from_numpy(np.load(folder / "block3_test.npy")[:8192])
    with torch.no_grad():
        codes = coder.encode(y)
        l0 = int(codes.count_nonzero()) / len(y)
        return {"unexplained": unexplained(y, coder.decode(codes)), "l0": l0}


def main(cache: Path, minilm: Path | None) -> None:
    study = Study(cache)
    rows = [*map(study.ours, SEEDS), *[row for name in RIVALS for row in study.rival(name)]]
    publish(PAGE, "features", ["method", "batches", "F1", "MCC", "unexplained", "L0"], rows)
    if minilm:
        for aim in SEEDS:
            print(aim, kept(cache / f"minilm_{aim}.json", partial(on_minilm, minilm, aim)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--minilm", type=Path, metavar="FOLDER")
    main(**vars(parser.parse_args()))
