"""Writing a network as an ONNX file."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.fx.config
from torch import Tensor, nn

from rocotorch.common.files import PathLike, atomic


def to_onnx(
    network: nn.Module, y: Tensor, path: PathLike, *, any_size: bool = True, overwrite: bool = False
) -> None:
    """Export a network whole. The file's input is named `y`. It needs `onnxscript`.

    It is `torch.onnx.export` with `optimize=False`, and then constant folding. The exporter's own
    optimiser takes time as the square of the number of operations.

    Args:
        network: A network in evaluation mode that holds no search on the CPU.
        y: An example of its input, with a batch of two or more.
        path: The file to write.
        any_size: Leave the batch and the lengths free. A fixed size is quicker to export.
        overwrite: Replace a file that exists.

    Example:
        >>> import rocotorch as rt
        >>> to_onnx(rt.pretrained("spikes"), torch.rand(2, 1, 400), "spikes.onnx")  # doctest: +SKIP
    """
    try:
        from onnxscript import optimizer
    except ImportError as error:
        raise ImportError("to_onnx needs onnxscript; run: pip install onnxscript") from error
    if any_size and len(y) < 2:
        raise ValueError("a batch of one would be fixed in the file; give y two samples")
    free = {axis: torch.export.Dim.DYNAMIC for axis in range(y.ndim) if axis != 1 and any_size}
    with atomic(path, overwrite) as draft, torch.no_grad(), _without_stack_traces():
        program = torch.onnx.export(
            network,
            (y,),
            dynamo=True,
            input_names=["y"],
            dynamic_shapes=(free,),
            optimize=False,
            verbose=False,
        )
        assert program is not None
        optimizer.inline(program.model)
        optimizer.fold_constants(program.model, onnx_shape_inference=False)
        optimizer.remove_unused_nodes(program.model)
        program.save(draft, external_data=False)


@contextmanager
def _without_stack_traces() -> Iterator[None]:
    """Do not record where each operation came from, which is slow and puts paths in the file."""
    before = torch.fx.config.do_not_emit_stack_traces
    torch.fx.config.do_not_emit_stack_traces = True
    try:
        yield
    finally:
        torch.fx.config.do_not_emit_stack_traces = before
