import contextlib
import io
import struct
import sys
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torch_iista.files.arrays import ReadOptions, read_matrix, read_signals

A = np.array([[0.5, 0, -3], [0, 7, 0.25]])


@contextlib.contextmanager
def mat73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        yield file
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def as_matlab_stores(array):
    if np.iscomplexobj(array):
        return np.rec.fromarrays([array.real, array.imag], names="real,imag")
    return array


def save_mat73(path, variables):
    with mat73(path) as file:
        for name, value in variables.items():
            if scipy.sparse.issparse(value):
                file[f"{name}/jc"] = value.indptr.astype("u8")
                if value.nnz:
                    file[f"{name}/ir"] = value.indices.astype("u8")
                    file[f"{name}/data"] = as_matlab_stores(value.data)
                file[name].attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                file[name] = as_matlab_stores(np.atleast_2d(value).T)
            file[name].attrs["MATLAB_class"] = np.bytes_("double")


CONTAINERS = {
    "plain.npz": lambda path, named: np.savez(path, **named),
    "packed.npz": lambda path, named: np.savez_compressed(path, **named),
    "v4.mat": lambda path, named: scipy.io.savemat(path, named, format="4"),
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, named: scipy.io.savemat(path, named, do_compression=True),
    "v73.mat": save_mat73,
    "dict.pt": lambda path, named: torch.save({k: torch.tensor(v) for k, v in named.items()}, path),
}
SPARSE = {name: save for name, save in CONTAINERS.items() if name.endswith(".mat")}
SAVERS = {
    "c.npy": np.save,
    "fortran.npy": lambda path, a: np.save(path, np.asfortranarray(a)),
    "big-endian.npy": lambda path, a: np.save(path, a.astype(a.dtype.newbyteorder(">"))),
    "sparse.npz": lambda path, a: scipy.sparse.save_npz(path, scipy.sparse.csr_array(a)),
    "tensor.pt": lambda path, a: torch.save(torch.nn.Parameter(torch.tensor(a)), path),
    "sparse.pt": lambda path, a: torch.save(torch.tensor(a).to_sparse(), path),
    "nested.pth": lambda path, a: torch.save({"state": [torch.tensor(a)], "note": "x"}, path),
    **{name: lambda path, a, save=save: save(path, {"A": a}) for name, save in CONTAINERS.items()},
    **{
        f"sparse-{name}": lambda path, a, save=save: save(path, {"A": scipy.sparse.csc_array(a)})
        for name, save in SPARSE.items()
    },
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_matrix(tmp_path, name):
    for matrix in (A, A + 1j * A[::-1], 0 * A):
        SAVERS[name](tmp_path / name, matrix)
        result = read_matrix((tmp_path / name).replace(tmp_path / name.upper()))
        np.testing.assert_array_equal(result, matrix, strict=True)
        assert result.flags.writeable and result.flags.c_contiguous


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_keeps_to_the_limit(tmp_path, name, monkeypatch):
    SAVERS[name](tmp_path / name, np.eye(50, 60))
    monkeypatch.setenv("TORCH_IISTA_MAX_BYTES", "20000")
    with pytest.raises(ValueError, match="TORCH_IISTA_MAX_BYTES"):
        read_matrix(tmp_path / name)


@pytest.mark.parametrize("name", SAVERS)
def test_truncated_and_foreign_files_are_refused(tmp_path, name):
    SAVERS[name](path := tmp_path / name, A)
    content = path.read_bytes()
    for damaged in (content[:5], content[: len(content) // 2], content[:-9], b"1,2,3\n" * 50):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=name):
            read_matrix(path)


@pytest.mark.parametrize("name", CONTAINERS)
def test_variables_are_chosen_by_name(tmp_path, name):
    CONTAINERS[name](path := tmp_path / name, {"A": A, "snr": 40.0})
    assert read_matrix(path).tolist() == A.tolist()
    CONTAINERS[name](path, {"A": A, "B": A.T})
    with pytest.raises(ValueError, match=r"'A' \(2, 3\), 'B' \(3, 2\) with --matrix\.variable"):
        read_matrix(path, flag="matrix")
    with pytest.raises(ValueError, match="no array 'C'"):
        read_matrix(path, ReadOptions(variable="C"))
    assert read_matrix(path, ReadOptions(variable="B")).tolist() == A.T.tolist()


def test_text_and_structs_in_a_mat_file_are_not_arrays(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"note": "hello", "s": {"B": A}, "A": A})
    assert read_matrix(path).tolist() == A.tolist()
    scipy.io.savemat(path, {"s": {"B": A}})
    with pytest.raises(ValueError, match=r"'s' \(not numbers\)"):
        read_matrix(path)


@pytest.mark.parametrize(
    ("stored", "returned"),
    [("?", "f8"), ("u1", "f8"), ("i8", "f8"), ("f2", "f4"), ("f4", "f4"), ("c8", "c8")],
)
def test_types(tmp_path, stored, returned):
    np.save(tmp_path / "a.npy", array := np.eye(2, 3, dtype=stored))
    torch.save(torch.tensor(array), tmp_path / "a.pt")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_signals(path, 3), array.astype(returned), strict=True)


@pytest.mark.parametrize(
    ("shape", "length", "layout", "expected"),
    [
        ((5, 3), 3, "auto", "rows"),
        ((3, 5), 3, "auto", "columns"),
        ((3,), 3, "auto", "rows"),
        ((3, 1), 3, "auto", "columns"),
        ((0, 3), 3, "auto", "rows"),
        ((1, 1), 1, "auto", "rows"),
        ((3, 5), None, "auto", "rows"),
        ((3, 1), None, "auto", "columns"),
        ((3, 3), 3, "rows", "rows"),
        ((3, 3), 3, "columns", "columns"),
        ((3, 3), 3, "auto", "layout rows or --read.layout columns"),
        ((3, 3), None, "auto", "is square"),
        ((3, 5), 3, "rows", "each row has 5 values, but a signal needs 3"),
        ((4, 4), 3, "auto", "needs 3"),
        ((2, 2, 3), 3, "auto", "one or two dimensions"),
    ],
)
def test_layout(tmp_path, shape, length, layout, expected):
    np.save(path := tmp_path / "y.npy", array := np.random.default_rng(0).random(shape))
    if expected in ("rows", "columns"):
        result = read_signals(path, length, ReadOptions(layout=layout))
        np.testing.assert_array_equal(
            result, np.atleast_2d(array if expected == "rows" else array.T)
        )
    else:
        with pytest.raises(ValueError, match=expected):
            read_signals(path, length, ReadOptions(layout=layout))


@pytest.mark.parametrize("dtype", ["f8", "i2"])
@pytest.mark.parametrize("shape", [(400_000, 20), (2, 4_000_000)])
def test_npy_signals_are_not_loaded(tmp_path, dtype, shape):
    np.lib.format.open_memmap(path := tmp_path / "y.npy", "w+", dtype, shape)[-1, -1] = 7
    tracemalloc.start()
    signals = read_signals(path, min(shape))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < signals.nbytes / 2
    assert (signals.dtype, signals[-1, -1], signals.sum()) == (np.float64, 7, 7)


def test_a_nan_is_placed_as_stored(tmp_path):
    np.lib.format.open_memmap(path := tmp_path / "y.npy", "w+", "f4", (3, 600_000))[2, 4] = np.nan
    with pytest.raises(ValueError, match=r"row 3, column 5 \(counting from 1\) is nan"):
        read_signals(path, 3)


def test_what_is_not_one_matrix(tmp_path):
    np.save(path := tmp_path / "a.npy", np.ones(3))
    with pytest.raises(ValueError, match="needs rows and columns"):
        read_matrix(path)
    with path.open("ab") as file:
        np.save(file, A)
    with pytest.raises(ValueError, match="more than one array"):
        read_matrix(path)
    with pytest.raises(ValueError, match="unknown extension"):
        read_matrix(path.rename(tmp_path / "a.xlsx"))
    with pytest.raises(FileNotFoundError, match=r"a\.npy"):
        read_matrix(path)


def test_small_files_that_ask_for_terabytes(tmp_path):
    shape, header = (10**9, 1000), io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    scipy.sparse.save_npz(tmp_path / "sparse.npz", scipy.sparse.csc_array(shape))
    scipy.io.savemat(tmp_path / "sparse.mat", {"A": scipy.sparse.csc_array(shape)})
    save_mat73(tmp_path / "sparse73.mat", {"A": scipy.sparse.csc_array(shape)})
    with mat73(tmp_path / "v73.mat") as file:
        file.create_dataset("A", shape, "f8", chunks=(10, 10))
    torch.save(torch.zeros(1).expand(shape), tmp_path / "view.pt")
    torch.save(torch.zeros(shape, layout=torch.sparse_coo), tmp_path / "sparse.pt")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="000,000,000,000 bytes, over the limit"):
            read_matrix(path)


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("tag", [(200, 48), (9, 2**31)])
def test_a_mat_file_with_a_wrong_tag_is_refused(tmp_path, tag, compress):
    scipy.io.savemat(path := tmp_path / "a.mat", {"A": A})
    content = path.read_bytes().replace(struct.pack("II", 9, 48), struct.pack("II", *tag))
    packed = zlib.compress(content[128:])
    element = struct.pack("II", 15, len(packed)) + packed if compress else content[128:]
    path.write_bytes(content[:128] + element)
    with pytest.raises(ValueError, match="damaged"):
        read_matrix(path)


