"""The paper's three figures for one size of problem."""

from collections.abc import Callable
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_iista.evaluation.paper.runs import Run
from torch_iista.evaluation.paper.settings import PUBLISHED, Instances
from torch_iista.evaluation.style import panels

Runs = dict[str, Run]
MARKED_STEPS = {1: "o", 10: "s", 50: "^"}
COLOURS = dict(zip(PUBLISHED, ("C7", "C0", "C9", "C2", "C1", "C3"), strict=True))


def trajectories(instances: Instances, runs: Runs) -> Figure:
    """Residual against ℓ1 norm on the first problem, whole and near the true x."""
    figure, (whole, zoom) = _panels(instances, "one run")
    true_norm = instances.x[0].abs().sum().item()
    ends = {}
    for name, run in runs.items():
        l1, residual = run.curves["l1_norm"][:, 0], run.curves["residual"][:, 0]
        whole.plot(l1, residual, **_style(name))
        for step, marker in MARKED_STEPS.items():
            here = run.steps == step
            whole.plot(l1[here], residual[here], marker, **_style(name), markersize=4)
        outcome = f"{run.iterations[0]}" + ("" if run.converged[0] else " (limit)")
        zoom.plot(l1, residual, **_style(name), marker="D", markevery=[-1], markersize=5)
        zoom.lines[-1].set_label(f"{name}: {outcome}")
        if name in ("ISTA", "AD-ISTA"):  # their biases set the scale of the zoom
            ends[name] = (abs(l1[-1].item() - true_norm), residual[-1].item())
    for axes in (whole, zoom):
        axes.plot(true_norm, 0, "k*", markersize=9, label="true x" if axes is whole else None)
        axes.set(xlabel="‖x‖₁", ylabel="‖Ax − y‖₂")
    for step, marker in MARKED_STEPS.items():
        whole.plot([], [], marker, color="k", markersize=4, label=f"iteration {step}")
    width, height = (2 * max(sizes) for sizes in zip(*ends.values(), strict=True))
    zoom.set(xlim=(true_norm - width, true_norm + width), ylim=(-0.04 * height, height))
    zoom.locator_params(axis="x", nbins=5)
    whole.legend(fontsize="small")
    zoom.legend(title="stops at iteration", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def errors(instances: Instances, runs: Runs) -> Figure:
    labels = {"relative_error": "‖x − x̃‖₂ / ‖x̃‖₂", "residual": "‖Ax − y‖₂"}
    return _means(instances, runs, labels)


def supports(instances: Instances, runs: Runs) -> Figure:
    """A curve of the support error ends where it reaches 0."""
    return _means(instances, runs, {"support_error": "support error", "sparsity": "‖x‖₀"})


FIGURES: dict[str, Callable[[Instances, Runs], Figure]] = {
    "trajectories": trajectories,
    "errors": errors,
    "supports": supports,
}


def _means(instances: Instances, runs: Runs, labels: dict[str, str]) -> Figure:
    figure, grid = _panels(instances, f"mean of {len(instances.x)} runs")
    for axes, (quantity, label) in zip(grid, labels.items(), strict=True):
        for name, run in runs.items():
            mean = run.curves[quantity].mean(-1)
            axes.plot(run.steps, mean.where(mean > 0, torch.nan), **_style(name), label=name)
        scale = "linear" if quantity == "sparsity" else "log"
        axes.set(xscale="log", yscale=scale, xlabel="iteration", ylabel=label)
    grid[-1].legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def _panels(instances: Instances, subject: str) -> tuple[Figure, list[Axes]]:
    figure, grid = panels(1, 2, (11, 4))
    figure.suptitle(f"m = {instances.A.shape[-2]}, {subject}")
    return figure, grid


def _style(name: str) -> dict[str, Any]:
    base = name.removesuffix(" (BT)")
    dashed = {} if base == name else {"dashes": (3, 2)}
    return {"color": COLOURS[base], "linewidth": 2.2 if name == "I-ISTA" else 1.2, **dashed}
