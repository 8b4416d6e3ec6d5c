"""Synthetic codes that are complex, or come in blocks."""

import numpy as np
import pytest
import torch

from torch_iista import GroupSparsity
from torch_iista.evaluation.metrics import oracle
from torch_iista.lightning import Synthetic, UnrolledModule, fit
from torch_iista.lightning.losses import LOSSES

SMALL = {"m": 16, "n": 24, "validation_size": 16, "test_size": 16, "batch_size": 16}


@pytest.mark.parametrize("signal", ["gaussian", "paper"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_codes_have_their_blocks_density_phases_and_noise(signal, is_complex):
    sizes = {"m": 40, "n": 80, "test_size": 2000, "validation_size": 1}
    data = Synthetic(
        **sizes, signal=signal, density=0.2, snr_db=20, group_size=4, complex=is_complex
    )
    y, x = data.test
    assert {data.A.dtype, y.dtype, x.dtype} == {torch.complex64 if is_complex else torch.float32}
    used, values, clean = (x != 0).view(-1, 4), x[x != 0], x @ data.A.T
    assert torch.equal(used.any(1), used.all(1))
    assert used.float().mean() == pytest.approx(0.2, abs=0.01)
    power = 1 if signal == "gaussian" else 7 / 3
    assert values.abs().square().mean() == pytest.approx(power, rel=0.03)
    assert values.mean().abs() < 0.03
    assert values.square().mean().abs() / power == pytest.approx(0 if is_complex else 1, abs=0.03)
    assert (y - clean).norm() / clean.norm() == pytest.approx(0.1, rel=0.03)


def test_a_complex_matrix_file_needs_complex_and_is_kept(tmp_path):
    A, path = torch.randn(6, 8, dtype=torch.complex64), str(tmp_path / "A.npy")
    np.save(path, A.numpy())
    assert torch.equal(Synthetic(matrix=path, complex=True).A, A)
    with pytest.raises(ValueError, match="complex set to true"):
        Synthetic(matrix=path)


@pytest.mark.filterwarnings("error")
def test_a_checkpoint_knows_its_complex_data():
    stored = Synthetic(**SMALL, complex=True).state_dict()
    Synthetic(**SMALL, complex=True).load_state_dict(stored)
    with pytest.raises(ValueError, match="data have changed"):
        Synthetic(**SMALL, complex=True, seed=1).load_state_dict(stored)


def test_a_complex_matrix_has_the_condition_asked_for():
    A = Synthetic(20, 400, condition=30, complex=True, validation_size=1, test_size=1).A
    assert torch.linalg.cond(A) == pytest.approx(30, rel=0.2)


def test_the_complex_oracle_is_numpys_least_squares():
    data = Synthetic(**SMALL, signal="paper", snr_db=10, complex=True)
    y, x = data.test
    expected = np.linalg.lstsq(data.A[:, x[0] != 0], y[0])[0]
    np.testing.assert_allclose(oracle(data.A, y, x)[0, x[0] != 0], expected, atol=1e-5)


@pytest.mark.parametrize("loss", LOSSES.values())
def test_a_loss_ignores_the_phase_of_the_error(loss):
    target, error = torch.randn(2, 3, 5)
    turned = loss(1j * target + (0.6 + 0.8j) * error, 1j * target)
    torch.testing.assert_close(turned, loss(target + error, target))


def test_networks_shrink_the_groups_and_learn():
    data = Synthetic(**SMALL, signal="paper", snr_db=30, group_size=4, complex=True)
    model = UnrolledModule(["integral", "adaptive"], depth=3)
    for name, net in fit(model, data, steps=10).items():
        assert net.steps[0].prox == GroupSparsity(4)
        assert model.keeper.scores[name][-1] < model.keeper.scores[name][0] - 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group_size": 5}, "24 entries of a code do not split into groups of 5"),
        ({"group_size": 0}, "group_size must be a whole number"),
        ({"group_size": 2, "signal": "nonnegative"}, "neither complex nor in groups"),
        ({"complex": True, "signal": "nonnegative"}, "neither complex nor in groups"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Synthetic(**SMALL, **options)


def test_groups_cannot_be_limited_by_nonzeros():
    with pytest.raises(ValueError, match="in groups cannot be limited"):
        UnrolledModule(["iista"], nonzeros=3).build(Synthetic(**SMALL, group_size=2))
