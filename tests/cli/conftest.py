import pytest

from torch_iista.cli import main
from torch_iista.evaluation import baselines

TINY = """\
model: {depth: 3}
data: {m: 16, n: 24, density: 0.08, snr_db: 30, batch_size: 8, steps_per_epoch: 5,
       validation_size: 16, test_size: 12}
trainer: {max_steps: 12, log_every_n_steps: 4}
"""


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    # The searches have tests of their own.
    monkeypatch.setattr(baselines, "_LASSO_SHARES", [0.1, 0.01])
    monkeypatch.setattr(baselines, "_FIXED_DEPTH_SHARES", [0.1, 0.01])
    (tmp_path / "tiny.yaml").write_text(TINY)

    def run(line, *more):
        return main([*line.split(), *more]), *capsys.readouterr()

    return run


@pytest.fixture
def plain_report(monkeypatch):
    """Drawing takes most of a tiny run's time, so tests of other things leave it out."""
    monkeypatch.setattr("torch_iista.evaluation.report._image", lambda figure: "")
    monkeypatch.setattr("torch_iista.comparison.writing._drawings", lambda results: [])
