"""rocotorch as a deepinv reconstructor. It needs the `deepinv` extra."""

from typing import Any

import torch
from torch import Tensor, nn

from rocotorch.applications.deconvolve import deconvolve
from rocotorch.common import checks
from rocotorch.results.result import Result

try:
    from deepinv.models import Reconstructor
    from deepinv.physics import Blur, BlurFFT, Denoising
except ImportError as error:
    raise ImportError("rocotorch.deepinv needs deepinv; run: pip install deepinv") from error


class ROCOReconstructor(Reconstructor):
    """Blind deblurring of `(B, C, *space)` images, as `model(y, physics)`.

    Of `physics`, only the padding and the filter's size are read, and never the filter's values
    unless `blind=False`. After a call, `filter` holds the kernels as `(B, 1, *kernel_size)`, ready
    for deepinv's `Blur` and `BlurFFT`.

    Args:
        solver: A kernel size, to use `deconvolve`; or a rocotorch layer or network, through which
            gradients flow. By default, `deconvolve` with the size of the physics' filter.
        blind: Set it to False to solve with the physics' own filter.
        **options: For `deconvolve`.

    Example:
        >>> import rocotorch as rt
        >>> physics = Blur(torch.ones(1, 1, 3, 3) / 9, padding="circular")
        >>> model = ROCOReconstructor(rt.pretrained("mnist-motion"))
        >>> x = model(physics(torch.rand(2, 1, 28, 28)), physics)
        >>> physics(x, filter=model.filter).shape
        torch.Size([2, 1, 28, 28])
    """

    def __init__(
        self, solver: checks.Size | nn.Module | None = None, *, blind: bool = True, **options: Any
    ) -> None:
        super().__init__()
        self.network: Any = solver if isinstance(solver, nn.Module) else None
        if self.network is not None and options:
            raise ValueError("a network has its own options; pass it alone, or with blind=False")
        self.kernel_size = (
            None if solver is None or self.network is not None else checks.kernel_size(solver)
        )
        self.blind, self.options = blind, options
        self.filter: Tensor | None = None

    def forward(self, y: Tensor, physics: Any = None, **kwargs: Any) -> Tensor:
        """The sharp image. Under `"valid"` padding it is larger than y, as deepinv expects."""
        if not (physics is None or isinstance(physics, (Blur, BlurFFT, Denoising))):
            raise ValueError(
                f"{type(physics).__name__} is not a plain blur, and rocotorch undoes no other; "
                "pass Blur or BlurFFT, or no physics"
            )
        padding = "circular" if isinstance(physics, BlurFFT) else getattr(physics, "padding", None)
        given = getattr(physics, "filter", None) if isinstance(physics, (Blur, BlurFFT)) else None
        known = None if self.blind else _shared_filter(given)
        if self.network is None:
            result = self._solve(y, given, known, padding)
        else:
            result = self.network.solve(y, *[] if known is None else [known])
        self.filter = result.kernel.detach().unsqueeze(1)
        if padding != "valid":
            return result.signal
        sizes = self.filter.shape[2:] if given is None else given.shape[2:]
        sides = [side for k in reversed(sizes) for side in (k - 1 - k // 2, k // 2)]
        return nn.functional.pad(result.signal, sides, mode="replicate")

    def _solve(
        self, y: Tensor, given: Tensor | None, known: Tensor | None, padding: str | None
    ) -> Result[Tensor]:
        if given is None and self.kernel_size is None:
            raise ValueError("pass a Blur or BlurFFT that has a filter, or give a kernel size")
        options = {"boundary": "circular" if padding == "circular" else "open", **self.options}
        sizes = self.kernel_size if self.kernel_size and self.blind else given.shape[2:]  # type: ignore[union-attr]
        if len(sizes) == 1:
            sizes = tuple(sizes) * (y.ndim - 2)
        if known is not None:
            options["kernel"] = known.expand(len(y), *sizes)
        return deconvolve(y, tuple(sizes), channel_axis=1, **options)


def _shared_filter(given: Tensor | None) -> Tensor:
    """The physics' filter without its channel axis."""
    if given is None:
        raise ValueError("with blind=False, pass a Blur or BlurFFT that has a filter")
    if not torch.equal(given, given[:, :1].expand_as(given)):
        raise ValueError("the channels must share one filter; solve each on its own")
    return given[:, 0]
