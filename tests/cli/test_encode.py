import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torch_iista import (
    AdaptiveIISTALayer,
    SparseAutoencoder,
    UnrolledNet,
    save,
    sparse_encode,
)


@pytest.fixture
def problem(cli):
    random = np.random.default_rng(0)
    A, x = random.standard_normal((30, 40)), 2 * np.eye(40)[:7]
    net = UnrolledNet(A, AdaptiveIISTALayer(), depth=3)
    save(net, "net.safetensors")
    np.save("A.npy", A)
    np.save("y.npy", x @ A.T)
    return A, x, net


@pytest.mark.parametrize(
    ("out", "read"),
    [
        ("x.npy", np.load),
        ("x.csv", lambda path: np.loadtxt(path, delimiter=",")),
        ("x.mat", lambda path: scipy.io.loadmat(path)["codes"]),
        ("x.npz", lambda path: scipy.sparse.load_npz(path).toarray()),
    ],
)
def test_a_model_in_chunks(cli, problem, out, read):
    A, x, net = problem
    np.savetxt("columns.csv", A @ x.T, delimiter=";")
    assert cli(f"encode net.safetensors columns.csv --chunk_size 3 --out {out}")[::2] == (0, "")
    np.testing.assert_allclose(read(out), net(x @ A.T).detach(), atol=1e-12)


def test_flags_may_stand_between_the_files(cli, problem):
    A, x, net = problem
    assert cli("encode net.safetensors --out x.npy y.npy")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), net(x @ A.T).detach(), atol=1e-12)
    assert cli("encode y.npy --out x.npy --matrix=A.npy --overwrite")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), x, atol=1e-8)


def test_decoding_behind_a_sensing_matrix(cli, problem):
    net = UnrolledNet(torch.randn(50, 60), AdaptiveIISTALayer(), 2, sensing=torch.randn(30, 50))
    save(net, "net.safetensors")
    assert cli("encode net.safetensors y.npy --decode --out s.npy")[0] == 0
    np.testing.assert_allclose(np.load("s.npy"), net.decode(net(np.load("y.npy"))).detach())


def test_a_matrix_recovers_the_codes_without_loading_lightning(problem):
    script = (
        "import sys; from torch_iista.cli import main; main(sys.argv[1:]);"
        "assert not {'lightning', 'matplotlib'} & set(sys.modules)"
    )
    line = "encode --matrix A.npy y.npy --out x.npy"
    subprocess.run([sys.executable, "-c", script, *line.split()], check=True, timeout=600)
    np.testing.assert_allclose(np.load("x.npy"), problem[1], atol=1e-8)


def test_one_greedy_pass(cli, problem):
    A, y = problem[0].astype(np.float32), np.random.default_rng(0).random((5, 30), np.float32)
    np.save("A.npy", A)
    np.save("y.npy", y)
    line = "encode --matrix A.npy y.npy --out x.npy --thorough false"
    assert cli(line)[0] != 0
    assert cli(f"{line} --nonzeros 9")[0] == 0
    np.testing.assert_allclose(np.load("x.npy"), sparse_encode(A, y, nonzeros=9, thorough=False))


def test_an_autoencoder(cli, problem):
    y, coder = np.load("y.npy"), SparseAutoencoder(30, 50, nonzeros=3, depth=2, per_signal=True)
    save(coder.eval(), "coder.safetensors")
    assert cli("encode coder.safetensors y.npy --out x.npz --chunk_size 4")[0] == 0
    assert cli("encode coder.safetensors y.npy --out s.npy --decode")[0] == 0
    with torch.no_grad():
        np.testing.assert_allclose(scipy.sparse.load_npz("x.npz").toarray(), coder.encode(y))
        np.testing.assert_allclose(np.load("s.npy"), coder.decode(coder.encode(y)))


@pytest.mark.parametrize(("name", "value"), [("nonzeros", 2), ("noise", 1.0), ("lam", 4.0)])
def test_what_is_known_for_all_signals_or_for_each(cli, problem, name, value):
    y = np.load("y.npy") + np.random.default_rng(1).standard_normal((7, 30))
    each = value * (1 + np.arange(7)[:, None] % 2)
    np.save("y.npy", y)
    np.savetxt("each.csv", each)
    for given, told in ((value, value), ("each.csv", each)):
        line = f"encode --matrix A.npy y.npy --{name} {given} --out x.npy --chunk_size 3"
        assert cli(line, "--overwrite")[::2] == (0, "")
        np.testing.assert_allclose(np.load("x.npy"), sparse_encode(problem[0], y, **{name: told}))


