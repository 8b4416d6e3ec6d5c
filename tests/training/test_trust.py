"""A quick part of the study of how far `CONVERGED` can be trusted."""

from importlib import import_module
from pathlib import Path

import pytest


@pytest.fixture
def trust(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "training" / "studies")
    module = import_module("trust")
    monkeypatch.setattr(module, "MAX_ITER", 600)  # which only cuts dense fits short
    return module


@pytest.mark.parametrize(
    ("row", "matrices", "copies", "most_wrong"),
    [
        ("self-tuning", ["Gaussian, 30 × 60", "Gaussian, 60 × 40", "cosines, 64 × 256"], 6, 0.005),
        ("self-tuning, told the noise", ["cosines, 64 × 256"], 2, 0.001),
    ],
)
def test_few_trusted_codes_are_wrong_and_few_right_ones_are_doubted(
    trust, row, matrices, copies, most_wrong
):
    right, _, wrong, doubted = trust.shares(trust.cases(0, matrices, copies), *trust.ROWS[row])
    assert 0.5 < right < 0.9  # so there are problems on both sides of the transition
    assert wrong <= most_wrong
    assert doubted <= 0.05
