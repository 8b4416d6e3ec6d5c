"""Networks on disk: one safetensors file, whose header says how to rebuild the network."""

import dataclasses
import json
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torch_iista import layers, network, problems, prox
from torch_iista.autoencoder import SparseAutoencoder
from torch_iista.backends import checked
from torch_iista.deepinv import SparseReconstructor
from torch_iista.files.atomic import atomic_path
from torch_iista.files.limits import check_bytes, check_depth
from torch_iista.layers import Controller, Layer, Relative
from torch_iista.network import UnrolledNet
from torch_iista.network.blocks import SparseBlock
from torch_iista.network.holders import FilterDictionary, FunctionDictionary
from torch_iista.operators import Convolution
from torch_iista.support.memory import naming_lack_of_memory
from torch_iista.support.tensors import require_finite

FORMAT_VERSION = 1
_HEADER_KEY = "torch_iista"
#: Ends the name of a complex tensor, whose last dimension in the file is (real, imaginary).
_COMPLEX = ":complex"
_HOLDS_NO_CODE = "{}, and a model file holds no code: keep this network's state_dict instead"

Model = UnrolledNet | SparseAutoencoder | SparseReconstructor


def save(net: Model, path: str | PathLike[str]) -> None:
    """Writes a network, an autoencoder or a reconstructor to one safetensors file, atomically.

    >>> import tempfile
    >>> from torch_iista import IISTALayer
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save(UnrolledNet(torch.eye(3), IISTALayer(), depth=4), f"{folder}/net.safetensors")
    ...     load(f"{folder}/net.safetensors").depth
    4
    """
    if not isinstance(net, Model):
        raise TypeError(
            "save takes an UnrolledNet and then a path (or a SparseAutoencoder or a "
            f"SparseReconstructor, and then a path), not {type(net).__name__}"
        )
    description, tensors = describe(net), {}
    for name, tensor in net.state_dict().items():
        if tensor.is_meta:
            raise ValueError(f"{name} is on the meta device, so it has no values to save")
        require_finite(tensor, name)
        # A copy, because safetensors refuses tensors that share memory, as tied gains do.
        tensor = tensor.to("cpu", copy=True, memory_format=torch.contiguous_format)
        if tensor.is_complex():
            name, tensor = name + _COMPLEX, torch.view_as_real(tensor)
        tensors[name] = tensor
    header = json.dumps({"format": FORMAT_VERSION, "network": description})
    with atomic_path(Path(path)) as temporary:
        temporary.write_bytes(safetensors.torch.save(tensors, {_HEADER_KEY: header}))


def load(path: str | PathLike[str]) -> Any:
    """Reads the model that `save` wrote, onto the CPU.

    It is in evaluation mode, so using it moves no threshold. No code from the file is run.
    """
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such model file")
    check_bytes(path.stat().st_size, str(path))
    try:
        with naming_lack_of_memory(path):
            with safetensors.safe_open(path, "pt") as file:
                description = _read_header(file.metadata() or {})
                tensors = dict(_read_tensor(file, name) for name in file.keys())  # noqa: SIM118
            return rebuild(description, tensors).eval()
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is cut short, or is not a safetensors file ({error})") from error
    except (LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError) as error:
        raise ValueError(f"{path} is a damaged model ({type(error).__name__}: {error})") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def describe(net: Model) -> dict[str, Any]:
    """What `rebuild` needs to know of a model beside its tensors, as plain data."""
    if isinstance(net, SparseReconstructor):
        shared = {"shared": True} if net.shared else {}
        return {"reconstructor": True, "depth": len(net.stages)} | shared
    if isinstance(net, SparseAutoencoder):
        # Without an aim, earlier releases can read it too.
        aim = {} if net.aim == "fit" else {"aim": net.aim}
        return describe(net.net) | {"autoencoder": True} | aim
    layer, dictionary = net.steps[0], net.dictionary
    if isinstance(dictionary, FunctionDictionary):
        raise TypeError(
            _HOLDS_NO_CODE.format(f"A {type(dictionary.functions).__name__} is made of functions")
        )
    if hasattr(dictionary, "physics"):
        raise TypeError(
            _HOLDS_NO_CODE.format(f"Its sensing, a {type(dictionary.physics).__name__}, is code")
            + ", or build it without sensing and give that with each call"
        )
    # Left out where they are not needed, so that earlier releases can read the file.
    shapes = {name: getattr(dictionary, name, None) for name in ("size", "sensing_stride")}
    described = _describe_layer(layer)
    if any(_describe_layer(other) != described for other in net.steps[: len(net.layers)]):
        raise ValueError("this network's layers differ in kind or options: save its state_dict")
    return {
        "depth": len(net.steps),
        "tied": net.tied,
        "learn_dictionary": dictionary.learn,
        "checkpoint": net.checkpoint,
        "backend": net.backend,
        **({"keep_dtype": True} if net.keep_dtype else {}),
        "stride": dictionary.stride if isinstance(dictionary, FilterDictionary) else None,
        **{name: shape for name, shape in shapes.items() if shape},
        "problem": _name_in(problems, net.problem),
        "layer": described,
        **({"block": _describe_block(net)} if isinstance(net, SparseBlock) else {}),
    }


