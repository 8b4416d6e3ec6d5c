"""A convolutional sparse-coding denoiser, against a CNN, non-local means and total variation.

Run `python training/denoise.py`, with the extra `images`. It rewrites its part of docs/examples.md.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.fft
import torch
from matplotlib.figure import Figure
from pages import IMAGES, publish
from PIL import Image
from skimage import color, data, restoration, util
from torch import Tensor, nn

from torch_iista import AdaptiveIISTALayer, Convolution, Relative, UnrolledNet

Denoiser = Callable[[Tensor], Tensor]

#: Standard deviations of the noise, on a scale of 255.
LEVELS = (15, 25, 50)
PATCH = 40


class SparseDenoiser(nn.Module):
    """Codes the image's detail with 36 learned filters, which start as the 6 x 6 DCT."""

    steps = 600

    def __init__(self) -> None:
        super().__init__()
        cosines = torch.tensor(scipy.fft.dct(np.eye(6), axis=0, norm="ortho")).float()
        filters = torch.einsum("ai,bj->abij", cosines, cosines).reshape(36, 1, 6, 6)
        start = {"k_i": 0.1, "alpha": 0.5, "tau": Relative(1.0), "mu": 0.0}
        rho = torch.full((36, 1, 1), 2.0)  # a threshold for each filter
        layer = AdaptiveIISTALayer(**start, rho=rho, learn=(*start, "rho", "gamma"))
        self.net = UnrolledNet(Convolution(filters, stride=2), layer, 5, learn_dictionary=True)

    def forward(self, detail: Tensor) -> Tensor:
        return self.net.decode(self.net(detail), detail.shape)

    def groups(self, rate: float) -> list[dict]:
        """Gains are of size 1 and filter taps far smaller, so they take different rates."""
        gains, filters = self.net.layers.parameters(), self.net.dictionary.parameters()
        return [{"params": gains, "lr": 10 * rate}, {"params": filters, "lr": rate}]


class CNN(nn.Module):
    """Five layers that predict the noise. Without biases, it follows the noise level too."""

    steps = 1300  # which take as long as the other network's

    def __init__(self) -> None:
        super().__init__()
        convolution = partial(nn.Conv2d, kernel_size=3, padding=1, bias=False)
        middle = [part for _ in range(3) for part in (convolution(32, 32), nn.ReLU())]
        self.noise = nn.Sequential(convolution(1, 32), nn.ReLU(), *middle, convolution(32, 1))
        for weight in self.parameters():
            nn.init.kaiming_normal_(weight)
        nn.init.zeros_(self.noise[-1].weight)
        self.to(memory_format=torch.channels_last)

    def forward(self, detail: Tensor) -> Tensor:
        return detail - self.noise(detail)

    def groups(self, rate: float) -> list[dict]:
        return [{"params": self.parameters(), "lr": rate}]


def denoise(model: nn.Module, noisy: Tensor) -> Tensor:
    """Both networks see the image less its local mean."""
    mean = noisy
    for window in ((1, 11), (11, 1)):
        padding = [side // 2 for side in window]
        mean = nn.functional.avg_pool2d(mean, window, 1, padding, count_include_pad=False)
    return mean + model(noisy - mean)


def train(kind: type, photos: list[Tensor], rate: float, steps: int) -> nn.Module:
    torch.manual_seed(0)
    model, rng = kind(), np.random.default_rng(0)
    optimiser = torch.optim.Adam(model.groups(rate))
    rates = [group["lr"] for group in optimiser.param_groups]
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rates, total_steps=steps)
    for _ in range(steps):
        corners = [rng.integers(np.array(photo.shape[1:]) - PATCH) for photo in photos]
        crops = zip(photos, corners, strict=True)
        clean = torch.stack([photo[:, i : i + PATCH, j : j + PATCH] for photo, (i, j) in crops])
        sigma = torch.empty(len(clean), 1, 1, 1).uniform_(10, 55) / 255
        error = denoise(model, clean + sigma * torch.randn_like(clean)) - clean
        optimiser.zero_grad()
        (error.square() / sigma).mean().log().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return model.requires_grad_(False)


