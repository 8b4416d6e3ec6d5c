"""A coder inside GPT-2, beside two of SAELens's: `python training/gpt2.py FOLDER`.

It needs `torch-iista[saelens]`, whose `transformers` downloads the model from Hugging Face, and
Debian's `wordnet-base` and `fortunes` for the texts. Activations and autoencoders are kept in the
folder, so a second run goes on where the first stopped.
"""

import argparse
import copy
import random
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from statistics import median
from typing import Any

import torch
from minilm import glosses
from sae_lens import MatchingPursuitTrainingSAEConfig, TopKTrainingSAEConfig, TrainingSAE
from sae_lens.config import SAETrainerConfig
from sae_lens.training.sae_trainer import SAETrainer
from studies.pages import publish
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.hooks import RemovableHandle
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_iista import SparseAutoencoder, load, save
from torch_iista.lightning import learn_dictionary

MODEL = "openai-community/gpt2"
#: The block whose output is coded, counted from 1. The model has twelve.
BLOCK = 3
#: The tokens in a window of text, and the windows in each part.
CONTEXT = 128
WINDOWS = {"test": 48, "validation": 32, "train": 807}
OTHER_WINDOWS = {"other": 32, "other_validation": 16}
ATOMS, NONZEROS, BATCH, STEPS, SEEDS = 1536, 32, 256, 400, range(3)
#: Each rival's config, and its learning rates. Validation signals choose one, on the first seed.
RIVALS: dict[str, Any] = {
    "MatchingPursuit": (
        partial(
            MatchingPursuitTrainingSAEConfig,
            max_iterations=NONZEROS,
            residual_threshold=0,
            stop_on_duplicate_support=False,
            decoder_init_norm=1.0,
        ),
        (0.003, 0.006, 0.012),
    ),
    "TopK": (partial(TopKTrainingSAEConfig, k=NONZEROS), (0.002, 0.004, 0.008, 0.016)),
}
PROMPT = "a river that flows through the western United"


def kept(path: Path, make: Callable[[], Any]) -> Any:
    if not path.exists():
        torch.save(make(), partial_file := path.with_name("partial"))
        partial_file.rename(path)
    return torch.load(path)


def quotations(fortunes: Path) -> list[str]:
    """Passages from books, and sayings, each on one line, in a fixed random order."""
    files = [fortunes / name for name in ("literature", "wisdom")]
    text = "".join(file.read_text(encoding="utf-8") for file in files)
    passages = [" ".join(each.split()) for each in text.split("\n%\n")]
    random.Random(0).shuffle(passages)
    return passages


def windows(tokenizer: Any, texts: Iterator[str], counts: dict[str, int]) -> dict[str, Tensor]:
    """Each part's token ids, (windows, CONTEXT). No text is in two windows."""

    def window() -> list[int]:
        ids = [tokenizer.bos_token_id]
        while len(ids) < CONTEXT:
            ids += tokenizer(next(texts) + "\n").input_ids
        return ids[:CONTEXT]

    return {part: torch.tensor([window() for _ in range(n)]) for part, n in counts.items()}


@torch.no_grad()
def activations(ids: Tensor) -> Tensor:
    """The block's output for each token, but for the marker that starts each window."""
    body: Any = AutoModelForCausalLM.from_pretrained(MODEL).transformer
    body.h, body.ln_f = body.h[:BLOCK], nn.Identity()
    return torch.cat([body(some).last_hidden_state[:, 1:].flatten(0, 1) for some in ids.split(8)])


