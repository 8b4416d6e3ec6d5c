"""Networks on disk: one safetensors file, whose header says how to rebuild the network."""

import dataclasses
import json
from os import PathLike
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torch_iista import layers, prox
from torch_iista.files.atomic import atomic_path
from torch_iista.files.limits import check_bytes, check_depth
from torch_iista.layers import Layer, Relative
from torch_iista.network import UnrolledNet
from torch_iista.tensors import require_finite

FORMAT_VERSION = 1
_HEADER_KEY = "torch_iista"


def save(net: UnrolledNet, path: str | PathLike[str]) -> None:
    """Writes a network to one safetensors file, replacing any earlier one atomically.

    >>> import tempfile
    >>> from torch_iista import IISTALayer
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(UnrolledNet(torch.eye(3), IISTALayer(), depth=4), f"{folder}/net.safetensors")
    ...     load(f"{folder}/net.safetensors").depth
    4
    """
    if not isinstance(net, UnrolledNet):
        raise TypeError(f"save takes an UnrolledNet and then a path, not {type(net).__name__}")
    # Copies, because safetensors refuses tensors that share memory, as tied gains do.
    tensors = {
        name: tensor.to("cpu", copy=True, memory_format=torch.contiguous_format)
        for name, tensor in net.state_dict().items()
    }
    for name, tensor in tensors.items():
        require_finite(tensor, name)
    header = json.dumps({"format": FORMAT_VERSION, "network": _describe(net)})
    with atomic_path(Path(path)) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, {_HEADER_KEY: header}))


def load(path: str | PathLike[str]) -> UnrolledNet:
    """Reads a network that `save` wrote, onto the CPU. No code from the file is run."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such model file")
    check_bytes(path.stat().st_size, str(path))
    try:
        with safetensors.safe_open(path, "pt") as file:
            description = _read_header(file.metadata() or {})
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        return _rebuild(description, tensors)
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is cut short, or is not a safetensors file ({error})") from error
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path} is a damaged model ({type(error).__name__}: {error})") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _describe(net: UnrolledNet) -> dict[str, Any]:
    layer = net.steps[0]
    return {
        "depth": net.depth,
        "tied": net.tied,
        "learn_dictionary": net.dictionary.learn,
        "backend": net.backend,
        "layer": {
            "class": _name_in(layers, layer),
            "learn": layer.learned,
            "relative": layer.relative,
            "gains": {name: layer.stored_gain(name).tolist() for name in layer.declared},
            "options": {name: getattr(layer, name) for name in layer.options},
            "prox": {"class": _name_in(prox, layer.prox), **dataclasses.asdict(layer.prox)},  # type: ignore[call-overload]
        },
    }


def _name_in(module: Any, instance: object) -> str:
    name = type(instance).__name__
    if getattr(module, name, None) is not type(instance):
        raise TypeError(
            f"{name} is not part of torch_iista, and a model file holds no code: "
            "keep this network's state_dict instead"
        )
    return name


def _class_in(module: Any, name: str, base: type) -> Any:
    found = vars(module).get(name)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise ValueError(f"this release has no {base.__name__} named {name!r}")
    return found


def _read_header(metadata: dict[str, str]) -> dict[str, Any]:
    if _HEADER_KEY not in metadata:
        raise ValueError("this safetensors file is not a torch_iista model")
    header = json.loads(metadata[_HEADER_KEY])
    if header["format"] != FORMAT_VERSION:
        raise ValueError(
            f"the model has format {header['format']!r}, but this release reads format "
            f"{FORMAT_VERSION}: upgrade torch-iista"
        )
    check_depth(header["network"]["depth"], "the model")
    return header["network"]


def _rebuild(description: dict[str, Any], tensors: dict[str, Tensor]) -> UnrolledNet:
    for name, tensor in tensors.items():
        require_finite(tensor, name)
    net = UnrolledNet(
        tensors["dictionary.weight"],
        _rebuild_layer(description.pop("layer")),
        sensing=tensors.get("dictionary.sensing"),
        **description,
    )
    net.load_state_dict(tensors)
    return net


def _rebuild_layer(description: dict[str, Any]) -> Layer:
    gains = {
        name: Relative(value) if name in description["relative"] else value
        for name, value in description["gains"].items()
    }
    shrinkage = _class_in(prox, description["prox"].pop("class"), prox.Prox)(**description["prox"])
    return _class_in(layers, description["class"], Layer)(
        **gains, **description["options"], learn=description["learn"], prox=shrinkage
    )
