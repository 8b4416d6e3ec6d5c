"""A coder inside GPT-2, beside SAELens's TopK: `python training/gpt2.py FOLDER`.

It needs `torch-iista[saelens]`, whose `transformers` downloads the model from Hugging Face. The
texts are those of `minilm.py`. Activations and autoencoders are kept in the folder, so a second
run goes on where the first stopped.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
from minilm import glosses
from sae_lens import TopKTrainingSAE, TopKTrainingSAEConfig
from sae_lens.config import SAETrainerConfig
from sae_lens.training.sae_trainer import SAETrainer
from studies.pages import publish
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils.hooks import RemovableHandle
from transformers import AutoModelForCausalLM, AutoTokenizer

from torch_iista import SparseAutoencoder, load, save
from torch_iista.lightning import learn_dictionary

MODEL = "openai-community/gpt2"
#: The block whose output is coded, counted from 1. The model has twelve.
BLOCK = 3
#: The tokens in a window of text, and the windows in each part.
CONTEXT, WINDOWS = 128, {"test": 160, "validation": 64, "train": 2016}
ATOMS, NONZEROS, BATCH, STEPS = 1536, 32, 256, 1000
#: TopK's learning rates, of which the validation signals choose one.
RATES = (0.001, 0.002, 0.004)
PROMPT = "a river that flows through the western United"


class WideProducts(TorchFunctionMode):
    """Sums bfloat16 products in float32 and rounds the result, as hardware for bfloat16 does.

    On a CPU without such hardware, PyTorch's own way is about thirty times slower.
    """

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        slow = (torch.addmm, functional.linear, functional.scaled_dot_product_attention)
        if function not in slow or args[0].dtype != torch.bfloat16:
            return function(*args, **kwargs or {})
        wide = [each.float() if torch.is_tensor(each) else each for each in args]
        return function(*wide, **kwargs or {}).bfloat16()


def products() -> AbstractContextManager:
    return nullcontext() if torch.ops.mkldnn._is_mkldnn_bf16_supported() else WideProducts()


def kept(path: Path, make: Callable[[], Any]) -> Any:
    if not path.exists():
        torch.save(make(), partial_file := path.with_name("partial"))
        partial_file.rename(path)
    return torch.load(path)


def windows(tokenizer: Any, wordnet: Path) -> dict[str, Tensor]:
    """Each part's token ids, (windows, CONTEXT). No text is in two windows."""
    texts = iter(glosses(wordnet))

    def window() -> list[int]:
        ids = [tokenizer.bos_token_id]
        while len(ids) < CONTEXT:
            ids += tokenizer(next(texts) + "\n").input_ids
        return ids[:CONTEXT]

    return {part: torch.tensor([window() for _ in range(n)]) for part, n in WINDOWS.items()}


@torch.no_grad()
def activations(ids: Tensor) -> Tensor:
    """The block's output for each token, but for the marker that starts each window."""
    body: Any = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.bfloat16).transformer
    body.h, body.ln_f = body.h[:BLOCK], nn.Identity()
    with products():
        rows = [body(some).last_hidden_state[:, 1:].flatten(0, 1) for some in ids.split(8)]
    return torch.cat(rows)


class TopK(nn.Module):
    """SAELens's TopK, for signals like y once they are centred and of mean length √features."""

    def __init__(self, y: Tensor) -> None:
        super().__init__()
        self.centre = y.mean(0, dtype=torch.float32)
        self.scale = (y[:8000] - self.centre).norm(dim=1).mean() / y.shape[1] ** 0.5
        torch.manual_seed(0)
        self.sae = TopKTrainingSAE(TopKTrainingSAEConfig(d_in=y.shape[1], d_sae=ATOMS, k=NONZEROS))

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
        return (self.centre + self.scale * self.sae.decode(self.encode(y))).to(y.dtype)


@torch.no_grad()
def unexplained(coder: nn.Module, y: Tensor) -> float:
    error, y = coder(y).float() - y, y.float()
    return float(error.square().sum() / (y - y.mean(0)).square().sum())


def top_k(y: Tensor, rate: float, folder: Path) -> TopK:
    coder = TopK(y)
    coder.load_state_dict(kept(folder / f"topk_{rate}.pt", partial(coder.fit, y, rate)))
    return coder.eval()


def splice(model: Any, coder: nn.Module) -> RemovableHandle:
    """Gives the next block the coder's reconstruction. The first token is 30 times the others."""

    def reconstruct(block: nn.Module, arguments: tuple) -> tuple:
        hidden, *others = arguments
        return torch.cat([hidden[:, :1], coder(hidden[:, 1:])], 1), *others

    return model.transformer.h[BLOCK].register_forward_pre_hook(reconstruct)


@torch.no_grad()
def losses(model: nn.Module, ids: Tensor, coder: nn.Module | None = None) -> Tensor:
    """Each window's mean cross-entropy, over the predictions that a coder can affect."""
    found: list[Tensor] = []
    with splice(model, coder) if coder else nullcontext(), products():
        for some in ids.split(4):
            logits = model(some, use_cache=False).logits[:, 1:-1]
            found += map(functional.cross_entropy, logits.float(), some[:, 2:])
    return torch.stack(found)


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
        with products():
            chances, tokens = model(prompt).logits[0, -1].float().softmax(0).topk(3)
        print(name, {tokenizer.decode(t): f"{p:.1%}" for t, p in zip(tokens, chances, strict=True)})

    show("the model")
    with splice(model, coder):
        show("with the coder")
        with coder.net.register_forward_hook(lambda net, y, x: x.index_fill(-1, atom, 0)):
            show("without the atom")


def main(folder: Path, wordnet: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    model = AutoModelForCausalLM.from_pretrained(MODEL, dtype=torch.bfloat16).eval()
    ids = windows(tokenizer, wordnet)
    y = {part: kept(folder / f"{part}.pt", partial(activations, ids[part])) for part in ids}
    train = y["train"][torch.randperm(len(y["train"]), generator=torch.Generator().manual_seed(0))]

    if not (path := folder / "coder.safetensors").exists():
        save(learn_dictionary(train, ATOMS, NONZEROS, steps=STEPS, batch_size=BATCH), path)
    ours = load(path)
    ours.keep_dtype = True
    ablate(model, tokenizer, ours, ids["test"], y["test"])

    rivals = {rate: top_k(train, rate, folder) for rate in RATES}
    scores = {rate: unexplained(rival, y["validation"]) for rate, rival in rivals.items()}
    print("TopK's unexplained share at each rate:", scores)
    best = min(scores, key=scores.__getitem__)

    before = kept(folder / "loss.pt", partial(losses, model, ids["test"]))
    rows = [["nothing", "", "", f"{before.mean():.3f}", ""]]
    for name, file, coder in ("ours", "ours", ours), ("SAELens's TopK", best, rivals[best]):
        after = kept(folder / f"loss_{file}.pt", partial(losses, model, ids["test"], coder))
        rise = after - before
        nonzeros = coder.encode(y["test"]).count_nonzero() / len(y["test"])
        row = [
            name,
            f"{nonzeros:.1f}",
            f"{unexplained(coder, y['test']):.3f}",
            f"{after.mean():.3f}",
        ]
        rows.append([*row, f"{rise.mean():.3f} ± {rise.std() / len(rise) ** 0.5:.3f}"])
    publish("language_model.md", "gpt2", ["spliced in", "L0", "unexplained", "loss", "rise"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--wordnet", type=Path, default=Path("/usr/share/wordnet"))
    main(**vars(parser.parse_args()))
