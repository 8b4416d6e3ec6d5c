"""`torch-iista encode`. It imports neither Lightning nor matplotlib."""

import sys
import warnings
from argparse import ArgumentError
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace
from rich.console import Console
from rich.progress import track
from torch import Tensor

from torch_iista import ConvergenceWarning, SparseAutoencoder, load
from torch_iista.cli.parser import command_parser
from torch_iista.encoder import Outcome, sparse_encode
from torch_iista.files.arrays import ReadOptions, read_mask, read_matrix, read_signals
from torch_iista.files.atomic import atomic_path
from torch_iista.files.options import printable
from torch_iista.files.writing import write_rows

#: Gives the rows to write for a span of the signals.
Encoder = Callable[[slice], Tensor]

_TOLD = {
    "nonzeros": "the most atoms in a code",
    "noise": "the standard deviation of the noise in each measurement",
    "lam": "solve the Lasso with this λ",
}


def main(arguments: list[str]) -> None:
    parser = _parser(with_model=not any(each.split("=")[0] == "--matrix" for each in arguments))
    try:
        options = parser.instantiate(parser.parse_args(arguments))
    except ArgumentError as error:
        parser.error(f"{error}\n{parser.format_usage().strip()}")
    if options.chunk_size < 1:
        parser.error(f"--chunk_size must be at least 1, not {options.chunk_size}")
    _check_outputs(options)

    with torch.no_grad(), ExitStack() as files:
        if "model" in options:
            encoder, count = _from_model(options)
        else:
            encoder, count = _from_matrix(options, _open_details(options, files))
        empty = encoder(slice(0, 0)).numpy()
        shape, chunks = (count, empty.shape[1]), _encode(encoder, count, options.chunk_size)
        write_rows(options.out, chunks, shape, empty.dtype, overwrite=options.overwrite)
    print(f"Wrote {shape[0]:,} rows of {shape[1]:,} to {printable(options.out)}")


def _parser(with_model: bool) -> ArgumentParser:
    parser = command_parser("encode")
    parser.usage = "%(prog)s (MODEL | --matrix FILE) MEASUREMENTS --out CODES [options]"
    add = parser.add_argument
    if with_model:  # argparse loses an optional positional if a flag stands between the two
        add("model", help="A saved network or autoencoder, unless --matrix is given.")
    add("measurements", help="The file of measurements.")
    add("--out", required=True, help="The file for the codes: .npy, .csv, .mat or a sparse .npz.")
    add("--matrix", help="A matrix, to encode by sparse_encode without a trained model.")
    for name, meaning in _TOLD.items():
        add(f"--{name}", help=f"With --matrix, {meaning}: a number, or a file of one for each.")
    add("--mask", help="With --matrix, a file that is true or 1 where a signal was measured.")
    add("--missing", action="store_true", help="With --matrix, empty cells and NaN are unmeasured.")
    add("--nonnegative", action="store_true", help="With --matrix, keep the codes non-negative.")
    add("--thorough", type=bool, default=True, help="With --matrix, false makes one greedy pass.")
    add("--details", help="With --matrix, a .csv for each signal's residual, noise and outcome.")
    add("--decode", action="store_true", help="With a model, write the decoded signals instead.")
    add("--chunk_size", type=int, default=1024, help="How many signals to hold at once.")
    add("--overwrite", action="store_true", help="Replace the output files if they exist.")
    for name in ("read", "matrix_read", "mask_read"):
        parser.add_class_arguments(ReadOptions, name)
    return parser


def _check_outputs(options: Namespace) -> None:
    named = [options.get(name) for name in ("model", "matrix", "measurements", "mask", *_TOLD)]
    inputs = [Path(name) for name in named if name and Path(name).exists()]
    outputs = {flag: Path(options[flag]) for flag in ("out", "details") if options[flag]}
    for flag, path in outputs.items():
        if path.exists() and any(map(path.samefile, inputs)):
            raise ValueError(f"{path} is one of the inputs. Choose another --{flag}.")
        if path.is_file() and not options.overwrite:
            raise FileExistsError(f"{path} already exists. Pass --overwrite, or another --{flag}.")
    if len({path.resolve() for path in outputs.values()}) < len(outputs):
        raise ValueError("--out and --details name the same file")