def non_local_means(sigma: float, strength: float, patch: int, noisy: Tensor) -> Tensor:
    found = restoration.denoise_nl_means(noisy[0].numpy(), patch, 6, strength * sigma, sigma=sigma)
    return torch.tensor(found)[None]


def total_variation(weight: float, noisy: Tensor) -> Tensor:
    return torch.tensor(restoration.denoise_tv_chambolle(noisy[0].numpy(), weight))[None]


def with_noise(photo: Tensor, level: int) -> Tensor:
    noise = torch.randn(photo.shape, generator=torch.Generator().manual_seed(level))
    return photo + level / 255 * noise


def psnr(denoiser: Denoiser, photos: list[Tensor], levels: tuple[int, ...]) -> float:
    errors = [denoiser(with_noise(p, level)).clamp(0, 1) - p for p in photos for level in levels]
    return float(np.mean([-10 * error.square().mean().log10().item() for error in errors]))


def grey(image: np.ndarray) -> Tensor:
    image = color.rgb2gray(image) if image.ndim == 3 else util.img_as_float(image)
    return torch.tensor(image).float()[None]


def draw(photo: Tensor, denoisers: dict[str, Denoiser]) -> None:
    noisy = with_noise(photo, 25)
    images = {"clean": photo, "noisy": noisy} | {name: f(noisy) for name, f in denoisers.items()}
    figure = Figure(figsize=(7.5, 5.4), dpi=90, layout="constrained")
    for axes, (name, image) in zip(figure.subplots(2, 3).flat, images.items(), strict=True):
        axes.imshow(image[0, 70:230, 160:320], cmap="gray", vmin=0, vmax=1)
        axes.set(title=name, xticks=[], yticks=[])
    figure.savefig(path := IMAGES / "denoise.png")
    Image.open(path).convert("L").quantize(64).save(path, optimize=True)


def main() -> None:
    names = ("brick", "grass", "gravel", "rocket", "moon", "text", "immunohistochemistry")
    training = [grey(getattr(data, name)()) for name in names] + [grey(data.stereo_motorcycle()[0])]
    validation = [grey(image)[:, 40:232, 100:292] for image in (data.coins(), data.chelsea())]
    test = [grey(image) for image in (data.camera(), data.astronaut(), data.coffee())]

    def best(candidates: dict, levels: tuple[int, ...]) -> object:
        choice = max(candidates, key=lambda key: psnr(candidates[key], validation, levels))
        print(f"σ in {levels}: chose {choice}")
        return choice

    methods: dict[str, dict[int, Denoiser]] = {"total variation": {}, "non-local means": {}}
    for level in LEVELS:
        sigma = level / 255
        tv = {w: partial(total_variation, w * sigma) for w in (0.4, 0.55, 0.7, 0.85, 1.0, 1.2)}
        settings = [(h, patch) for h in (0.3, 0.45, 0.6, 0.8) for patch in (3, 5, 7)]
        nlm = {each: partial(non_local_means, sigma, *each) for each in settings}
        for by_level, candidates in zip(methods.values(), (tv, nlm), strict=True):
            by_level[level] = candidates[best(candidates, (level,))]
    sizes = dict.fromkeys(methods, "")
    for name, kind in (("CNN", CNN), ("sparse coding", SparseDenoiser)):
        rates = (0.003, 0.01, 0.03)
        pilots = {r: partial(denoise, train(kind, training, r, kind.steps // 10)) for r in rates}
        model = train(kind, training, best(pilots, LEVELS), kind.steps)
        methods[name] = dict.fromkeys(LEVELS, partial(denoise, model))
        sizes[name] = f"{sum(weight.numel() for weight in model.parameters()):,}"

    rows = [
        [name, sizes[name], *[f"{psnr(by_level[level], test, (level,)):.2f}" for level in LEVELS]]
        for name, by_level in methods.items()
    ]
    publish(
        "examples.md",
        "denoise",
        ["PSNR, dB", "parameters", *[f"σ = {level}" for level in LEVELS]],
        rows,
    )
    draw(test[0], {name: by_level[25] for name, by_level in methods.items()})


if __name__ == "__main__":
    main()
