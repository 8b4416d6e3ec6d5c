"""The self-tuning form against its equations, against AMP, and on the jobs that it is for."""

import math
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch.testing import assert_close

from torch_iista import (
    AdaptiveIISTALayer,
    Convolution,
    GroupSparsity,
    IISTALayer,
    LeastSquares,
    Logistic,
    MatrixFree,
    Reason,
    Relative,
    UnrolledNet,
    solve,
)
from torch_iista.evaluation.metrics import each_nmse_db, nmse_db, oracle
from torch_iista.evaluation.paper.settings import Instances

SelfTuning = partial(IISTALayer, self_tuning=True)


def unit(A):
    return A / A.norm(dim=0)


def spikes(signals, n, k, dtype=torch.float32):
    """k entries in each code, of either sign and of size 1 to 2."""
    sizes = (1 + torch.rand(signals, n)) * torch.randn(signals, n).sign()
    return (sizes * (torch.rand(signals, n).argsort(1) < k)).to(dtype)


def with_noise(y, snr_db):
    return y + torch.randn_like(y) * y.std() * 10 ** (-snr_db / 20)


def ricker(n):
    squared = (0.25 * (torch.arange(n)[:, None] - torch.arange(n))) ** 2
    return (1 - 2 * squared) * torch.exp(-squared)


def whitener(A, gamma):
    """W, scaled so that ‖WᵀA‖ = 1."""
    W = torch.linalg.solve(A @ A.T + gamma * torch.eye(len(A)), A)
    return W / torch.linalg.matrix_norm(W.T @ A, 2)


@torch.no_grad()
def test_the_steps_are_those_of_the_equations():
    (m, n), (k_i, alpha, tau, rho, rise, kappa) = (20, 30), (0.2, 0.7, 4.0, 1.5, 0.3, 0.2)
    A, y = unit(torch.randn(m, n).double()), torch.randn(m).double()
    layer = SelfTuning(k_i, alpha, tau, rho=rho, rise=rise, kappa=kappa, gamma=0.3, learn=False)
    W, state, shortened = whitener(A, 0.3), None, []
    q = (W.T @ A).trace() / n
    x = v = previous = last = torch.zeros(n).double()
    lam, curvature = 0.46 * (y @ W).abs().max(), 0.0
    for index in range(6):
        g, step = (A @ x - y) @ W, tau
        if index:
            noise, code = g.square().mean(), q**2 * x.square().sum() / m
            log_snr = (code / (noise + code / 1e7)).log1p()
            still = 1 / (1 + 64 * q**2 * (x - previous).square().sum() / m / noise)
            sigma = rho * (noise * (1 + rise * (log_snr + still * (4.5 - log_snr).relu()))).sqrt()
            lam = (1 - alpha) * lam + alpha * (sigma - kappa * x.abs()).relu()
            met = (x - previous) @ (g - last) / (x - previous).square().sum()
            curvature = max(met, 0.8 * curvature)
            step = min(tau, 1.9 / curvature)
        z = x - step * (g + v)
        previous, x = x, z.sign() * (z.abs() - step * lam).relu()
        last, v = g, (1 - alpha) * v + k_i * g
        shortened.append(step < tau)
        state = layer(LeastSquares(A, y), state)
        assert_close((state.x, state.v, state.lam), (x, v, lam.expand(n)), atol=1e-6, rtol=1e-5)
    assert any(shortened)