class Rival(nn.Module):
    """An SAE of SAELens, for signals like y once they are centred and of mean length √features."""

    def __init__(self, name: str, y: Tensor, seed: int) -> None:
        super().__init__()
        self.centre = y.mean(0)
        self.scale = (y[:8000] - self.centre).norm(dim=1).mean() / y.shape[1] ** 0.5
        torch.manual_seed(seed)
        self.sae = TrainingSAE.from_dict(RIVALS[name][0](d_in=y.shape[1], d_sae=ATOMS).to_dict())

    def fit(self, y: Tensor, rate: float) -> dict[str, Tensor]:
        # The trainer's defaults suit far longer runs: a constant rate, and a late first revival.
        schedule = {"lr_warm_up_steps": STEPS // 20, "lr_decay_steps": STEPS // 2}
        config = SAETrainerConfig(
            STEPS * BATCH, BATCH, lr=rate, lr_end=rate, dead_feature_window=100, **schedule
        )
        batches = ((batch - self.centre) / self.scale for batch in y.split(BATCH))
        trainer = SAETrainer(config, self.sae, batches)
        trainer.optimizer.param_groups[0]["fused"] = True  # the same steps, sooner
        trainer.fit()
        return self.state_dict()

    def encode(self, y: Tensor) -> Tensor:
        return self.sae.encode((y - self.centre) / self.scale)

    def forward(self, y: Tensor) -> Tensor:
        return self.centre + self.scale * self.sae.decode(self.encode(y))


@torch.no_grad()
def unexplained(coder: nn.Module, y: Tensor) -> float:
    return float((coder(y) - y).square().sum() / (y - y.mean(0)).square().sum())


def shuffled(y: Tensor, seed: int) -> Tensor:
    return y[torch.randperm(len(y), generator=torch.Generator().manual_seed(seed))]


def train_ours(train: Tensor, folder: Path, seed: int) -> SparseAutoencoder:
    if not (path := folder / f"coder_{seed}.safetensors").exists():
        coder = learn_dictionary(train, ATOMS, NONZEROS, steps=STEPS, batch_size=BATCH, seed=seed)
        save(coder, path)
    return load(path)


def train_rival(name: str, train: Tensor, validation: Tensor, folder: Path) -> list[Rival]:
    """One for each seed, at the best learning rate."""

    def trained(rate: float, seed: int) -> Rival:
        rival = Rival(name, y := shuffled(train, seed), seed)
        path = folder / f"{name}_{rate}_{seed}.pt"
        rival.load_state_dict(kept(path, partial(rival.fit, y, rate)))
        return rival.eval()

    scores = {rate: unexplained(trained(rate, SEEDS[0]), validation) for rate in RIVALS[name][1]}
    print(f"{name}'s unexplained share at each rate:", scores, flush=True)
    return [trained(min(scores, key=scores.__getitem__), seed) for seed in SEEDS]


def splice(model: Any, coder: nn.Module) -> RemovableHandle:
    """Gives the next block the coder's reconstruction. The first token is 30 times the others."""

    def reconstruct(block: nn.Module, arguments: tuple) -> tuple:
        hidden, *others = arguments
        return torch.cat([hidden[:, :1], coder(hidden[:, 1:])], 1), *others

    return model.transformer.h[BLOCK].register_forward_pre_hook(reconstruct)


@torch.no_grad()
def damage(model: nn.Module, ids: Tensor, coders: list[nn.Module]) -> Tensor:
    """The KL divergence, changed predictions and rise in loss, as (coders, windows, 3)."""

    def predicted(window: Tensor) -> Tensor:  # the first is one that no coder can affect
        return model(window[None], use_cache=False).logits[0, 1:-1].log_softmax(1)

    found = torch.empty(len(coders), len(ids), 3)
    for number, window in enumerate(ids):
        before = predicted(window)
        for coder, scores in zip(coders, found[:, number], strict=True):
            with splice(model, coder):
                after = predicted(window)
            scores[0] = functional.kl_div(after, before, reduction="batchmean", log_target=True)
            scores[1] = (after.argmax(1) != before.argmax(1)).float().mean()
            scores[2] = functional.nll_loss(after - before, window[2:])
    return found


@torch.no_grad()
def row(coders: list[Any], y: Tensor, scores: Tensor) -> list[str]:
    """Medians over the seeds, from scores (seeds, windows, 3)."""
    kl, changed, rise = scores.mean(1).median(0).values
    errors = scores.std(1).median(0).values / scores.shape[1] ** 0.5
    return [
        f"{median(int(coder.encode(y).count_nonzero()) for coder in coders) / len(y):.1f}",
        f"{median(unexplained(coder, y) for coder in coders):.3f}",
        f"{kl:.2f} ± {errors[0]:.2f}",
        f"{changed:.0%}",
        f"{rise:.2f} ± {errors[2]:.2f}",
    ]


@torch.no_grad()
def ablate(
    model: nn.Module, tokenizer: Any, coder: SparseAutoencoder, ids: Tensor, y: Tensor
) -> None:
    """Removes the strongest atom of the prompt's last token, and prints what the model expects."""
    prompt = torch.tensor([[tokenizer.bos_token_id, *tokenizer(PROMPT).input_ids]])
    atom = coder.encode(activations(prompt)[-1]).argmax()
    strongest = coder.encode(y)[:, atom].topk(20).indices
    print(
        f"atom {atom} fires most on",
        Counter(map(tokenizer.decode, ids[:, 1:].flatten()[strongest])),
    )

    def show(name: str) -> None:
        chances, tokens = model(prompt).logits[0, -1].softmax(0).topk(3)
        print(name, {tokenizer.decode(t): f"{p:.1%}" for t, p in zip(tokens, chances, strict=True)})

    show("the model")
    with splice(model, coder):
        show("with the coder")
        with coder.net.register_forward_hook(lambda net, y, x: x.index_fill(-1, atom, 0)):
            show("without the atom")


def main(folder: Path, wordnet: Path, fortunes: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    model = AutoModelForCausalLM.from_pretrained(MODEL).eval()
    ids = windows(tokenizer, iter(glosses(wordnet)), WINDOWS)
    ids |= windows(tokenizer, iter(quotations(fortunes)), OTHER_WINDOWS)
    y = {part: kept(folder / f"{part}.pt", partial(activations, ids[part])) for part in ids}

    rivals = {name: train_rival(name, y["train"], y["validation"], folder) for name in RIVALS}
    ours = [train_ours(y["train"], folder, seed) for seed in SEEDS]
    ablate(model, tokenizer, ours[0], ids["test"], y["test"])
    calibrated = copy.deepcopy(ours)
    for coder in calibrated:
        coder.calibrate(y["other_validation"])

    rows = []
    for part, text, coders in (
        ("test", "WordNet", {"ours": ours} | rivals),
        ("other", "quotations", {"ours": ours, "ours, calibrated": calibrated} | rivals),
    ):
        measure = partial(damage, model, ids[part], [*chain(*coders.values())])
        found = kept(folder / f"damage_{part}.pt", measure)
        for name, scores in zip(coders, found.split(len(SEEDS)), strict=True):
            rows.append([text, name, *row(coders[name], y[part], scores)])
    header = ["text", "spliced in", "L0", "unexplained", "KL", "changed", "rise in loss"]
    publish("language_model.md", "gpt2", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--wordnet", type=Path, default=Path("/usr/share/wordnet"))
    parser.add_argument("--fortunes", type=Path, default=Path("/usr/share/games/fortunes"))
    main(**vars(parser.parse_args()))
