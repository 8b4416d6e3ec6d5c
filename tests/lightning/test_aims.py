"""aim="features": the right atoms, and codes that keep only what stands out."""

import itertools
import math

import pytest
import torch
from lightning.pytorch import Callback
from torch.nn.functional import normalize

from torch_iista import SparseAutoencoder, load, save
from torch_iista.autoencoder.trials import nested
from torch_iista.evaluation.refit import refit
from torch_iista.lightning import DictionaryModule, learn_dictionary, signal_data
from torch_iista.lightning.trainer import fit_quietly

_random = torch.Generator().manual_seed(0)
#: Sixteen common features, among more rare ones than the dictionary has room for.
_all = normalize(torch.randn(216, 64, generator=_random))
_firing = torch.rand(3000, 216, generator=_random) < torch.tensor([0.12] * 16 + [0.005] * 200)
FEATURES, FIRING = _all[:16], _firing[:, :16]
Y = _firing.float() @ _all + 0.02 * torch.randn(3000, 64, generator=_random)


def learn(steps, **options):
    options = {"aim": "features", "batch_size": 128, "depth": 2} | options
    return learn_dictionary(Y, 16, 2, steps=steps, **options)


def known_coder(atoms, nonnegative=True, depth=3):
    coder = SparseAutoencoder(
        64, len(atoms), 6, depth, nonnegative, per_signal=True, aim="features"
    )
    coder.net.dictionary.weight.data = atoms.T.clone()
    return coder.eval()


@pytest.fixture(scope="module")
def unbroken():
    return learn(150)


def test_atoms_fire_with_their_features_among_many_that_have_no_atom(unbroken):
    cosines, nearest = (FEATURES @ unbroken.atoms).max(1)
    assert cosines.min() > 0.9
    fired = unbroken.encode(Y)[:, nearest] != 0
    assert (2 * (fired & FIRING).sum(0) / (fired.sum(0) + FIRING.sum(0))).mean() > 0.95
    assert fired.sum() / len(Y) <= 2


def test_features_that_overlap_are_found_where_each_has_an_atom():
    random = torch.Generator().manual_seed(3)
    features = normalize(torch.randn(32, 24, generator=random))
    places, sizes = torch.rand(2, 3000, 32, generator=random)
    y = ((places.argsort() < 3) * 2 * sizes) @ features
    coder = learn_dictionary(y, 32, 3, aim="features", steps=300, batch_size=128)
    assert ((features @ coder.atoms).amax(1) > 0.99).sum() >= 30


def test_training_spends_little_more_of_a_generous_limit_than_the_cut_keeps():
    module = DictionaryModule(16, 8, depth=2, nonnegative=False, aim="features")
    fit_quietly(module, signal_data(Y, batch_size=128), 140)
    kept = module.coder.encode(Y).count_nonzero() / len(Y)
    spent = module.energy[0].sum() / (40 * 128)  # it counts from step 100
    assert kept < spent < 1.3 * kept < 8


def test_it_resumes_exactly_but_not_with_another_aim(unbroken, tmp_path):
    class Interrupt(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 101:
                raise InterruptedError

    path = tmp_path / "run.ckpt"
    with pytest.raises(InterruptedError):
        learn(150, checkpoint=path, callbacks=[Interrupt()])
    with pytest.raises(ValueError, match="aim=features, not fit"):
        learn(150, checkpoint=path, aim="fit")
    found = learn(150, checkpoint=path).state_dict()
    torch.testing.assert_close(found, unbroken.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("spare", "nonnegative"), [(0, True), (150, False)], ids=["dense", "lists"]
)
def test_the_cut_leaves_least_squares_on_what_stands_out(spare, nonnegative):
    spares = normalize(torch.randn(spare, 64, generator=torch.Generator().manual_seed(1)))
    coder, y = known_coder(torch.cat([FEATURES, spares]), nonnegative=nonnegative), Y[:100]
    coder.aim = "fit"
    uncut, residual = coder.encode(y), (y - coder(y)).norm(dim=1, keepdim=True)
    support = uncut.abs() > 1.2 * math.sqrt(2 * math.log(16 + spare) / 64) * residual
    assert 0 < support.sum() < uncut.count_nonzero() / 2
    coder.aim = "features"
    codes = coder.encode(y)
    assert torch.equal(codes != 0, support)
    assert (codes - refit(coder.atoms.detach(), y, support)).norm() < 0.01 * codes.norm()
    torch.testing.assert_close(coder(y), coder.decode(codes))
    torch.testing.assert_close(coder.encode(y, sparse=True).to_dense(), codes)


def test_the_cut_is_saved_and_exported(tmp_path):
    coder = known_coder(FEATURES, depth=1)
    save(coder, tmp_path / "coder.safetensors")
    for copy in (
        load(tmp_path / "coder.safetensors"),
        torch.export.export(coder, (Y[:9],)).module(),
    ):
        torch.testing.assert_close(copy(Y[9:18]), coder(Y[9:18]))


def test_the_nested_loss_follows_its_equation():
    atoms = normalize(torch.randn(64, 64, generator=torch.Generator().manual_seed(2)))
    coder, y, uses = known_coder(atoms), Y[:20], torch.arange(64.0, 0, -1)
    z = y @ atoms.T
    x = z * (z >= z.topk(6).values[:, -1:])
    x *= ((x @ atoms) * y).sum(1, True) / (x @ atoms).square().sum(1, True)
    weights = zip([1, 4, 16, 64], [0.5, 0.5, 0.5, 1], strict=True)
    loss = sum(w * (y - x[:, :n] @ atoms[:n]).square().sum() / 20 for n, w in weights)
    trial = nested(coder, y, uses)
    torch.testing.assert_close(trial.loss, loss)
    assert torch.equal(trial.energy, x.count_nonzero(0).float())


def test_the_nests_prefer_a_child_to_one_that_has_absorbed_its_parent():
    parent, child = torch.eye(64)[:2]
    y = parent + (torch.arange(100) < 30)[:, None] * child

    def plain_and_nested_loss(second):
        coder = SparseAutoencoder(64, 2, 1, aim="features")
        coder.net.dictionary.weight.data = torch.stack([parent, second], 1)
        trial = nested(coder, y + 0.01 * parent, uses=torch.tensor([100.0, 30]))
        return trial.residual.square().sum(), trial.loss

    true, absorbed = map(plain_and_nested_loss, [child, normalize(parent + 0.9 * child, dim=0)])
    assert absorbed[0] < true[0]
    assert true[1] < absorbed[1]


def test_an_unknown_aim_is_named_before_the_signals_are_read():
    with pytest.raises(ValueError, match='aim must be "fit" or "features", not \'atoms\''):
        learn_dictionary(itertools.repeat(None), 16, 2, aim="atoms")