def test_the_analytic_gains_are_those_of_their_formulas():
    """This holds the docstring's table true. The next two tests ask if the formulas are good."""
    m, n = 40, 64
    A = unit(torch.randn(m, n).double().cumsum(1))
    gains = UnrolledNet(A, SelfTuning(gamma=Relative(0.15)), 1).gains()
    G = whitener(A, 0.15 * n / m).T @ A
    q, r = G.trace() / n, G.trace() ** 2 / G.square().sum()
    c = ((G - G.diag().diag()).abs().amax(1) / G.diag()).clamp(max=1).mean()
    d = (1 - c**6) ** 3
    alpha, k_i = 0.06 + 0.81 * d, (0.6 - 0.415 * d) * min(1, 1.45 * (1 - q))
    rho = min(0.63 * (2 * (10 * n / r).log()).sqrt(), 0.48 * r.sqrt())
    lever = 1 + k_i / alpha
    expected = {"alpha": alpha, "k_i": k_i, "tau": 1.23 / q, "rho": lever * rho}
    expected["kappa"] = 0.33 * lever * q * d
    assert_close({name: gains[name][0] for name in expected}, expected)


def errors_by_noise(A, k, depth):
    """A function of the gains: the mean error in dB without noise, at SNR 30 and at SNR 20."""
    x = torch.randn(100, A.shape[1]) * (spikes(100, A.shape[1], k) != 0)
    y = torch.stack([with_noise(x @ A.T, snr_db) for snr_db in (math.inf, 30, 20)])

    @torch.no_grad()
    def errors(**gains):
        net = UnrolledNet(A, SelfTuning(**gains), depth, tied=True, backend="torch")
        return torch.stack([each_nmse_db(found, x).clamp(min=-100).mean() for found in net(y)])

    return errors


@pytest.mark.parametrize("name", ["tau", "alpha", "k_i", "rho", "rise", "kappa"])
def test_no_multiple_of_an_analytic_gain_does_much_better(name):
    errors = errors_by_noise(unit(torch.randn(64, 128)), k=12, depth=12)
    others = torch.stack([errors(**{name: Relative(by)}) for by in (0.5, 0.7, 1.4, 2.0)])
    lead = errors() - others.amin(0)
    assert (lead < torch.tensor([5.0, 0.3, 0.3])).all(), lead
    assert (others - errors()).max() > 1  # so the gain matters here


def test_similar_atoms_do_better_with_their_own_gains_than_with_those_of_distinct_atoms():
    errors = errors_by_noise(unit(ricker(80)), k=3, depth=20)
    distinct = SelfTuning().gains(LeastSquares(unit(torch.randn(64, 128)), torch.randn(64)))
    borrowed = {name: distinct[name].item() for name in ("alpha", "k_i", "rho", "kappa")}
    own = SelfTuning().gains(LeastSquares(unit(ricker(80)), torch.randn(80)))
    assert own["alpha"] < borrowed["alpha"] / 2  # the integral remembers for longer
    assert (errors() < errors(**borrowed) - 10).all()


@pytest.mark.parametrize("dynamics", [{}, {"k_i": 0.0}, {"k_i": 0.3, "alpha": 0.5}])
def test_it_rests_at_a_stationary_point_of_the_mcp_penalty(dynamics):
    """The penalty's slope is max(level − curvature·|x|, 0), whatever k_i and α are."""
    A, layer = unit(torch.randn(60, 100).double()), SelfTuning(**dynamics)
    y = with_noise(A @ (spikes(1, 100, 10, A.dtype)[0] * torch.rand(100) ** 2), 25)
    problem = LeastSquares(A, y)
    state, gains = solve(problem, layer, backend="torch").state, layer.gains(problem)
    x, lever = state.x, 1 + gains["k_i"] / gains["alpha"]
    g = (A @ x - y) @ whitener(A, gains["gamma"].detach())
    assert_close(state.v, (lever - 1) * g)
    slope = (state.lam.max() - gains["kappa"] * x.abs()).relu() / lever
    assert_close(state.lam, lever * slope)
    assert_close(g[x != 0], -(x.sign() * slope)[x != 0])
    assert (g.abs() <= slope)[x == 0].all()
    assert 0 < (slope[x != 0] == 0).sum() < x.count_nonzero()  # some are unshrunk, and some not
    assert_close(x, solve(problem, SelfTuning()).x)