def test_checksums_of_a_pt_file_are_checked_if_it_has_them(tmp_path):
    torch.save(torch.tensor(A), path := tmp_path / "a.pt")
    path.write_bytes(path.read_bytes().replace(A.tobytes(), (A + 1).tobytes()))
    with pytest.raises(ValueError, match="checksum"):
        read_matrix(path)
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(torch.tensor(A), path)
    finally:
        torch.serialization.set_crc32_options(True)
    assert read_matrix(path).tolist() == A.tolist()


def test_sparse_indices_out_of_range_are_refused(tmp_path):
    matrix = scipy.sparse.csc_array(A)
    matrix.indices[-1] = 10**9
    for name in ("v5.mat", "v73.mat"):
        SPARSE[name](tmp_path / name, {"A": matrix})
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    tensor = torch.sparse_coo_tensor([[10**9], [0]], [1.0], (2, 3), check_invariants=False)
    torch.save(tensor, tmp_path / "a.pt")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="damaged"):
            read_matrix(path)


def test_pickled_code_does_not_run(tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    np.save(tmp_path / "a.npy", np.array([[Touch()]]))
    np.savez(tmp_path / "a.npz", np.array([[Touch()]]))
    torch.save(Touch(), tmp_path / "a.pt")
    torch.save(Touch(), tmp_path / "old.pt", _use_new_zipfile_serialization=False)
    for path in list(tmp_path.iterdir()):
        with pytest.raises(ValueError, match=r"numbers|could run code|since 1\.6"):
            read_matrix(path)
    assert not (tmp_path / "ran").exists()


def test_a_mat73_file_cannot_pull_in_another(tmp_path):
    A.tofile(tmp_path / "raw")
    save_mat73(tmp_path / "other.mat", {"A": A})
    with mat73(path := tmp_path / "a.mat") as file:
        file["link"] = h5py.ExternalLink(tmp_path / "other.mat", "A")
        file.create_dataset("A", (3, 2), "f8", external=[(tmp_path / "raw", 0, 48)])
    with pytest.raises(ValueError, match="other files"):
        read_matrix(path)


def test_mat73_names_its_extra(tmp_path, monkeypatch):
    save_mat73(path := tmp_path / "a.mat", {"A": A})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r'-m pip install "torch-iista\[hdf5\]"'):
        read_matrix(path)


def test_names_cannot_control_the_terminal(tmp_path):
    np.savez(path := tmp_path / "\x1b[2J.npz", **{"\x1b[31m": A, "b\n": A})
    with pytest.raises(ValueError, match="several") as refusal:
        read_matrix(path)
    assert str(refusal.value).isprintable()


@pytest.mark.parametrize("option", [{"layout": "cols"}, {"decimal": "x"}, {"skip_lines": -1}])
def test_bad_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        ReadOptions(**option)
