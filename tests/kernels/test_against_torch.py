"""The kernels are a second copy of the update rules. These tests hold them to the first."""

import copy
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_iista import (
    AdaptiveIISTALayer,
    FISTALayer,
    GroupSparsity,
    IISTALayer,
    LeastSquares,
    Relative,
    UnrolledNet,
    solve,
)

INTEGRAL = partial(IISTALayer, two_sided=True, whiten=True)
RULES = [IISTALayer, INTEGRAL, partial(INTEGRAL, gamma=0.1, leak=0.3, mu=0.2), AdaptiveIISTALayer]
RULES += [partial(IISTALayer, self_tuning=True), partial(IISTALayer, self_tuning=True, gamma=0.1)]
TOLERANCE = {torch.float32: 2e-3, torch.float64: 1e-9}


def sparse_problem(m, n, batch, dtype=torch.float64, density=0.1, noise=0.01):
    A = torch.randn(m, n, dtype=dtype) * (0.5 + torch.rand(n, dtype=dtype))
    x = torch.randn(*batch, n, dtype=dtype) * (torch.rand(*batch, n) < density)
    return A, x @ A.T + noise * torch.randn(*batch, m, dtype=dtype)


def twins(A, layer, **options):
    """The same network, with gains that differ by layer, on each backend."""
    fused = UnrolledNet(A, layer, backend="fused", **options)
    with torch.no_grad():
        for parameter in fused.parameters():
            parameter.add_(0.2 * torch.randn_like(parameter))
    plain = copy.deepcopy(fused)
    plain.backend = "torch"
    return fused, plain


def assert_near(actual, expected, tolerance):
    assert actual.shape == expected.shape
    assert actual.dtype == expected.dtype
    assert (actual - expected).norm() <= tolerance * (expected.norm() + 1e-3)


@st.composite
def forms(draw):
    """The options of an `IISTALayer`."""
    two_sided = [{"k_i": 0.04}, {"two_sided": True}, {"two_sided": True, "leak": 0.3, "mu": 0.2}]
    whiten = [{}, {"whiten": True}, {"whiten": True, "gamma": Relative(0.1)}]
    if draw(st.booleans()):
        guards = [{}, {"tau": Relative(2.0)}, {"constrained": False}]
        chosen = draw(st.sampled_from(guards)) | draw(st.sampled_from([*whiten, {"whiten": False}]))
        return {"self_tuning": True} | chosen
    return draw(st.sampled_from(two_sided)) | draw(st.sampled_from(whiten))


@st.composite
def cases(draw):
    torch.manual_seed(draw(st.integers(0, 1000)))
    sizes = st.sampled_from([1, 2, 7, 31, 64, 65, 131])
    batch = draw(st.sampled_from([(), (0,), (1,), (5,), (2, 3), (3, 0), (70,)]))
    dtype = draw(st.sampled_from(list(TOLERANCE)))
    A, y = sparse_problem(draw(sizes), draw(sizes), batch, dtype, draw(st.sampled_from([0.1, 1])))
    if draw(st.booleans()):
        A, y = A.T.contiguous().T, y.repeat_interleave(2, -1)[..., ::2]
    rule = draw(st.sampled_from([IISTALayer, IISTALayer, AdaptiveIISTALayer]))
    # The low threshold makes the iterates dense, which changes the kernel's form midway.
    low = {"lambda0": 1e-3} if rule is IISTALayer else {"rho": 0.3}
    options = (low if draw(st.booleans()) else {}) | (draw(forms()) if rule is IISTALayer else {})
    layer = rule(nonnegative=draw(st.booleans()), **options)
    tied = draw(st.sampled_from([True, False, "alpha" if rule is IISTALayer else "gamma"]))
    return twins(A, layer, depth=draw(st.integers(1, 5)), tied=tied), y, draw(st.booleans())


@given(cases())
def test_networks_agree(case):
    (fused, plain), y, all_layers = case
    with torch.no_grad():
        expected = plain(y, all_layers=all_layers)
        assert_near(fused(y, all_layers=all_layers), expected, TOLERANCE[y.dtype])


@given(cases())
def test_gradients_agree(case):
    nets, y, all_layers = case
    y.requires_grad_()
    codes = [net(y, all_layers=all_layers) for net in nets]
    assert_near(*codes, TOLERANCE[y.dtype])
    direction = torch.randn_like(codes[0])
    fused, plain = (
        torch.autograd.grad(x, [y, *net.parameters()], direction, materialize_grads=True)
        for x, net in zip(codes, nets, strict=True)
    )
    assert_near(fused[0], plain[0], 10 * TOLERANCE[y.dtype])
    assert_near(torch.stack(fused[1:]), torch.stack(plain[1:]), 10 * TOLERANCE[y.dtype])


@given(st.integers(0, 1000), forms(), st.sampled_from([None, 0.5]), st.booleans())
def test_each_iista_gain_has_the_plain_rules_gradient(seed, form, lambda0, nonnegative):
    torch.manual_seed(seed)
    A, y = sparse_problem(12, 20, (3,), density=0.2)
    # So fast an integral takes the paper's λ below 0.
    fast = {} if "k_i" not in form else {"k_i": 0.5, "alpha": 0.6}
    layer = IISTALayer(lambda0=lambda0, nonnegative=nonnegative, **form | fast)
    direction, inputs = torch.randn(3, 20, dtype=y.dtype), [y.requires_grad_()]
    fused, plain = (
        torch.autograd.grad(net(y), [*inputs, *net.parameters()], direction)
        for net in twins(A, layer, depth=6)
    )
    assert_close(fused, plain)