def _describe_block(block: SparseBlock) -> dict[str, Any]:
    layer = block.untrained
    return {
        "class": _name_in(network, type(block)),
        "sizes": block.sizes,
        "recipe": block.recipe,
        "first_gains": {key: getattr(layer, key).tolist() for key in layer.keys.values()},
    }


def _describe_layer(layer: Layer) -> dict[str, Any]:
    optional = [name for name in layer.optional if name in layer.declared]
    for name, value in layer.chosen_options().items():
        if isinstance(value, torch.nn.Module):
            raise TypeError(_HOLDS_NO_CODE.format(f"Its {name}, a {type(value).__name__}, is code"))
    kind = _name_in(prox, type(layer.prox))
    fields = dataclasses.asdict(layer.prox)  # type: ignore[call-overload]
    if not layer.prox.needs_real_codes:  # so that earlier releases can read groups
        fields.pop("nonnegative", None)
    return {
        "class": _name_in(layers, type(layer)),
        "learn": layer.learned,
        "relative": layer.relative,
        **({"optional": optional} if optional else {}),
        **({"version": layer._version} if layer._version > 1 else {}),
        "options": layer.chosen_options(),
        "prox": {"class": kind, **fields},
    }


def _name_in(module: Any, kind: object) -> str:
    name = getattr(kind, "__name__", repr(kind))
    if getattr(module, name, None) is not kind:
        raise TypeError(_HOLDS_NO_CODE.format(f"{name} is not part of torch_iista"))
    return name


def _class_in(module: Any, name: str, base: type) -> Any:
    found = getattr(module, name, None)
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


def _read_tensor(file: Any, name: str) -> tuple[str, Tensor]:
    tensor = file.get_tensor(name).clone()  # not a view of a file that may be rewritten
    if not tensor.is_floating_point():
        raise ValueError(f"{name!r} must hold floating-point numbers, not {tensor.dtype}")
    require_finite(tensor, repr(name))
    if name.endswith(_COMPLEX):
        return name.removesuffix(_COMPLEX), torch.view_as_complex(tensor)
    return name, tensor


def rebuild(description: dict[str, Any], tensors: dict[str, Tensor]) -> Any:
    """The model that `describe` described, holding the tensors of its `state_dict`."""
    if description.pop("autoencoder", False):
        return _rebuild_autoencoder(description, tensors)
    if description.pop("reconstructor", False):
        return _rebuild_reconstructor(description, tensors)
    return _rebuild_network(description, tensors)


def _rebuild_reconstructor(
    description: dict[str, Any], tensors: dict[str, Tensor]
) -> SparseReconstructor:
    depth, shared = description["depth"], bool(description.get("shared"))
    gate = f"stages.{depth - 1}.layer.{'update_rule' if shared else 'prox'}"
    width, _ = tensors[f"{gate}.gather.weight"].shape
    with torch.device("meta"):
        model = SparseReconstructor(tensors["filters"].shape[1], depth, width, shared=shared)
    _check_outline(model, tensors)
    model.load_state_dict(tensors, assign=True)
    return model


def _rebuild_autoencoder(
    description: dict[str, Any], tensors: dict[str, Tensor]
) -> SparseAutoencoder:
    aim = description.pop("aim", "fit")
    inner = {name[4:]: tensor for name, tensor in tensors.items() if name.startswith("net.")}
    net = _rebuild_network(description, inner)
    layer, (features, atoms) = net.steps[0], net.dictionary.weight.shape
    options: Any = (layer.nonzeros, net.depth, layer.nonnegative, layer.per_signal)
    with torch.device("meta"):
        coder = SparseAutoencoder(features, atoms, *options, bias="bias" in tensors, aim=aim)
    coder.net = net
    _check_outline(coder, tensors)
    coder.load_state_dict(tensors, assign=True)
    if not coder.scale > 0:
        raise ValueError(f"scale must be positive, but is {coder.scale.item():.4g}")
    return coder


