"""Saving and loading networks. A file holds tensors and a JSON description, and never code."""

import hashlib
import inspect
import json
import pickle
from importlib import resources
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from rocotorch import checks
from rocotorch.files import PathLike, atomic
from rocotorch.nn.admm_layer import ADMMLayer
from rocotorch.nn.deconvolve import Deconvolve
from rocotorch.nn.factor_prior import FactorPrior
from rocotorch.nn.initializers import CommonFactor, EdgeKernel, KernelNet
from rocotorch.nn.layers import ROCO, UnrolledROCO
from rocotorch.nn.priors import ConvPrior

FORMAT_VERSION = 2  # it adds classes and arguments to format 1, whose files read as they are
PRETRAINED = ("photo", "mnist", "mnist-motion", "mnist-paper", "mnist-rho")
# The peaks of input that these networks, which have no standardisation, still improve.
_PEAK_RANGES = {"mnist-motion": (0.25, 1.5), "mnist-paper": (0.1, 4), "mnist-rho": (0.1, 4)}
_COMPILED = "_orig_mod"  # where torch.compile keeps the module that it wraps
_OURS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Deconvolve, ADMMLayer, ROCO, UnrolledROCO),
        *(KernelNet, CommonFactor, EdgeKernel, ConvPrior, FactorPrior),
    )
}


def describe(network: nn.Module) -> str:
    """The JSON header that rebuilds `network`, as stored in weight files and checkpoints."""
    return json.dumps(
        {"format": FORMAT_VERSION, "network": _blueprint(network)}, default=checks.plain
    )


def _blueprint(module: Any) -> dict[str, Any] | None:
    if module is None:
        return None
    module = getattr(module, _COMPILED, module)
    if type(module) not in _OURS.values():
        parts: dict[str, Any] = {name: _blueprint(child) for name, child in module.named_children()}
        return {"foreign": type(module).__qualname__, "parts": parts}
    if isinstance(module, Deconvolve):  # its kernels' values are among the weights
        kernels = {name: getattr(module, name) for name in ("kernel", "initial_kernel")}
        parts = {
            name: {"shape": list(value.shape), "trained": isinstance(value, nn.Parameter)}
            for name, value in kernels.items()
            if value is not None
        }
        return {"class": "Deconvolve", "arguments": module.config, "parts": parts}
    parts = {}
    for name in ("prior", "shrinkage"):
        if isinstance(module, (ADMMLayer, ROCO)):
            parts[name] = _blueprint(getattr(getattr(module, "layer", module), name))
        elif isinstance(module, UnrolledROCO):
            parts[name] = [_blueprint(getattr(layer, name)) for layer in module.layers]
    if isinstance(module, UnrolledROCO):
        parts["initializer"] = _blueprint(module.initializer)
    parts = {name: part for name, part in parts.items() if name not in module.config}
    return {"class": type(module).__name__, "arguments": module.config, "parts": parts}


def _build(blueprint: Any) -> Any:
    if blueprint is None:
        return None
    if isinstance(blueprint, list):
        return [_build(item) for item in blueprint]
    if "shape" in blueprint:
        blank = torch.ones(blueprint["shape"])
        return nn.Parameter(blank) if blueprint["trained"] else blank
    if "foreign" in blueprint:
        raise ValueError(
            f"it holds your own module {blueprint['foreign']}, whose code is not stored; "
            "build the network and call load(path, into=network)"
        )
    parts = {name: _build(part) for name, part in blueprint["parts"].items()}
    return _OURS[blueprint["class"]](**blueprint["arguments"], **parts)


def check_same_network(header: str, network: nn.Module) -> None:
    """Raise a `ValueError` if `network` is not configured as `header` describes."""
    stored, own = (_settings(json.loads(text)["network"]) for text in (header, describe(network)))
    for name in sorted(stored.keys() & own.keys()):
        if stored[name] != own[name]:
            raise ValueError(
                f"it was saved with {name}={stored[name]!r}, but this network has {own[name]!r}; "
                "build the network as it was saved"
            )


def _settings(blueprint: Any, prefix: str = "") -> dict[str, Any]:
    """All that shapes the output, by dotted name. Arguments newer than the file are at default."""
    if isinstance(blueprint, list):
        blueprint = {"parts": dict(enumerate(blueprint))}
    found: dict[str, Any] = {}
    if blueprint and blueprint.get("class") in _OURS:
        parameters = inspect.signature(_OURS[blueprint["class"]]).parameters
        defaults = {name: parameter.default for name, parameter in parameters.items()}
        arguments = {"class": blueprint["class"]} | defaults | blueprint["arguments"]
        found = {prefix + k: v for k, v in arguments.items() if k != "peak_range"}
    for name, part in (blueprint or {}).get("parts", {}).items():
        found |= _settings(part, f"{prefix}{name}.")
    return found


