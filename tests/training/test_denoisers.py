"""The denoiser of docs/examples.md, which extends a layer and a prox as a user would."""

import runpy
from pathlib import Path

import pytest
import torch
from torch.nn.functional import pixel_shuffle

from torch_iista import Convolution

pytest.importorskip("skimage")
FOLDER = Path(__file__).parents[2] / "training"
with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(FOLDER)
    denoisers = runpy.run_path(str(FOLDER / "denoisers.py"))


@pytest.fixture(params=["SparseDenoiser", "GatedDenoiser"])
def coder(request):
    torch.manual_seed(0)
    return denoisers[request.param]()


def test_blocks_of_pixels_leave_the_convolution_the_same():
    coder = denoisers["SparseDenoiser"]()
    codes = torch.randn(64, 5, 7)
    in_blocks = pixel_shuffle(Convolution(coder.shared)(codes), 2)
    # The two put their atoms a pixel apart.
    strided = Convolution(coder.filters, stride=2)(codes)
    torch.testing.assert_close(in_blocks[:, 1:, 1:], strided[:, :-1, :-1])


@pytest.mark.parametrize("views", [1, 4])
def test_it_denoises_untrained_at_any_size_and_scale(coder, views):
    clean = torch.zeros(31, 40)
    clean[:, 20:] = 1
    noisy = clean + 0.1 * torch.randn_like(clean)
    restored = coder.denoise(noisy, 0.1, views)
    left = 0.75 if coder.stride == 4 else 0.7  # the gated one starts with a soft gate
    assert (restored - clean).norm() < left * (noisy - clean).norm()
    rescaled = coder.denoise(255 * noisy + 3, 25.5, views)
    torch.testing.assert_close(rescaled, 255 * restored + 3, atol=0.01, rtol=0)


def test_soap_fits_badly_conditioned_inputs_far_better_than_adam():
    torch.manual_seed(0)
    inputs = (torch.randn(64, 8) * torch.logspace(0, -2, 8)) @ torch.randn(8, 8)
    targets, losses = inputs @ torch.randn(8, 4), []
    for kind in (denoisers["SOAP"], torch.optim.Adam):
        weight = torch.zeros(8, 4, requires_grad=True)
        optimiser = kind([{"params": [weight], "lr": 0.05}])
        for _ in range(200):
            optimiser.zero_grad()
            (loss := (inputs @ weight - targets).square().mean()).backward()
            optimiser.step()
        losses.append(loss.item())
    assert losses[0] < losses[1] / 3


def test_every_parameter_has_one_learning_rate(coder):
    grouped = [id(each) for group in coder.groups() for each in group["params"]]
    assert sorted(grouped) == sorted(map(id, coder.parameters()))
