"""Stores a release's `SparseReconstructor`, with its results. Run it as `write.py` is run."""

import io
import pickle
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from zipfile import ZIP_DEFLATED, ZipFile

import torch
from torch.nn import functional

import torch_iista as ti
from torch_iista.deepinv import SparseReconstructor


@torch.no_grad()
def results(model, channels=1):
    """From holes with a `prox_l2`, and from a blur without one."""
    places = torch.arange(channels * 18 * 22.0).view(1, channels, 18, 22)
    picture, mask = (places / 40).sin() + 0.1 * (places**2).sin(), (places**1.5).sin() > -0.3

    def prox(z, y, gamma):
        return z + mask * (y - z) / (1 + 1 / gamma)

    def blur(u):
        return functional.avg_pool2d(u, 3, 1, 1)

    holes = SimpleNamespace(A=mask.mul, A_adjoint=mask.mul, prox_l2=prox)
    every = holes, SimpleNamespace(A=blur, A_adjoint=blur)
    return torch.cat([model(physics.A(picture), physics) for physics in every])


if __name__ == "__main__":
    torch.manual_seed(0)
    model = SparseReconstructor(depth=2, width=4)
    for name, weight in model.named_parameters():
        if "stages" in name and "offset" not in name:
            weight.detach().add_(torch.randn_like(weight), alpha=0.05)
    untrained = results(SparseReconstructor(3), 3)
    torch.save({"stored": results(model), "untrained": untrained}, file := io.BytesIO())
    with (
        ZipFile(Path(sys.argv[1], "reconstructor.zip"), "w", ZIP_DEFLATED) as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        ti.save(model, f"{folder}/model.safetensors")
        archive.write(f"{folder}/model.safetensors", "model.safetensors")
        archive.writestr("model.pickle", pickle.dumps(model))
        archive.writestr("results.pt", file.getvalue())