def _plain_key(name: str) -> str:
    return name.replace(f"{_COMPILED}.", "")


def _digest(header: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def save(network: nn.Module, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a network's configuration and weights to a `.safetensors` file.

    Args:
        network: Any module, compiled or not.
        path: The file.
        overwrite: Replace the file if it exists.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(UnrolledROCO(9, layers=3), f"{folder}/net.safetensors")
        ...     load(f"{folder}/net.safetensors").rho.shape
        torch.Size([3])
    """
    state = network.state_dict().items()
    tensors = {_plain_key(name): value.cpu().contiguous().clone() for name, value in state}
    header = describe(network)
    metadata = {"rocotorch": header, "sha256": _digest(header, tensors)}
    with atomic(path, overwrite) as draft:
        draft.write_bytes(safetensors.torch.save(tensors, metadata))


def load(path: PathLike, *, into: nn.Module | None = None) -> Any:
    """Read a network, in evaluation mode, from a file of `save` or a Lightning checkpoint.

    Args:
        path: The file.
        into: A network to fill. It is needed only if the saved one holds modules of your own.
            It must be configured as the saved one was.

    Example:
        >>> from importlib.resources import files
        >>> load(files("rocotorch") / "assets" / "mnist-rho.safetensors").rho.shape
        torch.Size([10])
    """
    with Path(path).open("rb") as file:
        read = _read_checkpoint if file.read(4) == b"PK\x03\x04" else _read_weights
    try:
        header, tensors = read(path)
        stored = json.loads(header)
        if stored["format"] > FORMAT_VERSION:
            raise ValueError(
                f"it has format {stored['format']}, newer than the {FORMAT_VERSION} that this "
                "release reads; upgrade rocotorch"
            )
        network = _build(stored["network"]) if into is None else into
        check_same_network(header, network)
        own_keys = {_plain_key(name): name for name in network.state_dict()}
        tensors = {own_keys.get(_plain_key(name), name): v for name, v in tensors.items()}
        network.load_state_dict(tensors, assign=into is None)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"cannot load {path}: it is not a rocotorch network; write one with rocotorch.save"
        ) from error
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"cannot load {path}: {error}") from error
    return network.eval()


def _read_weights(path: PathLike) -> tuple[str, dict[str, Tensor]]:
    damaged = "it is corrupt, truncated or not a weights file; copy or save it again"
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            metadata, names = file.metadata(), file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        raise ValueError(damaged) from error
    header = metadata["rocotorch"]
    # A newer format may have another digest, and deserves the other message.
    current = json.loads(header)["format"] <= FORMAT_VERSION
    if current and metadata["sha256"] != _digest(header, tensors):
        raise ValueError(damaged)
    return header, tensors


def _read_checkpoint(path: PathLike) -> tuple[str, dict[str, Tensor]]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ValueError(
            "it holds Python objects, which are never loaded; write it with rocotorch.save"
        ) from error
    except (RuntimeError, OSError) as error:
        raise ValueError("the checkpoint is corrupt or truncated; use an earlier one") from error
    weights = checkpoint["state_dict"].items()
    return checkpoint["rocotorch"], {k.removeprefix("network."): v for k, v in weights}


def pretrained(name: str) -> UnrolledROCO:
    """A network that ships in the package.

    Args:
        name: `"photo"` takes grey or colour photographs under shake of up to 15×15, and `"mnist"`
            takes digits under shake of up to 9×9; both at any scale, offset and size.
            `"mnist-motion"`, `"mnist-paper"` and `"mnist-rho"` take digits in [0, 1], under the
            one family of circular blurs that each was trained on.

    Example:
        >>> pretrained("mnist")(torch.rand(2, 1, 28, 28)).shape
        torch.Size([2, 1, 28, 28])
    """
    checks.choice("pretrained network", name, PRETRAINED)
    with resources.as_file(resources.files("rocotorch") / "assets" / f"{name}.safetensors") as path:
        network = load(path)
    network.peak_range = network.config["peak_range"] = _PEAK_RANGES.get(name)
    return network
