"""Shows the words that fire atoms of MiniLM's dictionary, and rewrites docs/language_model.md.

    python training/atom_words.py FOLDER CODER [ATOM ...]

FOLDER is what training/minilm.py wrote, and CODER a saved coder for its block 3. Without atom
numbers it prints a random choice of atoms, and leaves the page alone.
"""

import argparse
import re
from collections import Counter
from pathlib import Path

import numpy as np
import torch
from studies.pages import publish

import torch_iista

#: How many of an atom's largest coefficients are looked at.
STRONGEST = 30


class Texts:
    """The test texts, and the code of each of their tokens in reading order."""

    def __init__(self, folder: Path, coder: torch_iista.SparseAutoencoder) -> None:
        tokens = np.load(folder / "tokens_test.npz")
        self.words, self.text = tokens["words"], tokens["text"]
        signals = torch.from_numpy(
            np.load(folder / "block3_test.npy")[tokens["position"].argsort()]
        )
        with torch.no_grad():
            self.codes = torch.cat([coder.encode(y) for y in signals.split(1024)])

    def strongest(self, atom: int) -> list[int]:
        sizes, tokens = self.codes[:, atom].topk(STRONGEST)
        return tokens[sizes > 0].tolist()

    def commonest(self, atom: int, count: int = 6) -> str:
        counts = Counter(self.words[self.strongest(atom)]).most_common(count)
        return ", ".join(f"{word} ({times})" for word, times in counts)

    def context(self, token: int, reach: int = 4) -> str:
        """The token in bold, among its neighbours in the same text."""
        near = range(max(token - reach, 0), min(token + reach + 1, len(self.words)))
        words = {each: self.words[each] for each in near if self.text[each] == self.text[token]}
        words[token] = re.sub("^(##)?(.+)", r"\1**\2**", words[token])
        return " ".join(words.values()).replace(" ##", "").removeprefix("##")

    def row(self, atom: int) -> list[str]:
        share = (self.codes[:, atom] > 0).float().mean()
        example = self.context(self.strongest(atom)[0]) if share else ""
        return [str(atom), f"{share:.1%}", self.commonest(atom), example]


def main(folder: Path, coder: Path, atoms: list[int]) -> None:
    texts = Texts(folder, torch_iista.load(coder).eval())
    if atoms:
        header = ["atom", "fires on", "its strongest tokens", "the strongest of all"]
        publish("language_model.md", "atoms", header, [texts.row(atom) for atom in atoms])
    else:
        for atom in np.random.default_rng(0).choice(texts.codes.shape[1], 40, replace=False):
            print(*texts.row(atom), sep=" | ")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("coder", type=Path)
    parser.add_argument("atoms", type=int, nargs="*")
    main(**vars(parser.parse_args()))
