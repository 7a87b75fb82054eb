"""The LightningModule that trains a deblurring network."""

import functools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torchvision.utils import make_grid, save_image

from rocotorch import metrics
from rocotorch.common import checks
from rocotorch.nn.layers import UnrolledROCO
from rocotorch.nn.weights import check_same_network, describe
from rocotorch.train.losses import kernel_loss, signal_loss

Batch = tuple[Tensor, ...]
_WARM_UP_STEPS = 50  # about the memory of Adam's mean square
_EARLIER_LAYERS_WEIGHT = 0.3  # enough to start every layer learning, while the last one counts most
_PICTURED = 8  # samples across a logged picture


class DeblurModule(LightningModule):
    """Train `network` on `(blurred, sharp, kernel)` or `(blurred, sharp)` batches.

    It logs the PSNR, the kernel error, each layer's ρ, and pictures of a few validation samples.

    Args:
        network: An `UnrolledROCO`, which is supervised at every layer; or any other module from
            blurred to sharp images.
        learning_rate: It warms up, holds, and falls to zero over the run's second half.
        kernel_weight: The weight of the kernel's loss against the image's.
        loss: From `(estimate, sharp)` to a number. By default `signal_loss`.
        optimizer: An optimiser's class, which is given `learning_rate`; or a function from the
            parameters to an optimiser. By default AdamW.

    Example:
        >>> module = DeblurModule(UnrolledROCO(9), loss=nn.L1Loss(), optimizer=torch.optim.SGD)
    """

    def __init__(
        self,
        network: nn.Module,
        learning_rate: float = 2e-3,
        kernel_weight: float = 0.3,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        optimizer: Callable[[Iterable], torch.optim.Optimizer] | None = None,
    ) -> None:
        super().__init__()
        checks.number("learning_rate", learning_rate)
        checks.number("kernel_weight", kernel_weight, allow_zero=True)
        self.network = network
        self.learning_rate, self.kernel_weight = learning_rate, kernel_weight
        self.loss, self.make_optimizer = loss or signal_loss, optimizer
        self.has_trained = False

    def forward(self, blurred: Tensor) -> Tensor:
        return self.network(blurred)

    def _loss(self, batch: Batch) -> Tensor:
        blurred, sharp, *kernel = batch
        if not isinstance(self.network, UnrolledROCO):
            return self.loss(self.network(blurred).to(sharp.dtype), sharp)
        path = self.network.estimates(blurred)
        losses = torch.stack([self.loss(factors.signal, sharp) for factors in path[1:]])
        loss = losses[-1].lerp(losses.mean(), _EARLIER_LAYERS_WEIGHT)
        if self.kernel_weight and kernel:
            losses = torch.stack([kernel_loss(factors.kernel, kernel[0]) for factors in path])
            loss = loss + self.kernel_weight * losses.mean()
        return loss

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = self._loss(batch)
        if not loss.isfinite():
            raise FloatingPointError(
                f"the loss is {loss.item()} at step {self.global_step}; check the data for "
                "infinities, or lower learning_rate and resume from the last checkpoint"
            )
        self.has_trained = True
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        estimate = self._score("val", batch)
        if batch_idx == 0 and self.trainer.is_global_zero and not self.trainer.sanity_checking:
            self._log_picture(batch[1], batch[0], estimate)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self._score("test", batch)

    def _score(self, split: str, batch: Batch) -> Tensor:
        blurred, sharp, *kernel = batch
        ndim, scores = sharp.ndim - 2, {}
        if isinstance(self.network, UnrolledROCO):
            estimate, found = self.network.estimates(blurred)[-1]
            if kernel:
                scores[f"{split}/kernel_error"] = metrics.kernel_error(
                    found, kernel[0], ndim
                ).mean()
            scores |= {f"rho/{i:02}": rho for i, rho in enumerate(self.network.rho)}
        else:
            estimate = self.network(blurred)
        scores[f"{split}/psnr"] = metrics.psnr(estimate, sharp, ndim).mean()
        after, before = (metrics.psnr(x, sharp, ndim, aligned=False) for x in (estimate, blurred))
        scores[f"{split}/gain"] = (after - before).mean()
        for name, score in scores.items():
            shown = name.endswith("psnr")
            self.log(name, float(score), prog_bar=shown, sync_dist=True, batch_size=len(sharp))
        return estimate

    def _log_picture(self, *rows: Tensor) -> None:
        if self.logger is None or rows[0].ndim != 4:
            return
        tiles = torch.cat([row[:_PICTURED].float() for row in rows]).clamp(0, 1)
        grid = make_grid(tiles, nrow=len(tiles) // len(rows), pad_value=0.5)
        if isinstance(self.logger, TensorBoardLogger):
            self.logger.experiment.add_image("sharp, blurred, recovered", grid, self.global_step)
        folder = Path(self.logger.log_dir or self.trainer.default_root_dir) / "samples"
        folder.mkdir(parents=True, exist_ok=True)
        save_image(grid, folder / f"step-{self.global_step:06}.png")

    def configure_optimizers(self) -> Any:
        make: Any = self.make_optimizer or functools.partial(
            torch.optim.AdamW, lr=self.learning_rate, betas=(0.9, 0.98)
        )
        given_rate = {"lr": self.learning_rate} if isinstance(make, type) else {}
        optimizer = make(self.parameters(), **given_rate)
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / _WARM_UP_STEPS, 1, 2 * (1 - step / steps))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["rocotorch"] = describe(self.network)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        try:
            check_same_network(checkpoint["rocotorch"], self.network)
        except ValueError as error:
            raise ValueError(
                f"cannot resume from the checkpoint: {error}; or start afresh in another "
                "--trainer.default_root_dir"
            ) from error
