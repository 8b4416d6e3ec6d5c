"""A convolutional network against the same rule in eager PyTorch, and on large pictures."""

import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.against_eager import saved_bytes
from benchmarks.timing import interleaved, print_table, seconds, threads
from torch_iista import Convolution, IISTALayer, UnrolledNet
from torch_iista.layers.analytic import HIGHEST_SNR
from torch_iista.layers.rules.self_tuning import MEMORY, RESTING_LOG_SNR, STEEPEST, STILLNESS

#: Filters, their side and their stride.
SHAPES = ((64, 8, 4), (128, 12, 4), (64, 8, 2), (32, 7, 1))
RULES = {
    "two-sided": partial(IISTALayer, two_sided=True),
    "self-tuning": partial(IISTALayer, self_tuning=True, whiten=False),
}
DIMS = (1, 2, 3)


class Eager(nn.Module):
    """A network's rule with plain parameters as gains, so it measures nothing of the filters."""

    def __init__(self, net: UnrolledNet, y: Tensor) -> None:
        super().__init__()
        problem, gains = net.example_problem(y[:1]), net.gains(y[:1])
        self.filters, self.beta = nn.Parameter(net.atoms.detach()), problem.smoothness.item()
        self.gains = nn.ParameterDict({name: each.clone() for name, each in gains.items()})
        self.lambda0 = nn.Parameter(net.steps[0].lambda0.factor.detach().clone())
        stride = problem.operator.stride[0]
        self.shape = {"stride": stride, "padding": (self.filters.shape[-1] - stride) // 2}
        self.run = self.self_tuning if net.steps[0].self_tuning else self.two_sided

    def forward(self, y: Tensor) -> Tensor:
        W = functional.normalize(self.filters, dim=DIMS)

        def gradient(x: Tensor | None) -> Tensor:
            residual = -y if x is None else functional.conv_transpose2d(x, W, **self.shape) - y
            return functional.conv2d(residual, W, **self.shape)

        return self.run(gradient, y[0].numel())

    def two_sided(self, gradient, rank: int) -> Tensor:
        g = gradient(None)
        x, v = torch.zeros_like(g), torch.zeros_like(g)
        lam = self.lambda0 * g.abs().amax(DIMS, keepdim=True)
        rows = zip(*(self.gains[name] for name in ("k_i", "alpha", "tau")), strict=True)
        for depth, (k_i, alpha, tau) in enumerate(rows):
            g = gradient(x) if depth else g
            z = x - tau * (g + v)
            x = z.sign() * (z.abs() - tau * lam).relu()
            lam, v = (1 - alpha) * lam, (1 - alpha) * v + k_i * g
        return x

    def self_tuning(self, gradient, rank: int) -> Tensor:
        g = gradient(None) / self.beta
        x, v, curvature = torch.zeros_like(g), torch.zeros_like(g), g.new_zeros(())
        lam, previous = self.lambda0 * g.abs().amax(DIMS, keepdim=True), x
        names = ("k_i", "alpha", "tau", "rho", "rise", "kappa")
        rows = zip(*(self.gains[name] for name in names), strict=True)
        for depth, (k_i, alpha, tau, rho, rise, kappa) in enumerate(rows):
            if depth:
                last, g, moved = g, gradient(x) / self.beta, x - previous
                along = (moved * (g - last)).sum(DIMS, keepdim=True)
                length = moved.square().sum(DIMS, keepdim=True)
                curvature = (along / (length + 1e-21)).clamp(max=1).maximum(MEMORY * curvature)
                noise = g.square().mean(DIMS, keepdim=True)
                code = x.square().sum(DIMS, keepdim=True) / (self.beta**2 * rank)
                log_snr = ((noise + code) / (noise + code / HIGHEST_SNR)).log()
                still = noise / (noise + STILLNESS * length / (self.beta**2 * rank))
                log_snr = log_snr + still * (RESTING_LOG_SNR - log_snr).relu()
                level = rho * (noise * (1 + rise * log_snr)).sqrt()
                lam = (1 - alpha) * lam + alpha * (level - kappa * x.abs()).relu()
            step = tau / (tau * curvature / STEEPEST).clamp(min=1)
            z = x - step * (g + v)
            previous, x = x, z.sign() * (z.abs() - step * lam).relu()
            v = (1 - alpha) * v + k_i * g
        return x


def network(rule: str, count: int, side: int, stride: int) -> UnrolledNet:
    filters = Convolution(torch.randn(count, 1, side, side), stride)
    return UnrolledNet(filters, RULES[rule](), depth=8, learn_dictionary=True)


def training_step(model: nn.Module, y: Tensor) -> None:
    model.zero_grad()
    model(y).square().mean().backward()


def against_eager(rule: str, shape: tuple[int, int, int]) -> list[object]:
    net, y = network(rule, *shape), torch.randn(8, 1, 64, 64)
    models = {"ours": net, "eager": Eager(net, y)}
    with torch.no_grad():
        difference = (net(y) - models["eager"](y)).norm() / net(y).norm()
    assert difference < 1e-4, difference
    jobs = {name: partial(training_step, model, y) for name, model in models.items()}
    ours, eager = interleaved(jobs, rounds=5).values()
    return [rule, "{} of {}², stride {}".format(*shape), 1e3 * ours, 1e3 * eager, eager / ours]


def cost_of_whitening(channels: int, count: int, side: int, stride: int) -> list[object]:
    """The time and the memory of a self-tuning training step, over those with `whiten=False`."""
    filters = Convolution(torch.randn(count, channels, side, side), stride)
    layers = {each: IISTALayer(self_tuning=True, whiten=each == "on") for each in ("on", "off")}
    nets = {k: UnrolledNet(filters, layers[k], depth=4, learn_dictionary=True) for k in layers}
    y = torch.randn(8, channels, 32, 32)
    on, off = interleaved({k: partial(training_step, nets[k], y) for k in nets}, rounds=3).values()
    memory = saved_bytes(nets["on"], y) / saved_bytes(nets["off"], y)
    return [f"{count} of {channels} x {side}², stride {stride}", on / off, memory]


def peak_kib() -> int:
    """This process's own peak. `getrusage` would give its parent's, if that was higher."""
    return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0])


@torch.no_grad()
def on_one_picture(side: int) -> None:
    """Prints nanoseconds and peak bytes for a pixel. Run it in a new process, for the peak."""
    net, y = network("self-tuning", *SHAPES[0]), torch.randn(1, 1, side, side)
    net(y[..., :64, :64])
    before = peak_kib()
    time = min(seconds(partial(net, y)) for _ in range(2))
    peak = peak_kib() - before
    print(1e9 * time / side**2, 1024 * peak / side**2)


def main() -> None:
    torch.manual_seed(0)
    with threads(1):
        rows = [against_eager(rule, shape) for rule in RULES for shape in SHAPES]
    print_table(["rule", "filters", "ours, ms", "eager, ms", "eager / ours"], rows)
    with threads(1):
        rows = [cost_of_whitening(*each) for each in ((1, 32, 7, 1), (3, 64, 8, 4), (32, 64, 3, 1))]
    print_table(["filters", "time, whitened / not", "memory"], rows)
    rows = []
    for side in (256, 512, 1024, 2048):
        command = [sys.executable, "-m", "benchmarks.convolution", str(side)]
        rows.append([side, *map(float, subprocess.check_output(command).split())])
    print_table(["side", "ns for a pixel", "peak bytes for a pixel"], rows)


if __name__ == "__main__":
    with threads(1):
        on_one_picture(int(sys.argv[1]))
