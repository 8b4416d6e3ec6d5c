import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_iista import IISTALayer, LeastSquares
from torch_iista.theory import certified_gains, certify, is_stable

seeds = st.integers(0, 2**16)


def matrix(mu, beta, seed=0):
    """A 12 x 6 matrix whose AᵀA has eigenvalues from mu to beta."""
    U, _, Vh = np.linalg.svd(np.random.default_rng(seed).normal(size=(12, 6)), full_matrices=False)
    return torch.tensor(U * np.linspace(mu, beta, 6) ** 0.5 @ Vh)


def distances(A, gains, seed):
    """‖x − x*‖ and ‖λ‖ along I-ISTA's iterates, from a random start, with y outside A's range."""
    rng = np.random.default_rng(seed)
    y, x, lambda0 = rng.normal(size=12), rng.normal(size=6), rng.uniform(0, 3, 6)
    problem, best = LeastSquares(A, y), torch.tensor(np.linalg.lstsq(A.numpy(), y)[0])
    layer = IISTALayer(**gains, lambda0=lambda0, learn=False, constrained=False)
    states = [layer.start(problem, torch.tensor(x))]
    for _ in range(25):
        states.append(layer(problem, states[-1]))
    return np.array([[(state.x - best).norm(), state.lam.norm()] for state in states])


@given(st.floats(0.42, 100), st.floats(1, 5.8), seeds)
def test_certified_gains_contract_along_real_iterates(mu, condition, seed):
    A = matrix(mu, mu * condition, seed)
    gains = certified_gains(A)
    certificate = certify(A, **gains)
    assert certificate.lemma1 and certificate.proposition1 and not certificate.reasons
    assert gains["k_i"] > 0 and certificate.rate <= certificate.contraction < 1
    distance = np.linalg.norm(distances(A, gains, seed), axis=1)
    assert (distance[1:] <= certificate.contraction * distance[:-1] + 1e-12).all()


@given(
    st.floats(0.05, 20),
    st.floats(1, 50),
    st.floats(0.001, 0.5) | st.floats(-0.5, -0.001),
    st.floats(0.02, 0.98),
    st.floats(0.1, 1.9),
    seeds,
)
def test_both_factors_bound_any_gains(mu, condition, k_i, alpha, step, seed):
    beta = mu * condition
    A, gains = matrix(mu, beta, seed), {"k_i": k_i, "alpha": alpha, "tau": step / beta}
    certificate, pairs = certify(A, **gains), distances(A, gains, seed)
    sigma = torch.linalg.matrix_norm(torch.eye(6) - step / beta * A.T @ A, 2).item()
    values, vectors = np.linalg.eig([[sigma, abs(k_i) * beta], [step / beta, 1 - alpha]])
    weighted, plain = pairs @ abs(vectors[:, values.argmax()]), np.linalg.norm(pairs, axis=1)
    assert certificate.rate == pytest.approx(values.max())
    assert (weighted[1:] <= certificate.rate * weighted[:-1] + 1e-10).all()
    assert (plain[1:] <= certificate.contraction * plain[:-1] + 1e-10).all()


@pytest.mark.parametrize(
    ("mu", "beta", "reason"),
    [(1, 5.9, "β/μ under 5.828"), (0.41, 0.41, "Multiply A and y by 1.56"), (0, 1, "dependent")],
)
def test_no_gains_exist_where_none_are_given(mu, beta, reason):
    A = matrix(mu, beta)
    with pytest.raises(ValueError, match=reason):
        certified_gains(A)
    # k_i = 0 and α near 1 are the most favourable, so only τ needs a search.
    steps = np.linspace(0.01, 2, 400) / beta
    assert not any(certify(A, 0, 1 - 1e-9, tau).proposition1 for tau in steps)


def test_the_papers_experiments_lie_outside_its_proposition():
    tall, wide = (certify(torch.randn(m, 200) / m**0.5, 1e-3, 0.05) for m in (210, 150))
    assert (tall.lemma1, tall.proposition1) == (True, False)
    assert (wide.lemma1, wide.proposition1) == (False, False)
    assert wide.rate >= 1 and "not strongly convex" in wide.reasons[0]


def test_a_large_integral_gain_fails_the_lemma_because_it_has_a_biased_equilibrium():
    A = torch.eye(1, dtype=torch.float64)
    assert not certify(A, k_i=-0.5, alpha=0.5).lemma1
    layer = IISTALayer(k_i=-0.5, alpha=0.5, lambda0=1.0, learn=False, constrained=False)
    state = layer(LeastSquares(A, torch.ones(1)))
    assert (state.x.item(), state.lam.item()) == (0, 1)  # where it started, though x* = 1


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((torch.zeros(3, 2), 0.1, 0.5), ValueError, "not all zero"),
        ((torch.ones(3), 0.1, 0.5), ValueError, "must be a matrix"),
        ((torch.full((2, 2), torch.nan), 0.1, 0.5), ValueError, "NaN"),
        ((torch.eye(2), 0.1, 1.5), ValueError, "0 < alpha < 1"),
        ((torch.eye(2), float("nan"), 0.5), ValueError, "k_i must be finite"),
        ((torch.eye(2), torch.ones(2), 0.5), TypeError, "k_i must be one number"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        certify(*arguments)


@pytest.mark.parametrize("has_momentum", [False, True])
def test_stability_is_that_of_the_two_sided_rules_poles(has_momentum):
    rng, verdicts = np.random.default_rng(0), []
    for k_i, alpha, step, mu in rng.uniform([-0.7, 0.02, 0.1, -1.1], [2, 0.98, 3, 1.1], (300, 4)):
        mu *= has_momentum
        # One step takes (x, x⁻, τv) on, along a direction where τ times the curvature is a.
        maps = [
            [[1 + mu - a, -mu, -1], [1, 0, 0], [k_i * a, 0, 1 - alpha]]
            for a in np.linspace(1e-3, step, 30)
        ]
        verdicts.append(np.abs(np.linalg.eigvals(maps)).max() < 1)
        assert is_stable(k_i, alpha, step, mu) == verdicts[-1]
        if not has_momentum and step < 2 and k_i >= 0:
            assert verdicts[-1] == (k_i < 1 - alpha + alpha / step)
    assert 50 < sum(verdicts) < 250
