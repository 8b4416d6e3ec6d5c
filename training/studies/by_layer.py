"""The README's plot: `python training/studies/by_layer.py` trains configs/integral.yaml."""

from pages import IMAGES
from recipes import settings_of

from torch_iista.evaluation.methods import Method
from torch_iista.lightning import Synthetic, UnrolledModule, fit


def main() -> None:
    settings = settings_of("integral")
    data = Synthetic(**settings["data"])
    nets = fit(UnrolledModule(**settings["model"]), data, settings["trainer"]["max_steps"])
    report = data.compare([(Method.of_network(name, "", net), net) for name, net in nets.items()])
    figure = report.figures["I-ISTA with fixed and with learned gains"]
    figure.set_size_inches(7.5, 3.4)
    figure.savefig(IMAGES / "nmse.png")


if __name__ == "__main__":
    main()
