import numpy as np
import pytest
import scipy.io
import scipy.sparse

from torch_iista.files.arrays import read_matrix
from torch_iista.files.writing import write_rows

PEERS = {
    "x.npy": lambda path, dtype: np.load(path),
    "x.CSV": lambda path, dtype: np.loadtxt(path, dtype, delimiter=","),
    "x.mat": lambda path, dtype: scipy.io.loadmat(path)["codes"],
    "x.npz": lambda path, dtype: scipy.sparse.load_npz(path).toarray(),
}


@pytest.mark.parametrize("name", PEERS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
def test_values_come_back_exactly(tmp_path, name, dtype):
    x = (np.random.default_rng(0).normal(size=(7, 3)) * [1e-30, 1, 1e30]).astype(dtype)
    x[0] = 0, 1, 2  # as a header would look
    x[1] *= 1 - 2j if dtype is np.complex128 else 1
    write_rows(path := tmp_path / name, [x[:3], x[3:3], np.asfortranarray(x[3:])], x.shape, dtype)
    np.testing.assert_array_equal(PEERS[name](path, dtype), x, strict=True)
    np.testing.assert_array_equal(read_matrix(path), x)


def test_no_rows(tmp_path):
    write_rows(tmp_path / "x.npy", [], (0, 3), np.float32)
    assert np.load(tmp_path / "x.npy").shape == (0, 3)
    write_rows(tmp_path / "x.npz", [], (0, 3), np.float32)
    assert scipy.sparse.load_npz(tmp_path / "x.npz").shape == (0, 3)


@pytest.mark.parametrize(
    ("name", "message"),
    [("x.xlsx", "extension"), ("old.npy", "exists"), ("no/x.csv", "No such"), ("x.mat", "2 GiB")],
)
def test_the_target_is_checked_before_any_work(tmp_path, name, message):
    (tmp_path / "old.npy").touch()
    chunks = (pytest.fail("a chunk was drawn") for _ in range(1))
    with pytest.raises((OSError, ValueError), match=message):
        write_rows(tmp_path / name, chunks, (10**6, 500), np.float64)


@pytest.mark.parametrize("name", PEERS)
@pytest.mark.parametrize("shape", [(1, 3), (3, 3), (2, 4)])
def test_chunks_that_do_not_add_up_keep_the_earlier_file(tmp_path, name, shape):
    (path := tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match="chunk"):
        write_rows(path, [np.ones((2, 3))], shape, float, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