@pytest.mark.parametrize("flags", ["gaps.csv --missing", "wrong.npy --mask seen.csv"])
def test_missing_measurements_and_the_details(cli, problem, flags):
    y, seen = np.load("y.npy"), np.random.default_rng(1).random((7, 30)) < 0.7
    seen[6] = False
    rows = [",".join(row) for row in np.where(seen, y.astype(str), "")]
    Path("gaps.csv").write_text("\n".join(rows) + "\n")
    np.save("wrong.npy", np.where(seen, y, 99))
    np.savetxt("seen.csv", seen, fmt="%d", delimiter=",")
    status, _, err = cli(f"encode --matrix A.npy {flags} --out x.npy --details how.csv")
    assert status == 0
    assert "1 of 7 signals have nothing measured" in err
    np.testing.assert_allclose(np.load("x.npy"), problem[1] * seen.any(1)[:, None], atol=1e-9)
    how = np.genfromtxt("how.csv", delimiter=",", names=True, dtype=None)
    assert list(how["reason"]) == ["exact"] * 6 + ["unmeasured"]
    assert list(how["nonzeros"]) == [1] * 6 + [0]


def test_signals_without_a_sparse_code_get_a_warning(cli, problem):
    np.save("y.npy", np.random.default_rng(1).standard_normal((7, 30)))
    status, _, err = cli("encode --matrix A.npy y.npy --out x.npy --nonnegative")
    assert status == 0
    assert err.startswith("warning: among signals 1 to 7")
    assert np.load("x.npy").min() == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("y.npy --out x.npy", "(MODEL | --matrix FILE) MEASUREMENTS"),
        ("net.safetensors y.npy --matrix A.npy --out x.npy", "(MODEL | --matrix FILE)"),
        ("net.safetensors y.npy --out .", "the extension must be"),
        ("net.safetensors y.npy", "required: out"),
        ("absent y.npy --out x.npy", "absent: no such model"),
        ("y.npy net.safetensors --out x.npy", "not a safetensors file"),
        ("net.safetensors short.npy --out x.npy", "needs 30"),
        ("net.safetensors nan.npy --out x.npy", "must be finite"),
        ("net.safetensors y.npy --out x.xls", ".npy, .csv, .mat"),
        ("net.safetensors y.npy --out absent/x.npy", "Cannot write absent/x.npy"),
        ("net.safetensors y.npy --out short.npy", "--overwrite"),
        ("net.safetensors y.npy --out y.npy --overwrite", "one of the inputs"),
        ("net.safetensors y.npy --out x.npy --read.layout columns", "each column has 7"),
        ("net.safetensors y.npy --out x.npy --nonzeros 0", "--nonzeros goes with --matrix"),
        ("--matrix A.npy y.npy --out x.npy --nonzeros -1", "nonzeros must be"),
        ("--matrix A.npy y.npy --out x.npy --noise nan --details d.csv", "noise must be finite"),
        ("--matrix A.npy y.npy --out x.npy --lam few", "--lam must be a number or a file"),
        ("--matrix A.npy y.npy --out x.npy --lam 1 --noise 1", "cannot also take noise"),
        ("--matrix A.npy y.npy --out x.npy --mask two.npy", "--mask has 2 rows"),
        ("--matrix A.npy y.npy --out two.npy --mask two.npy --overwrite", "one of the inputs"),
        ("--matrix A.npy y.npy --out x.csv --details x.csv", "the same file"),
        ("--matrix A.npy nan.npy --out x.npy", "must be finite"),
        ("net.safetensors y.npy --out x.npy --chunk_size 0", "at least 1"),
        ("net.safetensors \x1b[2J.npy --out x.npy", r"\x1b[2J.npy: No such file"),
    ],
)
def test_errors_name_their_cause_and_change_nothing(cli, problem, line, cause):
    np.save("short.npy", np.ones((2, 5)))
    np.save("two.npy", np.ones((2, 30), bool))
    np.save("nan.npy", np.full((2, 30), np.nan))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, err = cli(f"encode {line}")
    assert status != 0
    assert cause in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_paper_gets_its_options(cli, monkeypatch):
    calls = []
    monkeypatch.setattr("torch_iista.cli.paper.reproduce", lambda *a, **k: calls.append((a, k)))
    assert cli("paper --out here --problems 3 --seed 2 --overwrite")[0] == 0
    assert calls == [((Path("here"), 3, 2), {"overwrite": True})]