@torch.no_grad()
def test_with_the_gains_of_the_onsager_term_it_is_amp():
    A = unit(torch.randn(50, 100).double())
    y, layer = A @ spikes(1, 100, 8, A.dtype)[0], SelfTuning(whiten=False, constrained=False)
    problem = LeastSquares(A, y)
    state, beta = layer.start(problem, problem.zeros()), problem.smoothness
    x, z = torch.zeros(100).double(), y
    for _ in range(8):
        threshold = 1.3 * z.square().mean().sqrt()
        x = torch.nn.functional.softshrink(x + z @ A, threshold.item())
        load = x.count_nonzero() / 50.0
        z = y - A @ x + load * z

        gains = layer.gains(problem) | {"tau": beta, "k_i": load, "alpha": 1 - load.double()}
        given = replace(state, lam=(threshold / beta).expand(100), fading=torch.ones(1))
        state = layer.step(problem, given, gains)
        assert_close(state.x, x)
    assert state.v.any()


MATRICES = {
    "Gaussian": lambda: (torch.randn(100, 200), 16),
    "wide": lambda: (torch.randn(64, 400), 6),
    "tall": lambda: (torch.randn(150, 100), 15),
    "positive": lambda: (torch.rand(100, 200), 12),
    "ill-conditioned": lambda: (torch.randn(100, 200) * torch.logspace(0, -1.5, 100)[:, None], 10),
}


@pytest.mark.parametrize("kind", MATRICES)
@torch.no_grad()
def test_untrained_it_is_exact_in_16_layers_and_keeps_up_under_noise(kind):
    A, k = MATRICES[kind]()
    A = unit(A)
    x = spikes(100, A.shape[1], k) * torch.rand(100, A.shape[1])
    assert each_nmse_db(UnrolledNet(A, SelfTuning())(x @ A.T), x).median() < -80
    for snr_db in (20, 40):
        problem = LeastSquares(A, with_noise(x @ A.T, snr_db))
        ours, rival = (
            nmse_db(solve(problem, layer(), max_iter=300, warn=False).x, x)
            for layer in (SelfTuning, AdaptiveIISTALayer)
        )
        assert ours < rival + 1
    if kind in ("Gaussian", "wide", "tall"):
        assert ours < nmse_db(oracle(A, problem.y, x), x) + 3


@torch.no_grad()
def test_strong_noise_stays_out_of_the_code():
    A, x = unit(torch.randn(100, 300)), spikes(30, 300, 5)
    y = with_noise(x @ A.T, 5)
    found = solve(LeastSquares(A, y), SelfTuning(), warn=False).x
    assert nmse_db(found, x) < nmse_db(oracle(A, y, x), x) + 6
    of_noise = solve(LeastSquares(A, torch.randn(30, 100)), SelfTuning(), warn=False).x
    assert of_noise.count_nonzero() < 30 * 8


@pytest.mark.parametrize(("m", "steps"), [(210, 22), (150, 28)])
def test_the_papers_problems_take_few_steps(m, steps):
    drawn = Instances.draw(m, 4, torch.Generator().manual_seed(0))
    solution = solve(LeastSquares(drawn.A, drawn.problem.y), SelfTuning(), tol=1e-10)
    assert solution.iterations.max() <= steps
    assert_close(solution.x, drawn.x, atol=1e-10, rtol=0)


@pytest.mark.parametrize(
    ("A", "k"),
    [
        (torch.cos(math.pi * (torch.arange(32)[:, None] + 0.5) * torch.arange(128) / 128), 2),
        (ricker(120), 3),
    ],
    ids=["overcomplete DCT", "Ricker"],
)
def test_similar_atoms_are_told_apart(A, k):
    x = spikes(20, A.shape[1], k)
    problem, options = LeastSquares(A, x @ A.T), {"max_iter": 1000, "warn": False}
    assert each_nmse_db(solve(problem, SelfTuning(), **options).x, x).median() < -80


