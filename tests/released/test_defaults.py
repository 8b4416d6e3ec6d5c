"""What a default gives is no worse than in any release. Each limit is one that a release missed."""

import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits

from torch_iista import GroupSparsity, IISTALayer, UnrolledNet
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.sklearn import DictionaryLearning


def unexplained(learner, X):
    return ((X - learner.inverse_transform(learner.transform(X))) ** 2).sum() / (X**2).sum()


def test_a_dictionary_from_few_samples_suits_new_ones():
    random = np.random.default_rng(2)
    atoms = random.normal(size=(30, 20))
    codes = random.normal(size=(400, 30)) * (random.random((400, 30)).argsort(1) < 3)
    X = codes @ (atoms / np.linalg.norm(atoms, axis=1, keepdims=True))
    learner = DictionaryLearning(30, transform_n_nonzero_coefs=3, random_state=0).fit(X[:100])
    assert unexplained(learner, X[100:]) < 0.08


def test_the_layers_suit_atoms_that_were_fitted_for_omp():
    X = load_digits().data
    learner = DictionaryLearning(32, transform_n_nonzero_coefs=6, random_state=0, max_iter=100)
    assert unexplained(learner.fit(X).set_params(transform_algorithm="layers"), X[:300]) < 0.052


@pytest.mark.parametrize(
    ("rows", "columns", "groups", "depth", "limit"),
    [(100, 40, 2, 100, -42), (150, 120, 6, 100, -40), (50, 100, 3, 400, -30)],
)
def test_gains_for_groups_suit_tall_and_wide_matrices(rows, columns, groups, depth, limit):
    torch.manual_seed(0)
    A, used = torch.randn(rows, columns), torch.rand(40, columns // 4).argsort() < groups
    x = used.repeat_interleave(4, 1) * torch.randn(40, columns)
    net = UnrolledNet(A, IISTALayer(prox=GroupSparsity(4), learn=False), depth, tied=True)
    assert nmse_db(net(x @ A.T), x) < limit


def test_gains_for_groups_wait_for_a_tall_matrix_that_is_badly_conditioned():
    torch.manual_seed(0)
    U, _, V = torch.linalg.svd(torch.randn(100, 40), full_matrices=False)
    A = U * 30 ** -torch.linspace(0, 1, 40) @ V
    x = (torch.rand(40, 10).argsort() < 2).repeat_interleave(4, 1) * torch.randn(40, 40)
    net = UnrolledNet(A, IISTALayer(prox=GroupSparsity(4), learn=False), 800, tied=True)
    assert nmse_db(net(x @ A.T), x) < -58
