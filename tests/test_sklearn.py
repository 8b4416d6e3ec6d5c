import importlib
import pickle
import sys
from typing import ClassVar

import numpy as np
import pytest
import torch
from sklearn import decomposition
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import check_array
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_iista import AdaptiveIISTALayer, Convolution, IISTALayer, UnrolledNet
from torch_iista.sklearn import SparseCoder


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    atoms, labels = rng.normal(size=(40, 25)), np.arange(30) % 3
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    codes = np.eye(40)[labels] * rng.uniform(1, 2, (30, 1)) - np.eye(40)[rng.integers(3, 40, 30)]
    return atoms, codes @ atoms, codes, labels


def test_it_follows_scikit_learns_conventions(data):
    atoms, X, _, _ = data
    peer = decomposition.SparseCoder(atoms, transform_n_nonzero_coefs=2, split_sign=True)
    coder = SparseCoder(atoms, split_sign=True)
    codes = coder.transform(X)
    np.testing.assert_allclose(codes, peer.transform(X), atol=1e-6)
    np.testing.assert_allclose(coder.inverse_transform(codes), X, atol=1e-6)
    assert (coder.fit(X).n_components_, coder.n_features_in_) == (40, 25)
    assert coder.get_feature_names_out()[-1] == "sparsecoder79"


def test_positive_code(data):
    atoms, _, codes, _ = data
    found = SparseCoder(atoms, positive_code=True).transform(abs(codes) @ atoms)
    np.testing.assert_allclose(found, abs(codes), atol=1e-6)
    assert found.min() == 0


def test_a_network_survives_clone_and_pickle(data):
    atoms, X, _, _ = data
    net = UnrolledNet(atoms.T, IISTALayer(), 4, learn_dictionary=True, backend="torch")
    coder = pickle.loads(pickle.dumps(clone(SparseCoder(net)).fit(X)))
    np.testing.assert_allclose(coder.transform(X), net(X).detach(), atol=1e-12)


def test_a_parallel_grid_search_finds_the_right_dictionary(data):
    atoms, X, _, labels = data
    nets = [UnrolledNet(D.T, AdaptiveIISTALayer(), 4, backend="torch") for D in (atoms[20:], atoms)]
    pipeline = make_pipeline(SparseCoder(atoms), LogisticRegression())
    search = GridSearchCV(pipeline, {"sparsecoder__dictionary": nets}, cv=2, n_jobs=2)
    assert (search.fit(X, labels).best_index_, search.best_score_) == (1, 1)


class Resizing(SparseCoder):
    """The checks choose their own number of features, which a fixed dictionary cannot follow."""

    features: ClassVar = [0]

    def _checked(self, X, reset):
        self.features[0] = check_array(X).shape[1]
        return super()._checked(X, reset)

    def _atoms(self):
        return np.eye(self.features[0])


@pytest.mark.filterwarnings("ignore::torch_iista.ConvergenceWarning")
@parametrize_with_checks([Resizing(None)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_bad_input_is_named(data):
    atoms, X, _, _ = data
    with pytest.raises(ValueError, match="atoms are rows"):
        SparseCoder(atoms.T).fit(X)
    with pytest.raises(ValueError, match="nonnegative=True"):
        SparseCoder(UnrolledNet(atoms.T, IISTALayer()), positive_code=True).fit(X)
    with pytest.raises(TypeError, match="needs a matrix"):
        SparseCoder(UnrolledNet(Convolution(torch.ones(1, 1, 3)), IISTALayer())).fit(X)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "torch_iista.sklearn")
    with pytest.raises(ImportError, match=r"\[sklearn\]"):
        importlib.import_module("torch_iista.sklearn")
