"""A training step of the autoencoder on lists, beside its kernel and two TopK autoencoders."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag

from benchmarks.timing import interleaved, print_table, threads
from torch_iista import SparseAutoencoder

#: Features, atoms, non-zeros and signals in a batch: image patches, MiniLM and GPT-2.
SIZES = [(64, 256, 8, 256), (384, 1536, 32, 256), (768, 24576, 32, 1024)]


class SparseTopK(nn.Module):
    """A TopK autoencoder with one dense product, and none in its backward pass."""

    def __init__(self, features: int, atoms: int, nonzeros: int) -> None:
        super().__init__()
        rows = nn.functional.normalize(torch.randn(atoms, features))
        self.encoder, self.decoder = nn.Parameter(rows), nn.Parameter(rows.clone())
        self.bias, self.offset = (nn.Parameter(torch.zeros(size)) for size in (atoms, features))
        self.nonzeros = nonzeros

    def forward(self, y: Tensor) -> Tensor:
        values, atoms = Strongest.apply(y - self.offset, self.encoder, self.bias, self.nonzeros)
        return self.offset + weighted_rows(self.decoder, atoms, values.relu())


class Strongest(torch.autograd.Function):
    @staticmethod
    def forward(ctx, y, rows, bias, count):
        values, atoms = torch.addmm(bias, y, rows.T).topk(count, sorted=False)
        ctx.save_for_backward(y, rows, atoms)
        return values, atoms

    @staticmethod
    def backward(ctx, gradient, _):
        y, rows, atoms = ctx.saved_tensors
        with torch.enable_grad():
            d_y = weighted_rows(rows, atoms, gradient)
        (d_rows,) = torch.autograd.grad(d_y, rows, y)
        d_bias = y.new_zeros(len(rows)).index_add_(0, atoms.flatten(), gradient.flatten())
        return d_y.detach(), d_rows, d_bias, None


def weighted_rows(rows: Tensor, atoms: Tensor, weights: Tensor) -> Tensor:
    return embedding_bag(atoms, rows, mode="sum", per_sample_weights=weights)


def step(model: nn.Module, optimiser: torch.optim.Optimizer, y: Tensor) -> None:
    optimiser.zero_grad()
    (model(y) - y).square().sum().backward()
    optimiser.step()


def steps(features: int, atoms: int, nonzeros: int, batch: int) -> dict:
    from sae_lens import TopKTrainingSAE, TopKTrainingSAEConfig

    torch.manual_seed(0)
    y = torch.randn(batch, features)
    models = {
        "lists": SparseAutoencoder(features, atoms, nonzeros, backend="torch"),
        "kernel": SparseAutoencoder(features, atoms, nonzeros, backend="fused"),
        "SAELens's TopK": TopKTrainingSAE(TopKTrainingSAEConfig(features, atoms, k=nonzeros)),
        "TopK, sparse backward": SparseTopK(features, atoms, nonzeros),
    }
    # So low a rate keeps the codes of the one batch at their size.
    adam = partial(torch.optim.Adam, lr=1e-6, fused=True)
    return {name: partial(step, each, adam(each.parameters()), y) for name, each in models.items()}


def main() -> None:
    rows = []
    with threads(1):
        for size in SIZES:
            times = interleaved(steps(*size), rounds=3)
            rows.append(["{} x {}, {}, {}".format(*size), *[1e3 * each for each in times.values()]])
    print_table(["ms: dictionary, L0, batch", *times], rows)
