"""The inner functions of earlier releases still take their arguments, and do their jobs."""

import numpy as np
import torch
from torch.nn.functional import normalize

from torch_iista import IISTALayer, LeastSquares
from torch_iista.autoencoder import atoms, losses
from torch_iista.layers import iista_forms, self_tuning
from torch_iista.lightning.learning import usual_steps
from torch_iista.network.holders import FilterDictionary
from torch_iista.operators import Convolution
from torch_iista.solver import fits
from torch_iista.support.stopping import Stopping


def test_the_upkeep_of_atoms():
    y, options = torch.rand(50, 6), {"atoms": 4, "nonzeros": 2}
    coder = atoms.first_coder(y, np.random.default_rng(0), options, nonnegative_atoms=True)
    assert coder.atoms.min() >= 0 == coder.centre.abs().max()
    torch.testing.assert_close(atoms.levelled(atoms.tamed(y)), normalize(y))

    weight, energy = torch.tensor([[3.0, 1], [-4, 0]]), torch.tensor([1.0, 1, 0, 1])
    atoms.constrain(weight, nonnegative_atoms=False)
    torch.testing.assert_close(weight, torch.tensor([[0.6, 1], [-0.8, 0]]))
    assert atoms.redundant(torch.eye(4), energy, True, aim="features").tolist() == [2]
    assert 2 in atoms.revive(coder, energy, y, torch.eye(6)[[5] * 50], nonnegative_atoms=False)
    torch.testing.assert_close(coder.atoms[:, 2], torch.eye(6)[5])


def test_the_losses_of_atoms():
    coder = atoms.first_coder(torch.eye(6), np.random.default_rng(0), {"atoms": 4, "nonzeros": 2})
    x = torch.eye(4) + torch.eye(4).roll(1, 0)
    y = x @ coder.atoms.detach().T
    torch.testing.assert_close(losses.exact_codes(coder, y, are_alike=True), x)
    assert losses.with_exact_codes(coder, y, progress=0.5).loss.abs() < 1e-5
    assert losses.pull(y, x, progress=0.5).abs().max() < 1e-4
    trial = losses.through_layers(coder.eval(), y)
    torch.testing.assert_close(trial.residual, y - coder.explain(y)[1].detach())


def test_the_tests_of_where_a_solve_ended():
    A, layer = torch.randn(20, 40), IISTALayer()
    problem, stopping = LeastSquares(A, A.T[[0, 0, 0]]), Stopping(0, 1e-6, 100)
    x = torch.stack([torch.eye(40)[0], A.pinverse() @ A[:, 0], torch.zeros(40)])
    assert fits.is_dense_fit(problem, layer, x, stopping).tolist() == [False, True, False]
    assert fits.is_unexplained(problem, layer, x).tolist() == [False, False, True]
    assert fits.may_mislead(problem, layer, x)
    assert not fits.may_mislead(problem, layer, x[[0, 0, 0]])


def test_the_other_changed_signatures():
    assert usual_steps(None, 4, 2, 256, nonnegative_atoms=True) == 200
    assert usual_steps(10**6, 256, 8, 256, nonnegative_atoms=False) == 1500
    assert FilterDictionary(Convolution(torch.randn(2, 1, 3)), True).weight.requires_grad


def test_the_forms_of_release_b7147de_take_the_steps_of_their_layers():
    problem = LeastSquares(torch.randn(6, 9), torch.randn(2, 6))
    for kind, layer in [
        (iista_forms.PaperForm, IISTALayer()),
        (iista_forms.TwoSidedForm, IISTALayer(two_sided=True, whiten=True)),
        (self_tuning.SelfTuningForm, IISTALayer(self_tuning=True)),
    ]:
        form = kind(layer)
        gains = form.resolve(problem, {name: layer.gain(name, problem) for name in layer.declared})
        state = form.step(problem, form.step(problem, form.opening(problem, gains), gains), gains)
        torch.testing.assert_close(state.x, layer(problem, layer(problem)).x)
