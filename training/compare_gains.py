"""Learned against analytic gains on the 250 x 500 benchmark: `python training/compare_gains.py`."""

from typing import Any

from torch_iista import IISTALayer, UnrolledNet
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.lightning import Synthetic, UnrolledModule, fit


def main() -> None:
    data = Synthetic(train_density=0.11)

    def network(tied: bool = False, **gains: Any) -> UnrolledNet:
        layer = IISTALayer(two_sided=True, whiten=True, **gains)
        return UnrolledNet(data.A, layer, depth=16, tied=tied)

    fixed = {
        "the paper's solver": UnrolledNet(data.A, IISTALayer(learn=False), depth=16),
        "analytic gains": network(learn=False),
    }
    learned = {
        "one learned set for all layers": network(tied=True),
        "gains learned for each layer": network(),
        "the same without the integral": network(k_i=0, learn=("alpha", "tau", "lambda0")),
    }
    learned = fit(UnrolledModule([], nets=learned, learning_rate=0.06), data, steps=500)

    y, x = data.test
    for name, net in (fixed | learned).items():
        print(f"{name:32}{nmse_db(net(y), x):7.1f} dB")


if __name__ == "__main__":
    main()