def test_the_guard_saves_a_step_that_is_far_too_long():
    A, x = unit(torch.randn(40, 80)), spikes(10, 80, 5)
    problem, options = LeastSquares(A, x @ A.T), {"max_iter": 1000, "warn": False}
    guarded, unguarded = (
        solve(problem, SelfTuning(tau=Relative(4.0), constrained=constrained), **options)
        for constrained in (True, False)
    )
    assert nmse_db(guarded.x, x) < -80
    assert unguarded.ended_as(Reason.DIVERGED, Reason.OUT_OF_STEPS).all()


@torch.no_grad()
def test_signals_that_are_not_sparse_stay_bounded():
    A, y = unit(torch.randn(20, 40)), torch.randn(10, 20)
    x = UnrolledNet(A, SelfTuning(), 1, tied=True)(y, depth=1000)
    assert ((x @ A.T - y).norm(dim=1) < 1.1 * y.norm(dim=1)).all()


def test_known_noise_sets_each_signals_damping():
    A = unit(torch.randn(30, 60))
    y = spikes(3, 60, 4) @ A.T
    noise = torch.tensor([0.0, 0.01, 1.0]) * y.square().mean(1).sqrt()
    gamma = SelfTuning().gains(problem := LeastSquares(A, y, noise=noise))["gamma"]
    assert_close(gamma[:, 0], 2 * torch.tensor([0.001, 0.2, 1.0]))
    assert SelfTuning(gamma=0.3).gains(problem)["gamma"] == 0.3
    with pytest.raises(ValueError, match="one γ for all signals"):
        solve(problem, SelfTuning(), backend="fused")


def test_snapshots_of_nearly_parallel_atoms_share_their_sources():
    A = torch.exp(1j * math.pi * torch.arange(16)[:, None] * (torch.arange(90) / 45 - 1))
    x = torch.zeros(8, 90, dtype=A.dtype)
    x[:, [7, 40, 66]] = torch.randn(8, 3, dtype=A.dtype)
    layer = SelfTuning(prox=GroupSparsity(8, dim=-2))
    assert nmse_db(solve(LeastSquares(A, with_noise(x @ A.T, 40)), layer).x, x) < -40


def test_blocks_of_nearly_parallel_atoms_are_found():
    A = (torch.randn(60, 30, 1) + 0.2 * torch.randn(60, 30, 4)).flatten(1)
    x = spikes(4, 30, 2).repeat_interleave(4, 1) * torch.randn(4, 120)
    found = solve(LeastSquares(A, x @ A.T), SelfTuning(prox=GroupSparsity(4))).x
    assert nmse_db(found, x) < -60


def test_functions_and_another_loss_go_unwhitened():
    A, x = unit(torch.randn(300, 60)), spikes(4, 60, 3)
    functions = MatrixFree(lambda x: x @ A.T, lambda y: y @ A, 60)
    assert nmse_db(solve(LeastSquares(functions, x @ A.T), SelfTuning()).x, x) < -80
    labels = torch.bernoulli((20 * x @ A.T).sigmoid())
    found = solve(Logistic(A, labels), SelfTuning()).x
    assert torch.equal(found.abs().topk(3).indices.sort().values, x.nonzero()[:, 1].view(4, 3))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_learned_dictionary_gets_its_whole_gradient(dtype):
    A, y = (torch.randn(*shape, dtype=dtype).requires_grad_() for shape in ((6, 9), (2, 6)))
    net = UnrolledNet(A.detach(), SelfTuning(tau=Relative(1.5)), 3)
    assert torch.autograd.gradcheck(lambda A, y: net(y, dictionary=A), (A, y), fast_mode=True)


