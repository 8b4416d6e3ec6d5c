"""Gains that are learned at several shapes of A, beside their formulas. Draws one_formula.png."""

from typing import Any

import numpy as np
import torch
from pages import IMAGES

from torch_iista import IISTALayer, UnrolledNet
from torch_iista.evaluation.style import panels
from torch_iista.lightning import Synthetic, UnrolledModule, fit

ROWS, SEEDS = 96, range(3)
#: The columns of A, and the non-zeros of a code: fewer can be found among more atoms.
SHAPES = {144: 24, 192: 19, 256: 16, 384: 14, 768: 11}
#: Every network starts from these numbers, so none knows the formulas.
START: dict[str, Any] = {"tau": 2.0, "alpha": 0.5, "k_i": 0.05, "rho": 2.0, "kappa": 0.05}
LABELS = {"tau": "τ", "alpha": "α", "k_i": "k_i", "rho": "ρ", "kappa": "κ"}


def learned_and_analytic(n: int, seed: int) -> list[list[float]]:
    data = Synthetic(ROWS, n, density=SHAPES[n] / n, snr_db=(20, 80), seed=seed)
    net = UnrolledNet(data.A, IISTALayer(self_tuning=True, learn=[*START], **START), 12, tied=True)
    fit(UnrolledModule([], nets={"net": net}, loss="mean_log_nmse"), data, steps=500)
    analytic = UnrolledNet(data.A, IISTALayer(self_tuning=True), 1)
    return [[each.gains()[name][0].item() for name in START] for each in (net, analytic)]


def main() -> None:
    torch.set_num_threads(1)
    gains = np.array([[learned_and_analytic(n, seed) for seed in SEEDS] for n in SHAPES])
    figure, row = panels(columns=len(START), size=(10.5, 2.7))
    widths = np.array([*SHAPES]) / ROWS
    for axes, name, each in zip(row, START, np.moveaxis(gains, -1, 0), strict=True):
        axes.axhline(START[name], color="grey", linestyle=":", label="where training starts")
        axes.plot(widths, np.median(each[..., 1], 1), color="black", label="the formula")
        axes.plot(widths.repeat(len(SEEDS)), each[..., 0].ravel(), "o", alpha=0.6, label="learned")
        axes.set(title=LABELS[name], xlabel="n/m", ylim=(0, 1.15 * each.max()))
        print(name, np.median(each[..., 0] / each[..., 1], 1).round(2))
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(IMAGES / "one_formula.png")


if __name__ == "__main__":
    main()
