import pickle
from functools import partial

import numpy as np
import pytest
import scipy.fft
import torch
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.metrics import precision_score, recall_score

from torch_iista import IISTALayer, ISTALayer, Relative, UnrolledNet
from torch_iista.evaluation.baselines import Baselines
from torch_iista.evaluation.metrics import nmse_db, oracle, precision_recall
from torch_iista.evaluation.patches import dct_dictionary
from torch_iista.evaluation.recovery import compare_recovery
from torch_iista.evaluation.refit import refit
from torch_iista.evaluation.restoration import linear_estimator
from torch_iista.lightning import Synthetic, UnrolledModule


@pytest.fixture
def problem():
    A = torch.randn(20, 30) / 20**0.5
    x = torch.randn(24, 30) * (torch.rand(24, 30) < 0.1)
    return A, x @ A.T + 0.03 * torch.randn(24, 20), x


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_tuned_lasso_is_as_good_as_a_search_with_scikit_learn(problem, nonnegative):
    A, y, x = problem
    if nonnegative:
        y, x = y + (x.abs() - x) @ A.T, x.abs()
    fits = [
        Lasso(lam / 20, fit_intercept=False, positive=nonnegative)
        for lam in np.geomspace(0.01, 0.3, 15)
    ]
    codes = [torch.tensor(lasso.fit(A, y.T).coef_) for lasso in fits]
    baselines = Baselines(A, y, x, nonnegative)
    best = min(nmse_db(each, x) for each in codes)
    assert nmse_db(baselines.lasso().run(y).x, x) == pytest.approx(best, abs=0.2)
    refitted = min(nmse_db(least_squares(A, y, each != 0), x) for each in codes)
    assert refitted < best - 1
    assert nmse_db(baselines.refitted_lasso().run(y).x, x) < refitted + 0.5


def least_squares(A, y, supports):
    fits = [np.linalg.pinv((A * support).double().numpy(), rcond=1e-10) for support in supports]
    return torch.tensor(np.einsum("bnm,bm->bn", fits, y.numpy())).float()


def test_a_refit_matches_numpy_on_empty_dependent_and_overfull_supports(problem):
    A, y, _ = problem
    A[:, 1], A[:, 2] = A[:, 0], 0.0
    supports = torch.rand(24, 30) < torch.linspace(0, 1, 24)[:, None]
    expected = least_squares(A, y, supports)
    torch.testing.assert_close(refit(A, y, supports), expected, atol=1e-4, rtol=1e-4)


def test_vamp_is_told_the_truth_and_beats_the_lasso(problem):
    A, y, x = problem
    baselines = Baselines(A, y, x)
    vamp = baselines.vamp(8)
    assert "noise 0.03" in vamp.setting or "noise 0.029" in vamp.setting
    assert nmse_db(vamp.run(y).x, x) < nmse_db(baselines.lasso().run(y).x, x) - 2
    assert torch.equal(vamp.iterates(y)[-1], vamp.run(y).x)


def test_the_report_counts_the_nonzeros_of_every_method(problem, monkeypatch):
    monkeypatch.setattr("torch_iista.evaluation.baselines._IISTA_MAX_ITER", 3)
    A, y, x = problem
    rows = compare_recovery([], Baselines(A, y, x), 2, y, x).methods
    assert {"VAMP", "Lasso, refitted"} < set(rows)
    assert all(0 < row["nonzeros"] <= 30 for row in rows.values())
    assert rows["oracle"]["nonzeros"] == (x != 0).sum().item() / len(x)


def test_tuned_ista_is_the_best_of_its_depth(problem):
    A, y, x = problem
    lams = [kind(lam) for lam in np.geomspace(0.005, 0.6, 20) for kind in (float, Relative)]
    best = min(nmse_db(UnrolledNet(A, ISTALayer(lam), 6, tied=True)(y), x) for lam in lams)
    baselines = Baselines(A, y, x)
    assert nmse_db(baselines.ista(6).run(y).x, x) == pytest.approx(best, abs=0.05)
    assert nmse_db(baselines.fista(6).run(y).x, x) < best


def test_stopping_at_the_limit_is_said(problem, monkeypatch):
    monkeypatch.setattr("torch_iista.evaluation.baselines._IISTA_MAX_ITER", 3)
    estimate = Baselines(*problem).converged(tuned=False).run(problem[1])
    assert (estimate.iterations, estimate.remark[:24]) == (3, "24 of 24 signals stopped")


def test_the_oracle_leaves_a_residual_orthogonal_to_the_support(problem):
    A, y, x = problem
    best = oracle(A, y, x)
    assert torch.equal(best != 0, x != 0)
    assert ((best @ A.T - y) @ A)[x != 0].abs().max() < 1e-5


def test_precision_and_recall_match_scikit_learn():
    found, true = torch.rand(2, 5, 40) < 0.3
    expected = [score(true.flatten(), found.flatten()) for score in (precision_score, recall_score)]
    assert precision_recall(found + 1e-5 * true, true.float()) == pytest.approx(expected)


def test_the_linear_estimator_matches_scikit_learn(problem):
    _, y, x = problem
    expected = LinearRegression().fit(y[:, :8], x + 1).predict(y[:, 8:16])
    found = linear_estimator(y[:, :8], x + 1).run(y[:, 8:16]).x
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_the_dct_matches_scipy():
    patch = torch.randn(6, 6)
    expected = scipy.fft.dctn(patch.numpy(), norm="ortho").flatten()[1:]
    np.testing.assert_allclose(patch.flatten() @ dct_dictionary(6, 6), expected, atol=1e-5)


def test_the_untrained_form_gets_the_damping_that_a_user_would_find():
    data = Synthetic(m=40, n=80, condition=100, density=0.05, snr_db=20, validation_size=200)
    (y, x), layer = data.test, partial(IISTALayer, two_sided=True, whiten=True, learn=False)
    default, *by_hand = (
        nmse_db(UnrolledNet(data.A, layer(gamma=gamma))(y), x)
        for gamma in (None, *map(Relative, (0.01, 0.05, 0.2, 1.0)))
    )
    found = nmse_db(data.baselines().analytic(16).run(y).x, x)
    assert found < min(by_hand) + 0.2 < default - 2

    model = UnrolledModule(["integral"], tune_gamma=True)
    model.build(data)
    assert nmse_db(model.nets["integral"](y), x) == pytest.approx(found, abs=0.01)
    assert pickle.loads(pickle.dumps(data)).test.y.equal(y)  # as a spawned process needs it