def test_an_exact_fit_has_the_gradient_of_its_support():
    A, x = unit(torch.randn(30, 60).double()), spikes(2, 60, 3, torch.float64)
    found = solve(LeastSquares(A, x.requires_grad_() @ A.T), SelfTuning()).x
    with pytest.warns(UserWarning, match="holds the support fixed"):
        found.backward(weights := torch.randn_like(x))
    assert_close(x.grad[x != 0], weights[x != 0])


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_gradients_stay_small_long_after_exact_data_have_converged(backend):
    A, x = unit(torch.randn(40, 80)), spikes(300, 80, 4)
    y, net = (x @ A.T).requires_grad_(), UnrolledNet(A, SelfTuning(), 100, True, backend=backend)
    net(y).sum().backward()
    assert y.grad.abs().max() < 20
    assert all(gain.grad.abs() < 1 for gain in net.parameters())


def test_a_high_first_threshold_is_waited_for():
    A, x = unit(torch.randn(30, 60)), spikes(2, 60, 3)
    layer = SelfTuning(alpha=0.3, lambda0=Relative(5.0))
    for backend in ("fused", "torch"):
        assert nmse_db(solve(LeastSquares(A, x @ A.T), layer, backend=backend).x, x) < -80


def test_the_resting_level_of_a_fluorescence_trace_stays_out_of_its_spikes():
    lags = torch.arange(300)[:, None] - torch.arange(300)
    decays = torch.where(lags >= 0, 0.9 ** lags.abs(), 0)
    A = torch.column_stack([decays, torch.ones(300)])
    x = torch.column_stack([spikes(8, 300, 8).abs(), 1 + torch.rand(8)])
    y = x @ A.T + 0.1 * torch.randn(8, 300)
    found = solve(LeastSquares(A, y), SelfTuning(nonnegative=True)).x
    assert_close(found[:, -1], x[:, -1], atol=0.1, rtol=0)
    assert nmse_db(found, x) < -15


@pytest.mark.parametrize("kept", ["x", "state"])
def test_solve_follows_moving_sources_from_the_last_snapshot(kept):
    A = torch.exp(1j * math.pi * torch.outer(torch.arange(24), torch.arange(64) / 32 - 1))
    last = None
    for frame in range(4):
        x = torch.zeros(64, dtype=A.dtype)
        x[10 + frame], x[50 - frame // 2] = 1, 0.7j
        solution = solve(LeastSquares(A, A @ x), SelfTuning(), start=last)
        assert nmse_db(solution.x, x) < -60
        last = getattr(solution, kept)


@torch.no_grad()
def test_four_layers_a_frame_track_a_changing_code_without_drifting():
    A, sizes, x = unit(torch.randn(64, 128)), spikes(16, 128, 8), None
    net = UnrolledNet(A, SelfTuning(), depth=4)
    for _ in range(100):
        true = sizes * (1 + 0.03 * torch.randn_like(sizes))
        x = net(y := with_noise(true @ A.T, 40), start=x)
    assert nmse_db(x, true) < -33 < nmse_db(net(y), true)
    assert x.count_nonzero() < 16 * 20


@torch.no_grad()
def test_points_of_light_are_seen_through_a_coded_mask():
    A = Convolution(torch.bernoulli(torch.full((1, 1, 15, 15), 0.3)))
    x = spikes(4, 24 * 24, 6).abs().view(4, 1, 24, 24)
    assert nmse_db(UnrolledNet(A, SelfTuning(nonnegative=True))(with_noise(A(x), 40)), x) < -30


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"two_sided": False}, "is two-sided"),
        ({"mu": 0.1}, "belong to the two-sided form"),
        ({"self_tuning": False, "rho": 1.0}, "pass self_tuning=True"),
        ({"whiten": False, "gamma": 0.1}, "needs whiten=True"),
        ({"rho": -1.0}, "rho must lie in"),
        ({"kappa": math.nan}, "kappa must lie in"),
        ({"alpha": 1.5}, "alpha must lie in"),
        ({"learn": "gamma"}, "learn names"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        SelfTuning(**options)
