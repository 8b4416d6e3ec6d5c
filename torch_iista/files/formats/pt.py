"""PyTorch's .pt, loaded weights-only."""

import pickle
import zipfile

import numpy as np
import torch

from torch_iista.files.limits import check_bytes
from torch_iista.files.options import Source


def read_pt(source: Source) -> np.ndarray:
    """Load the file's one tensor, or the chosen one of several, as a dense array."""
    content = _load(source)
    with source.parsing():
        tensors = _tensors(content)
        shapes = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
    tensor = content if isinstance(content, torch.Tensor) else tensors[source.choose(shapes)]
    # NumPy lacks some of PyTorch's narrow types.
    if tensor.is_complex():
        dtype = "complex128" if tensor.dtype == torch.complex128 else "complex64"
    else:
        dtype = "float32" if tensor.is_floating_point() and tensor.itemsize <= 4 else "float64"
    # A view with a stride of 0, or a sparse tensor, is small only until it is copied.
    source.check_header(tuple(tensor.shape), dtype)
    with source.parsing():
        dense = tensor.detach().to(getattr(torch, dtype)).to_dense()
        return dense.contiguous().numpy(force=True)


def _load(source: Source) -> object:
    with source.path.open("rb") as file:
        # Outside a zip archive, nothing states the sizes before they are allocated.
        if file.read(2) != b"PK":
            raise source.error("is not a .pt file as torch.save has written them since 1.6.")
        with source.parsing():
            archive = zipfile.ZipFile(file)
        check_bytes(sum(member.file_size for member in archive.filelist), str(source))
        with source.parsing(), torch.sparse.check_sparse_tensor_invariants():
            # torch.load ignores the checksums, and torch.save can be told to leave them out.
            if any(member.CRC for member in archive.filelist) and archive.testzip():
                raise ValueError("wrong checksum")
            file.seek(0)
            try:
                return torch.load(file, map_location="cpu", weights_only=True)
            except pickle.UnpicklingError:
                pass  # PyTorch's own message suggests turning the protection off
    raise source.error(
        "holds objects other than tensors, which could run code and are not loaded. "
        "Save a tensor or a dict of tensors."
    )


def _tensors(content: object) -> dict[str, torch.Tensor]:
    """The tensors in nested dicts and lists, under names such as ``state_dict.weight``."""
    tensors, seen, pending = {}, set(), [("", content)]
    for name, item in pending:
        if isinstance(item, torch.Tensor):
            tensors[name] = item
        elif isinstance(item, dict | list | tuple) and id(item) not in seen:
            seen.add(id(item))  # a pickle can contain itself
            children = item.items() if isinstance(item, dict) else enumerate(item)
            pending += [(f"{name}.{key}" if name else str(key), child) for key, child in children]
    return tensors