def _rebuild_network(description: dict[str, Any], tensors: dict[str, Tensor]) -> UnrolledNet:
    layer = _rebuild_layer(description.pop("layer"), tensors)
    problem = _class_in(problems, description.pop("problem"), problems.Problem)
    stride, size = description.pop("stride"), description.pop("size", None)
    sensing_stride = description.pop("sensing_stride", None)
    stored = len({name.split(".")[1] for name in tensors if name.startswith("layers.")})
    if stored != (1 if description["tied"] is True else description["depth"]):
        raise ValueError(f"the header has {description['depth']} layers, but the file {stored}")

    block = description.pop("block", None)

    def build(weights: dict[str, Tensor]) -> UnrolledNet:
        if block:
            return _empty_block(block, layer, description)
        D, sensing = weights["dictionary.weight"], weights.get("dictionary.sensing")
        A = D if stride is None else Convolution(D, stride, size)
        Phi = sensing if sensing_stride is None else Convolution(sensing, sensing_stride)  # type: ignore[arg-type]
        return UnrolledNet(A, layer, sensing=Phi, problem=problem, **description)

    # First without memory: a small file can describe a huge network, by n x n weights a layer.
    outline = build({name: tensor.to("meta") for name, tensor in tensors.items()})
    # Earlier releases kept the layers' version only in the header.
    tensors = {k: v for k, v in outline.state_dict().items() if k.endswith(".version")} | tensors
    _check_outline(outline, tensors)
    _check_product(outline)
    net = build(tensors)
    net.load_state_dict(tensors, assign=True)  # which keeps each tensor's dtype
    _check_fixed_gains(net)
    return net


def _empty_block(block: dict[str, Any], layer: Layer, description: dict[str, Any]) -> SparseBlock:
    """On the meta device, so that it takes no memory and no random numbers."""
    kind = _class_in(network, block["class"], SparseBlock)
    options = {name: description[name] for name in ("depth", "tied", "checkpoint")}
    for key, value in block.get("first_gains", {}).items():  # for `reset_parameters`
        getattr(layer, key).detach().copy_(torch.tensor(value, dtype=torch.float64, device="cpu"))
    net = kind(**block["sizes"], **(block["recipe"] or {"layer": layer}), **options, device="meta")
    net.backend, net.keep_dtype = checked(description["backend"]), "keep_dtype" in description
    return net


def _rebuild_layer(description: dict[str, Any], tensors: dict[str, Tensor]) -> Layer:
    """A layer of the right kind and shapes, with each gain in the middle of its range.

    Trained values would not do: rounding can put one on an end that the constructor refuses.
    """
    kind = _class_in(layers, description["class"], Layer)
    shrinkage = _class_in(prox, description["prox"].pop("class"), prox.Prox)(**description["prox"])
    options = description["options"]
    if "controller" in options:
        options["controller"] = _rebuild_controller(options["controller"], tensors)
    make = partial(kind, **options, prox=shrinkage)
    usual = make()
    declared = usual.declared | {
        name: usual.optional[name] for name in description.get("optional", ())
    }

    def build(shapes: dict[str, Any]) -> Layer:
        gains: dict[str, Any] = {}
        for name, gain in declared.items():
            value = gain.interval.constrain(torch.zeros(shapes.get(name, ()), device="cpu"))
            gains[name] = Relative(value) if name in description["relative"] else value
        return make(**gains, learn=description["learn"])

    layer = build({name: tensors[f"layers.0.{key}"].shape for name, key in build({}).keys.items()})
    layer._version = int(description.get("version", 1))  # which says what its gains mean
    return layer


def _rebuild_controller(arguments: dict[str, Any], tensors: dict[str, Tensor]) -> Controller:
    """Without memory or random numbers of its own, whatever size the header asks for."""
    with torch.device("meta"):
        controller = Controller(**arguments)
    names = controller.state_dict()
    weights = {name: tensors[f"layers.0.update_rule.controller.{name}"] for name in names}
    _check_outline(controller, weights)
    controller.load_state_dict(weights, assign=True)
    return controller


def _check_outline(outline: torch.nn.Module, tensors: dict[str, Tensor]) -> None:
    wanted = {name: tuple(tensor.shape) for name, tensor in outline.state_dict().items()}
    found = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
    for name in sorted(wanted | found):
        if wanted.get(name) != found.get(name):
            raise ValueError(
                f"for {name!r} the header asks for {wanted.get(name, 'nothing')}, "
                f"but the file holds {found.get(name, 'nothing')}"
            )


def _check_product(outline: UnrolledNet) -> None:
    if outline.dictionary.sensing is not None and (A := outline.dictionary.operator().as_matrix()):
        check_bytes(A.A.numel() * A.dtype.itemsize, "ΦD")


def _check_fixed_gains(net: UnrolledNet) -> None:
    for layer in net.steps[: len(net.layers)]:
        for name in set(layer.declared) - set(layer.learned):
            value, interval = layer.stored_gain(name), layer.interval(name)
            if not dataclasses.replace(interval, closed=True).contains(value, learned=False):
                raise ValueError(f"{name} must lie in {interval}, but is {layer.format_gain(name)}")