@pytest.mark.parametrize("rule", RULES)
def test_first_and_second_derivatives_match_finite_differences(rule):
    A, y = sparse_problem(6, 11, (2,), density=0.3)
    net = twins(A, rule(), depth=3)[0]
    names = [name for name, _ in net.named_parameters()]

    def codes(y, *gains):
        return torch.func.functional_call(net, dict(zip(names, gains, strict=True)), y)

    inputs = [each.detach().requires_grad_() for each in (y, *net.parameters())]
    assert torch.autograd.gradcheck(codes, inputs, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(codes, inputs, fast_mode=True)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("shape", [(40, 70), (70, 33), (20, 130)])
def test_solutions_agree(rule, nonnegative, shape):
    problem = LeastSquares(*sparse_problem(*shape, (2, 3), density=0.04, noise=1e-3))
    layer = rule(nonnegative=nonnegative)
    fused, plain = (
        solve(problem, layer, tol=1e-5, max_iter=300, backend=backend, warn=False)
        for backend in ("fused", "torch")
    )
    assert torch.equal(fused.iterations, plain.iterations)
    assert torch.equal(fused.converged, plain.converged)
    assert_close(fused.state.tensors(), plain.state.tensors(), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("rule", RULES)
def test_a_run_goes_on_from_the_state_of_the_other_backend(rule):
    problem = LeastSquares(*sparse_problem(30, 50, (4,)))
    options = {"tol": 0, "warn": False}
    whole = solve(problem, rule(), max_iter=12, backend="torch", **options)
    state = None
    for backend in ("fused", "torch", "fused"):
        state = solve(problem, rule(), max_iter=4, start=state, backend=backend, **options).state
    assert_close(state.tensors(), whole.state.tensors())


def test_the_backward_pass_keeps_under_a_quarter_of_the_memory():
    A, y = sparse_problem(50, 100, (64,), torch.float32)

    def saved_bytes(net):
        storages = {}

        def pack(tensor):
            storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            codes = net(y)
        assert codes.requires_grad
        return sum(storages.values())

    fused, plain = twins(A, AdaptiveIISTALayer(), depth=16)
    assert 4 * saved_bytes(fused) < saved_bytes(plain)


@pytest.mark.parametrize("rule", RULES)
def test_writes_that_leave_no_trace_are_seen(rule):
    A, y = sparse_problem(20, 40, (3,))
    nets = twins(A, rule(), depth=3)
    with torch.no_grad():
        before = nets[0](y)
        for name in ("dictionary.weight", "layers.1.raw_relative_tau"):
            for net in nets:
                net.state_dict()[name].numpy().reshape(-1)[0] += 1
            assert_close(nets[0](y), nets[1](y))
        assert not torch.allclose(nets[0](y), before)


@pytest.mark.parametrize(
    ("layer", "options", "cause"),
    [
        (FISTALayer(), {}, "not FISTALayer"),
        (IISTALayer(alpha=[0.1] * 8), {}, "single numbers"),
        (AdaptiveIISTALayer(prox=GroupSparsity(2)), {}, "GroupSparsity"),
        (AdaptiveIISTALayer(), {"learn_dictionary": True}, "takes no gradient"),
    ],
)
def test_what_the_kernels_cannot_do_is_refused_or_left_to_torch(layer, options, cause):
    A, y = sparse_problem(5, 8, (2,))
    net = UnrolledNet(A, layer, depth=2, backend="fused", **options)
    with pytest.raises(ValueError, match=cause):
        net(y)
    net.backend = "auto"
    automatic = net(y)
    net.backend = "torch"
    assert torch.equal(automatic, net(y))


@pytest.mark.parametrize(
    ("rule", "n", "batch", "path"),
    [
        (AdaptiveIISTALayer, 15, (512,), "fused"),
        (AdaptiveIISTALayer, 15, (3, 171), "torch"),
        (AdaptiveIISTALayer, 16, (513,), "fused"),
        (IISTALayer, 63, (512,), "fused"),
        (IISTALayer, 63, (513,), "torch"),
        (IISTALayer, 64, (513,), "fused"),
    ],
)
@torch.no_grad()
def test_auto_leaves_large_batches_of_short_codes_to_torch(rule, n, batch, path):
    A, y = sparse_problem(8, n, batch)
    x = {backend: UnrolledNet(A, rule(), backend=backend)(y) for backend in ("fused", "torch")}
    assert not torch.equal(x["fused"], x["torch"])  # so rounding tells which path ran
    assert torch.equal(UnrolledNet(A, rule())(y), x[path])


def test_hooks_and_replaced_layers_are_honoured():
    A, y = sparse_problem(10, 20, (20,))
    net, calls = UnrolledNet(A, AdaptiveIISTALayer(), depth=3), []
    hook = net.layers[1].register_forward_hook(lambda *_: calls.append(1))
    assert (net(y) < 0).any()
    assert calls == [1]
    hook.remove()
    net.layers[2] = AdaptiveIISTALayer(nonnegative=True)
    assert (net(y) >= 0).all()


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize("rule", RULES)
def test_a_nan_gain_is_an_error(rule, backend):
    A, y = sparse_problem(10, 20, (3,))
    net = UnrolledNet(A, rule(), depth=4, backend=backend)
    net.layers[1].raw_relative_tau.data.fill_(torch.nan)
    for is_training in (False, True):
        with torch.set_grad_enabled(is_training), pytest.raises(FloatingPointError):
            net(y)
