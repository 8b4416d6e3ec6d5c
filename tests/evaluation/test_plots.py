import io
import math

import pytest
import torch

from torch_iista import IISTALayer, UnrolledNet
from torch_iista.evaluation import plots


def legend_of(figure):
    figure.savefig(io.BytesIO())
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("curves", [{}, {"_mine $^$": [-1.0, math.nan]}, {"one": [-math.inf]}])
def test_any_run_can_be_drawn_with_its_names_as_they_are(curves):
    figure = plots.nmse_by_layer(curves, {"level": -3.0, "diverged": math.nan}, "$^$")
    assert legend_of(figure)[: len(curves)] == [*curves]
    assert "diverged" not in legend_of(figure)


def test_a_tied_gain_has_its_value_in_its_title():
    net = UnrolledNet(torch.randn(4, 6), IISTALayer(alpha=0.5, learn="tau"), 3)
    figure = plots.gains_by_layer("mine", net)
    assert legend_of(figure) == ["mine", "mine, untrained"]
    assert {"τ", "α = 0.5, fixed"} <= {axes.get_title() for axes in figure.axes}
