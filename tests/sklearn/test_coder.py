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


def test_the_number_of_atoms_and_the_lasso_have_scikit_learns_names(data):
    atoms = data[0]
    X = np.random.default_rng(1).normal(size=(10, 25))
    told = {"transform_alpha": 0.3}
    peer = decomposition.SparseCoder(atoms, transform_algorithm="lasso_lars", **told)
    np.testing.assert_allclose(
        SparseCoder(atoms, **told).transform(X), peer.transform(X), atol=1e-8
    )
    ours, theirs = [
        kind(atoms, transform_n_nonzero_coefs=4).transform(X)
        for kind in (SparseCoder, decomposition.SparseCoder)
    ]
    assert (np.count_nonzero(ours, axis=1) == 4).all()
    assert np.linalg.norm(ours @ atoms - X) < np.linalg.norm(theirs @ atoms - X)
    assert not SparseCoder(atoms, noise=10).transform(X).any()


def test_each_way_to_say_what_is_missing(data):
    atoms, X, codes, _ = data
    seen = np.random.default_rng(1).random(X.shape) < 0.8
    gaps = np.where(seen, X, np.nan)
    for found in (
        SparseCoder(atoms).fit_transform(gaps, mask=seen),
        SparseCoder(atoms, mask=seen).fit_transform(gaps),
        SparseCoder(atoms).transform(np.ma.array(gaps, mask=~seen)),
        make_pipeline(SparseCoder(atoms, missing_values=np.nan)).fit_transform(gaps),
        SparseCoder(atoms, missing_values=-9).transform(np.where(seen, X, -9)),
    ):
        np.testing.assert_allclose(found, codes, atol=1e-9)
    with pytest.raises(ValueError, match="NaN"):
        SparseCoder(atoms).transform(gaps)


def test_a_pickle_from_before_the_newer_arguments(data):
    atoms, X, codes, _ = data
    old = SparseCoder.__new__(SparseCoder)
    vars(old).update(dictionary=atoms, positive_code=False, split_sign=False)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(old)).transform(X), codes, atol=1e-9)


def test_a_network_survives_clone_and_pickle(data):
    atoms, X, _, _ = data
    net = UnrolledNet(atoms.T, IISTALayer(), 4, learn_dictionary=True, backend="torch")
    coder = pickle.loads(pickle.dumps(clone(SparseCoder(net)).fit(X)))
    np.testing.assert_allclose(coder.transform(X), net(X).detach(), atol=1e-12)


@pytest.mark.slow
def test_a_parallel_grid_search_finds_the_right_dictionary(data):
    atoms, X, _, labels = data
    nets = [UnrolledNet(D.T, AdaptiveIISTALayer(), 4, backend="torch") for D in (atoms[20:], atoms)]
    pipeline = make_pipeline(SparseCoder(atoms), LogisticRegression())
    search = GridSearchCV(pipeline, {"sparsecoder__dictionary": nets}, cv=2, n_jobs=2)
    assert (search.fit(X, labels).best_index_, search.best_score_) == (1, 1)


class Resizing(SparseCoder):
    """The checks choose their own number of features, which a fixed dictionary cannot follow."""

    features: ClassVar = [0]

    def _checked(self, X, reset, mask):
        self.features[0] = check_array(X, accept_sparse="csr").shape[1]
        return super()._checked(X, reset, mask)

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
    with pytest.raises(ValueError, match="transform_alpha must be finite and at least 0"):
        SparseCoder(atoms, transform_alpha=-1).transform(X)
    with pytest.raises(ValueError, match="a network takes no"):
        SparseCoder(UnrolledNet(atoms.T, IISTALayer()), noise=0.1).fit(X)
    with pytest.raises(TypeError, match="needs a matrix"):
        SparseCoder(UnrolledNet(Convolution(torch.ones(1, 1, 3)), IISTALayer())).fit(X)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "torch_iista.sklearn")
    with pytest.raises(ImportError, match=r"\[sklearn\]"):
        importlib.import_module("torch_iista.sklearn")
