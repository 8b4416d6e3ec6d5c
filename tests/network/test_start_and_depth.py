"""A network from given codes, and at depths other than its own."""

import pytest
import torch
from torch.testing import assert_close

import torch_iista as ti
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.lightning import Synthetic, UnrolledModule, fit

LAYERS = [
    ti.IISTALayer(),
    ti.IISTALayer(two_sided=True, whiten=True),
    ti.IISTALayer(self_tuning=True),
    ti.AdaptiveIISTALayer(rho=1.0),
    ti.BudgetIISTALayer(3, per_signal=True),
    ti.FISTALayer(),
    ti.LISTALayer(),
    ti.ALISTALayer(),
    ti.VAMPLayer(),
]


@pytest.mark.parametrize("layer", LAYERS, ids=lambda layer: type(layer).__name__)
def test_zeros_are_no_start_and_other_codes_get_a_gradient(layer):
    net, y = ti.UnrolledNet(torch.randn(8, 12).double(), layer, 3), torch.randn(2, 8).double()
    assert_close(net(y, start=torch.zeros(2, 12)), net(y))
    start = torch.randn(2, 12).double().requires_grad_()
    assert not torch.allclose(net(y, start=start), net(y))
    assert torch.autograd.gradcheck(lambda x: net(y, start=x), start, fast_mode=True)


@pytest.mark.parametrize("checkpoint", [False, True])
def test_two_runs_of_ista_make_one(checkpoint):
    net = ti.UnrolledNet(torch.randn(8, 12), ti.ISTALayer(), 4, tied=True, checkpoint=checkpoint)
    y = torch.randn(2, 8)
    assert_close(net(y, start=net(y), all_layers=True), net(y, depth=8, all_layers=True)[4:])
    assert_close(net.frozen()(y, start=net(y)), net(y, depth=8))


@pytest.mark.parametrize("layer", LAYERS[:4], ids=lambda layer: type(layer).__name__)
@pytest.mark.parametrize("all_layers", [False, True])
@torch.no_grad()
def test_the_kernels_go_on_from_codes_as_pytorch_does(layer, all_layers):
    A, y, start = (torch.randn(*shape).double() for shape in ((9, 14), (2, 3, 9), (2, 3, 14)))
    start[0, 0], start[..., ::2] = 0, 0
    fused, plain = (
        ti.UnrolledNet(A, layer, 4, backend=backend)(y, start=start, all_layers=all_layers)
        for backend in ("fused", "torch")
    )
    assert_close(fused, plain)
    assert not torch.equal(fused, plain)  # so rounding tells that a kernel ran


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": torch.zeros(12)}, r"start must have shape \(2, 12\)"),
        ({"start": torch.full((2, 12), torch.nan)}, "start must be finite"),
        ({"start": torch.zeros(2, 12, dtype=torch.cfloat)}, "start is complex"),
        ({"depth": 4}, "tied=True"),
    ],
)
def test_what_cannot_run_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        ti.UnrolledNet(torch.randn(8, 12), ti.IISTALayer(), 3)(torch.randn(2, 8), **options)


def test_a_loss_on_all_layers_makes_the_error_fall_at_each_depth_and_tied_gains_go_deeper():
    data = Synthetic(m=60, n=100, density=0.08, validation_size=100, test_size=300)
    nets = {
        "last": ti.UnrolledNet(data.A, ti.IISTALayer(two_sided=True, whiten=True), 8),
        "all": ti.UnrolledNet(data.A, ti.IISTALayer(two_sided=True, whiten=True), 8),
        "tied": ti.UnrolledNet(data.A, ti.IISTALayer(self_tuning=True), 8, tied=True),
    }
    fit(UnrolledModule([], nets=nets, all_layers={"all": True}, learning_rate=0.06), data, 60)
    y, x = data.test
    last, every = ([nmse_db(z, x) for z in nets[n](y, all_layers=True)] for n in ("last", "all"))
    assert every == sorted(every, reverse=True)
    assert every[3] < last[3] - 2
    assert nmse_db(nets["tied"](y, depth=24), x) < nmse_db(nets["tied"](y), x) - 30
    with pytest.raises(ValueError, match=r"all_layers must lie in \[0, 1\]"):
        UnrolledModule(all_layers=2.0)
