"""Saving and loading networks. A file holds tensors and a JSON description, and never code."""

import hashlib
import inspect
import json
import pickle
import warnings
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from rocotorch.applications.events.pursuit_step import PursuitStep
from rocotorch.applications.events.sparse_step import SparseStep
from rocotorch.applications.photo.edge_step import EdgeStep
from rocotorch.applications.photo.factor_prior import FactorPrior
from rocotorch.applications.text.digit_prior import DigitPrior
from rocotorch.applications.text.ink_step import InkStep
from rocotorch.applications.text.ink_threshold import InkThreshold
from rocotorch.applications.text.print_prior import PrintPrior
from rocotorch.applications.text.print_step import PrintStep
from rocotorch.common import checks
from rocotorch.common.files import PathLike, atomic
from rocotorch.legacy.conv_prior import ConvPrior
from rocotorch.legacy.initializers import CommonFactor, EdgeKernel, KernelNet
from rocotorch.nn.deconvolve import Deconvolve
from rocotorch.nn.layers import ROCO, ADMMLayer, UnrolledROCO
from rocotorch.nn.options import PARTS
from rocotorch.unrolled.priors.residual import ResidualDenoiser
from rocotorch.unrolled.priors.threshold import FirmThreshold
from rocotorch.unrolled.steps.lifted import LiftedStep
from rocotorch.unrolled.steps.preconditioned import PreconditionedStep
from rocotorch.unrolled.steps.tangent import TangentStep

FORMAT_VERSION = 5  # each format adds classes and arguments, so older files read as they are
COMPILED = "_orig_mod"  # where torch.compile keeps the module that it wraps
_OURS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Deconvolve, ADMMLayer, ROCO, UnrolledROCO),
        *(KernelNet, CommonFactor, EdgeKernel, ConvPrior, FactorPrior),
        *(EdgeStep, LiftedStep, TangentStep, SparseStep, PursuitStep, FirmThreshold),
        *(InkStep, InkThreshold, ResidualDenoiser),
        *(PreconditionedStep, DigitPrior, PrintStep, PrintPrior),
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
    module = getattr(module, COMPILED, module)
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
    for name in PARTS:
        if isinstance(module, (ADMMLayer, ROCO)):
            parts[name] = _blueprint(getattr(getattr(module, "layer", module), name, None))
        elif isinstance(module, UnrolledROCO):
            distinct = module.layers.children()
            parts[name] = [_blueprint(getattr(layer, name, None)) for layer in distinct]
    if isinstance(module, UnrolledROCO):
        parts["initializer"] = _blueprint(module.initializer)
    arguments = getattr(module, "config", {})
    parts = {name: part for name, part in parts.items() if name not in arguments}
    blueprint = {"class": type(module).__name__, "arguments": arguments, "parts": parts}
    if changed := _changed_part(module, blueprint):
        blueprint["foreign"] = changed
    return blueprint


def _changed_part(module: nn.Module, blueprint: dict[str, Any]) -> str | None:
    """The class of a part that was replaced after construction, so that `blueprint` misses it."""

    def parts(network: nn.Module) -> dict[str, tuple[type, Any]]:
        found = [
            (name, getattr(part, COMPILED, part))
            for name, part in network.named_modules(remove_duplicate=False)
        ]
        return {
            _plain_key(f"{name}."): (type(part), getattr(part, "config", None))
            for name, part in found
        }

    if '"foreign"' in json.dumps(blueprint["parts"], default=checks.plain):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            rebuilt = parts(_build(blueprint))
    except ValueError:
        return type(module).__qualname__
    return next(
        (part[0].__qualname__ for name, part in parts(module).items() if rebuilt.get(name) != part),
        None,
    )


def _build(blueprint: Any) -> Any:
    if blueprint is None:
        return None
    if isinstance(blueprint, list):
        return [_build(item) for item in blueprint]
    if "shape" in blueprint:
        blank = torch.ones(blueprint["shape"], dtype=torch.float32)
        return nn.Parameter(blank) if blueprint["trained"] else blank
    if "foreign" in blueprint:
        raise ValueError(
            f"it holds your own module {blueprint['foreign']}, whose code is not stored; "
            "build the network and call load(path, into=network)"
        )
    parts = {name: _build(part) for name, part in blueprint["parts"].items()}
    return _OURS[blueprint["class"]](**blueprint["arguments"], **parts)


def build(header: str, **changes: Any) -> Any:
    """An untrained network from the header that `describe` gave, with some arguments changed."""
    stored = json.loads(header)["network"]
    return _build(stored | {"arguments": stored.get("arguments", {}) | changes})


def check_same_network(header: str, network: nn.Module) -> None:
    """Raise a `ValueError` if `network` is not configured as `header` describes."""
    stored, own = (_settings(json.loads(text)["network"]) for text in (header, describe(network)))
    for name in sorted(stored.keys() & own.keys()):
        if (stored[name] or None) != (own[name] or None):  # None stands for a flag that is off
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
    return name.replace(f"{COMPILED}.", "")


def with_keys_of(module: nn.Module, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The tensors renamed to the module's own keys, which `torch.compile` may have changed."""
    own_keys = {_plain_key(name): name for name in module.state_dict()}
    return {own_keys.get(_plain_key(name), name): value for name, value in tensors.items()}


def digest(header: str, tensors: dict[str, Tensor]) -> str:
    """The SHA-256 checksum of a network's header and weights."""
    checksum = hashlib.sha256(header.encode())
    for name in sorted(tensors):
        checksum.update(tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return checksum.hexdigest()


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
    metadata = {"rocotorch": header, "sha256": digest(header, tensors)}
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
    read = _read_checkpoint if is_checkpoint(path) else _read_weights
    try:
        header, tensors = read(path)
        stored = json.loads(header)
        if stored["format"] > FORMAT_VERSION:
            raise ValueError(
                f"it has format {stored['format']}, newer than the {FORMAT_VERSION} that this "
                "release reads; upgrade rocotorch"
            )
        network = build(header) if into is None else into
        check_same_network(header, network)
        network.load_state_dict(with_keys_of(network, tensors), assign=into is None)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"cannot load {path}: it is not a rocotorch network; write one with rocotorch.save"
        ) from error
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"cannot load {path}: {error}") from error
    return network.eval()


def is_checkpoint(path: PathLike) -> bool:
    """Whether the file begins as one of Lightning's does, with a zip archive's mark."""
    with Path(path).open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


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
    if current and metadata["sha256"] != digest(header, tensors):
        raise ValueError(damaged)
    return header, tensors


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    """A Lightning checkpoint's contents, which may be only tensors and plain values."""
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ValueError(
            "it holds Python objects, which are never loaded; write it with rocotorch.save"
        ) from error
    except (RuntimeError, OSError, EOFError) as error:
        raise ValueError("the checkpoint is corrupt or truncated; use an earlier one") from error


def _read_checkpoint(path: PathLike) -> tuple[str, dict[str, Tensor]]:
    checkpoint = read_checkpoint(path)
    weights = checkpoint["state_dict"].items()
    return checkpoint["rocotorch"], {k.removeprefix("network."): v for k, v in weights}
