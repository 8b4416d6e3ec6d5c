"""The README's plot: `python training/by_layer.py` trains as `torch-iista train` does."""

from pages import IMAGES

from torch_iista.evaluation.methods import Method
from torch_iista.lightning import Synthetic, UnrolledModule, fit
from torch_iista.lightning.trainers import DEFAULTS


def main() -> None:
    data = Synthetic()
    nets = fit(UnrolledModule(), data, DEFAULTS["max_steps"])
    report = data.compare([(Method.of_network(name, "", net), net) for name, net in nets.items()])
    figure = report.figures["NMSE after each layer"]
    figure.set_size_inches(7.5, 3.0)
    figure.savefig(IMAGES / "nmse.png")


if __name__ == "__main__":
    main()
