"""A subclass of the released `IISTALayer` may use the names of the gains that came later."""

import copy

import pytest
import torch
from torch import nn

from torch_iista import IISTALayer, Relative, UnrolledNet
from torch_iista.layers.gains import POSITIVE, Gain
from torch_iista.layers.step_size import GradientStepLayer

each_name = pytest.mark.parametrize("name", ["gamma", "leak", "mu"])


def assert_takes_longer_steps(layer):
    A, y = torch.randn(7, 12), torch.randn(3, 7)
    net = UnrolledNet(A, layer, 3)
    expected = UnrolledNet(A, IISTALayer(tau=Relative(1.5)), 3)(y)
    torch.testing.assert_close(copy.deepcopy(net)(y), expected)
    return net


@each_name
@pytest.mark.parametrize("value", [1.5, nn.Parameter(torch.tensor(1.5))])
def test_as_an_attribute(name, value):
    class Longer(IISTALayer):
        def __init__(self):
            super().__init__()
            setattr(self, name, value)

        def step(self, problem, state, gains):
            return super().step(problem, state, gains | {"tau": gains["tau"] * getattr(self, name)})

    assert_takes_longer_steps(Longer())


@each_name
def test_as_a_gain_with_its_own_range_in_each_layer(name):
    def __init__(self):
        gains = {"k_i": 1e-3, "alpha": 0.05, "tau": None, "lambda0": None, name: 1.5}
        GradientStepLayer.__init__(self, True, False, None, **gains)

    def step(self, problem, state, gains):
        return IISTALayer.step(self, problem, state, gains | {"tau": gains["tau"] * gains[name]})

    kind = type("Longer", (IISTALayer,), {name: Gain(POSITIVE), "__init__": __init__, "step": step})
    net = assert_takes_longer_steps(kind())
    assert len({id(getattr(layer, f"raw_{name}")) for layer in net.steps}) == 3


def test_a_gain_in_force_or_of_the_layer_itself_still_cannot_be_assigned():
    heir = type("Heir", (IISTALayer,), {})(two_sided=True, mu=0.25, learn=False)
    for layer, value in ((heir, 0.25), (IISTALayer(two_sided=True), None)):
        with pytest.raises(AttributeError, match="mu cannot be assigned"):
            layer.mu = 0.5
        assert layer.mu == value
