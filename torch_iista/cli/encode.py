"""`torch-iista encode`. It imports neither Lightning nor matplotlib."""

import sys
import warnings
from argparse import ArgumentError
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace
from rich.console import Console
from rich.progress import track
from torch import Tensor

from torch_iista import ConvergenceWarning, load, sparse_encode
from torch_iista.cli.parser import command_parser
from torch_iista.files.arrays import ReadOptions, read_matrix, read_signals
from torch_iista.files.options import printable
from torch_iista.files.writing import write_rows

Encoder = Callable[[Tensor], Tensor]


def main(arguments: list[str]) -> None:
    parser = _parser(with_model=not any(each.split("=")[0] == "--matrix" for each in arguments))
    try:
        options = parser.instantiate(parser.parse_args(arguments))
    except ArgumentError as error:
        parser.error(f"{error}\n{parser.format_usage().strip()}")
    if options.chunk_size < 1:
        parser.error(f"--chunk_size must be at least 1, not {options.chunk_size}")
    out = Path(options.out)
    inputs = [options.get("model", options.matrix), options.measurements]
    if out.exists() and any(map(out.samefile, inputs)):
        raise ValueError(f"{out} is one of the inputs. Choose another --out.")
    if out.is_file() and not options.overwrite:
        raise FileExistsError(f"{out} already exists. Pass --overwrite, or another --out.")

    encoder, m = _from_model(options) if "model" in options else _from_matrix(options)
    y = read_signals(options.measurements, m, options.read)
    with torch.no_grad():
        empty = encoder(torch.tensor(y[:0])).numpy()
        shape = (len(y), empty.shape[1])
        chunks = _encode(encoder, y, options.chunk_size)
        write_rows(out, chunks, shape, empty.dtype, overwrite=options.overwrite)
    print(f"Wrote {shape[0]:,} rows of {shape[1]:,} to {printable(str(out))}")


def _parser(with_model: bool) -> ArgumentParser:
    parser = command_parser("encode")
    parser.usage = "%(prog)s (MODEL | --matrix FILE) MEASUREMENTS --out CODES [options]"
    add = parser.add_argument
    if with_model:  # argparse loses an optional positional if a flag stands between the two
        add("model", help="A trained model, unless --matrix is given.")
    add("measurements", help="The file of measurements.")
    add("--out", required=True, help="The file for the codes, one a row: .npy, .csv or .mat.")
    add("--matrix", help="A matrix, to encode by sparse_encode without a trained model.")
    add("--nonnegative", action="store_true", help="With --matrix, keep the codes non-negative.")
    add("--decode", action="store_true", help="With a model, write the signals D·x instead.")
    add("--chunk_size", type=int, default=1024, help="How many signals to hold at once.")
    add("--overwrite", action="store_true", help="Replace the output file if it exists.")
    parser.add_class_arguments(ReadOptions, "read")
    parser.add_class_arguments(ReadOptions, "matrix_read")
    return parser


def _from_matrix(options: Namespace) -> tuple[Encoder, int]:
    if options.decode:
        raise ValueError("--decode needs a model, which holds the dictionary")
    A = torch.from_numpy(read_matrix(options.matrix, options.matrix_read, flag="matrix_read"))
    return partial(sparse_encode, A, nonnegative=options.nonnegative), len(A)


def _from_model(options: Namespace) -> tuple[Encoder, int]:
    if options.nonnegative:
        raise ValueError("--nonnegative goes with --matrix: a model keeps the signs it learned")
    net = load(options.model)
    D, sensing = net.dictionary.weight, net.dictionary.sensing
    if D.ndim != 2:
        raise ValueError(f"{options.model} is convolutional, but encode takes rows of numbers")
    encoder = (lambda y: net.decode(net(y))) if options.decode else net
    return encoder, len(D if sensing is None else sensing)


def _encode(encoder: Encoder, y: np.ndarray, size: int) -> Iterator[np.ndarray]:
    console = Console(stderr=True)
    starts = range(0, len(y), size)
    for start in track(starts, "Encoding", console=console, disable=not console.is_terminal):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            x = encoder(torch.tensor(y[start : start + size]))
        for warning in caught:
            rows = f"signals {start + 1} to {start + len(x)}"
            print(f"warning: among {rows}, {warning.message}", file=sys.stderr)
        yield x.numpy()