def _open_details(options: Namespace, files: ExitStack) -> TextIO | None:
    if not options.details:
        return None
    if Path(options.details).suffix.lower() != ".csv":
        raise ValueError(f"--details must name a .csv file, not {options.details}")
    temporary = files.enter_context(atomic_path(options.details, overwrite=options.overwrite))
    file = files.enter_context(temporary.open("w", encoding="utf-8"))
    print("nonzeros,residual,noise,reason", file=file)
    return file


def _from_matrix(options: Namespace, details: TextIO | None) -> tuple[Encoder, int]:
    if options.decode:
        raise ValueError("--decode needs a model, which holds the dictionary")
    A = torch.from_numpy(read_matrix(options.matrix, options.matrix_read, flag="matrix_read"))
    has_gaps = options.missing or options.mask is not None
    y = read_signals(options.measurements, len(A), options.read, missing=has_gaps)
    told = {name: _values(options[name], name) for name in _TOLD if options[name] is not None}
    if options.mask is not None:
        told["mask"] = read_mask(options.mask, len(A), options.mask_read, flag="mask_read")
    for name, rows in told.items():
        if len(rows) not in (1, len(y)):
            raise ValueError(f"--{name} has {len(rows):,} rows, but there are {len(y):,} signals")

    def encode(span: slice) -> Tensor:
        own = {name: rows if len(rows) == 1 else rows[span] for name, rows in told.items()}
        signals = torch.tensor(y[span])
        if has_gaps:
            own["mask"] = ~np.isnan(y[span]) & own.get("mask", True)
        flags = {name: options[name] for name in ("nonnegative", "thorough")}
        found = sparse_encode(A, signals, details=True, **flags, **own)
        if details:
            columns = found.x.count_nonzero(1), found.residual, found.noise, found.reason
            for *numbers, reason in zip(*[each.tolist() for each in columns], strict=True):
                print(*numbers, Outcome(reason).name.lower(), sep=",", file=details)
        return found.x

    return encode, len(y)


def _values(given: str, name: str) -> np.ndarray:
    """A number, or a file of numbers, as a column."""
    try:
        return np.array([[float(given)]])
    except ValueError:
        if not Path(given).exists():
            raise ValueError(f"--{name} must be a number or a file, not {given!r}") from None
    return read_signals(given, 1, flag=name)


def _from_model(options: Namespace) -> tuple[Encoder, int]:
    for name in (*_TOLD, "mask", "missing", "nonnegative", "details", "thorough"):
        if bool(options[name]) != (name == "thorough"):
            raise ValueError(f"--{name} goes with --matrix: a model encodes as it was trained to")
    model = load(options.model)
    encode: Callable[[Tensor], Tensor]
    if isinstance(model, SparseAutoencoder):
        encode, length = model.encode, model.features
    else:
        D, sensing = model.dictionary.weight, model.dictionary.sensing
        if D.ndim != 2 or model.dictionary.sensing_stride:
            raise ValueError(f"{options.model} is convolutional, but encode takes rows of numbers")
        encode, length = model, (D if sensing is None else sensing).shape[-2]
    y = read_signals(options.measurements, length, options.read)

    def rows(span: slice) -> Tensor:
        codes = encode(torch.tensor(y[span]))
        return model.decode(codes) if options.decode else codes

    return rows, len(y)


def _encode(encoder: Encoder, count: int, size: int) -> Iterator[np.ndarray]:
    console = Console(stderr=True)
    starts = range(0, count, size)
    for start in track(starts, "Encoding", console=console, disable=not console.is_terminal):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            x = encoder(slice(start, start + size))
        for warning in caught:
            rows = f"signals {start + 1} to {start + len(x)}"
            print(f"warning: among {rows}, {warning.message}", file=sys.stderr)
        yield x.numpy()
