"""The networks of a checkpoint, made again without the data that they were built for."""

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from torch import Tensor

from torch_iista.deepinv import SparseReconstructor
from torch_iista.layers import Layer
from torch_iista.layers.gains import Names
from torch_iista.network import UnrolledNet
from torch_iista.network.blocks import SparseBlock
from torch_iista.saving import describe, rebuild

_KEY = "torch_iista_networks"


def describe_networks(checkpoint: dict[str, Any], nets: Mapping[str, Any]) -> None:
    """Adds to a checkpoint what a model file would say of each network, where that is possible."""
    checkpoint[_KEY] = {}
    for name, net in nets.items():
        if type(net) in (UnrolledNet, SparseReconstructor) or isinstance(net, SparseBlock):
            with suppress(TypeError, ValueError):  # it has a part that only its author can make
                checkpoint[_KEY][name] = json.dumps(describe(net))


def stored_networks(checkpoint: dict[str, Any]) -> dict[str, dict[str, Tensor]]:
    """The tensors of each network in a checkpoint."""
    networks: dict[str, dict[str, Tensor]] = {}
    for key, tensor in checkpoint["state_dict"].items():
        if key.startswith("nets."):
            _, name, part = key.split(".", 2)
            networks.setdefault(name, {})[part] = tensor
    return networks


def has_descriptions(checkpoint: dict[str, Any]) -> bool:
    """False for the checkpoints of release 0.1.0."""
    return _KEY in checkpoint


def from_description(checkpoint: dict[str, Any], name: str) -> UnrolledNet:
    if name not in checkpoint.get(_KEY, {}):
        raise ValueError(
            f"the {name} network is your own, and a checkpoint holds no code: make it again and "
            f"pass it in, as in load_from_checkpoint(path, nets={{{name!r}: net}})"
        )
    tensors = {key: tensor.clone() for key, tensor in stored_networks(checkpoint)[name].items()}
    return rebuild(json.loads(checkpoint[_KEY][name]), tensors)


def from_layer(
    checkpoint: dict[str, Any], name: str, layer: Layer, depth: int, tied: Names, *, guessed: bool
) -> UnrolledNet:
    """A network for a checkpoint without descriptions. `guessed`: the layer's sign is unsure."""
    tensors = stored_networks(checkpoint)[name]
    learned = "dictionary.weight" in checkpoint["state_dict"]["keeper._extra_state"]["best"][name]
    if guessed and not learned:
        warnings.warn(
            f"this checkpoint does not say whether the codes of the {name} network are "
            f"non-negative. If they are, pass layer_args={{{name!r}: {{'nonnegative': True}}}}.",
            stacklevel=2,
        )
    D, sensing = tensors["dictionary.weight"], tensors.get("dictionary.sensing")
    return UnrolledNet(D, layer, depth, tied, learned, sensing=sensing)
