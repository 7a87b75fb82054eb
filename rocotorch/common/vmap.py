"""The rule by which `torch.vmap` maps over our custom operators."""

from typing import Any

from torch import Tensor


def batched(operator: Any, info: Any, axes: tuple[Any, ...], *arguments: Any) -> tuple[Any, Any]:
    """The rule for `vmap`. Every tensor has the batch first, so the mapped axis joins that."""

    def joined(value: Any, axis: Any) -> Any:
        if isinstance(value, list) and isinstance(value[0], Tensor):
            return [joined(*pair) for pair in zip(value, axis, strict=True)]
        if not isinstance(value, Tensor):
            return value
        first = (
            value.expand(info.batch_size, *value.shape) if axis is None else value.movedim(axis, 0)
        )
        return first.flatten(0, 1)

    outputs = operator(*map(joined, arguments, axes))
    if isinstance(outputs, Tensor):
        return outputs.unflatten(0, (info.batch_size, -1)), 0
    return tuple(part.unflatten(0, (info.batch_size, -1)) for part in outputs), (0,) * len(outputs)
