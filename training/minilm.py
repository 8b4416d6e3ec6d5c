"""MiniLM's activations on English text: `python training/minilm.py FOLDER` saves them there.

It needs `transformers`, which downloads the model from Hugging Face. The texts are the definitions
and example sentences of Princeton's WordNet 3.0, from Debian's `wordnet-base`.
"""

import argparse
import random
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import AutoModel, AutoTokenizer

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
#: The blocks whose outputs are kept, counted from 1. The model has six.
BLOCKS = (3, 5)
#: The least number of tokens in each part.
TOKENS = {"test": 32_000, "validation": 16_000, "train": 384_000}


def glosses(wordnet: Path) -> list[str]:
    """Each different gloss (a definition with its examples), in a fixed random order."""
    found = {
        line.partition(" | ")[2].strip()
        for kind in ("noun", "verb", "adj", "adv")
        for line in (wordnet / f"data.{kind}").read_text(encoding="utf-8").splitlines()
    }
    texts = sorted(found - {""})
    random.Random(0).shuffle(texts)
    return texts


def take(texts: Iterator[str], tokenizer: Any, tokens: int) -> list[list[int]]:
    """The token ids of the next texts, until they hold `tokens` tokens that are not special."""
    taken = []
    while tokens > 0:
        taken.append(tokenizer(next(texts), truncation=True).input_ids)
        tokens -= len(taken[-1]) - 2
    return taken


@torch.inference_mode()
def activations(model: Any, texts: list[list[int]]) -> dict[int, np.ndarray]:
    """Each block's output for every token but [CLS] and [SEP], in the order of `texts`."""
    outputs: dict[int, list[torch.Tensor]] = {block: [] for block in BLOCKS}
    # A batch holds texts of one length, so there is no padding.
    for length, group in groupby(texts, len):
        for batch in torch.tensor(list(group)).split(1024 // length):
            states = model(batch, output_hidden_states=True).hidden_states
            for block in BLOCKS:
                outputs[block].append(states[block][:, 1:-1].flatten(0, 1))
    return {block: torch.cat(each).numpy() for block, each in outputs.items()}


def save(folder: Path, wordnet: Path) -> None:
    """Writes `blockB_PART.npy`, one token in each row, and `tokens_PART.npz`.

    No text is in two parts. The rows are shuffled, and `tokens_PART.npz` leads back to the
    texts: row i belongs to `words[position[i]]`, and `text` numbers the text of each word.
    """
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    model = AutoModel.from_pretrained(MODEL).eval()
    model.encoder.layer = model.encoder.layer[: max(BLOCKS)]
    remaining = iter(glosses(wordnet))
    folder.mkdir(parents=True, exist_ok=True)
    for part, count in TOKENS.items():
        texts = sorted(take(remaining, tokenizer, count), key=len)
        words = tokenizer.convert_ids_to_tokens([token for ids in texts for token in ids[1:-1]])
        text = np.repeat(np.arange(len(texts)), [len(ids) - 2 for ids in texts])
        position = np.random.default_rng(0).permutation(len(words))
        np.savez_compressed(folder / f"tokens_{part}", words=words, text=text, position=position)
        for block, rows in activations(model, texts).items():
            np.save(folder / f"block{block}_{part}.npy", rows[position])
        print(f"{part}: {len(words):,} tokens of {len(texts):,} texts", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--wordnet", type=Path, default=Path("/usr/share/wordnet"))
    save(**vars(parser.parse_args()))
