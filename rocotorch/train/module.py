"""The LightningModule that trains a deblurring network."""

from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torchvision.utils import make_grid, save_image

from rocotorch import checks, metrics
from rocotorch.nn.layers import UnrolledROCO
from rocotorch.nn.weights import describe

Batch = tuple[Tensor, Tensor, Tensor]
_WARM_UP_STEPS = 50
_EARLIER_LAYERS_WEIGHT = 0.3
_PICTURED = 8


def signal_loss(estimate: Tensor, sharp: Tensor) -> Tensor:
    """Minus the mean PSNR, at each sample's best circular shift and sign."""
    error = (metrics.align(estimate, sharp, sharp.ndim - 2) - sharp).square().flatten(1).mean(1)
    return 10 * (error + 1e-9).log10().mean()


def kernel_loss(estimate: Tensor, kernel: Tensor) -> Tensor:
    """The squared distance of unit kernels in dB, at the better sign.

    It allows no shift: a shifted kernel loses taps off its window. That keeps the output in place.
    """
    if estimate.shape != kernel.shape:
        raise ValueError(
            f"the network's kernel_size is {tuple(estimate.shape[1:])} but the data's is "
            f"{tuple(kernel.shape[1:])}; make them equal, or set kernel_weight=0"
        )
    cosine = F.cosine_similarity(estimate.flatten(1), kernel.flatten(1))
    return 10 * (2 - 2 * cosine.abs() + 1e-4).log10().mean()


class DeblurModule(LightningModule):
    """Train `network` on `(blurred, sharp, kernel)` batches.

    It logs the PSNR, the kernel error, each layer's ρ, and pictures of a few validation samples.

    Args:
        network: An `UnrolledROCO`, which is supervised at every layer; or any other module from
            blurred to sharp images.
        learning_rate: AdamW's. It warms up, holds, and falls to zero over the run's second half.
        kernel_weight: The weight of the kernel's loss against the image's.
    """

    def __init__(
        self, network: nn.Module, learning_rate: float = 2e-3, kernel_weight: float = 0.3
    ) -> None:
        super().__init__()
        checks.number("learning_rate", learning_rate)
        checks.number("kernel_weight", kernel_weight, allow_zero=True)
        self.network = network
        self.learning_rate, self.kernel_weight = learning_rate, kernel_weight

    def forward(self, blurred: Tensor) -> Tensor:
        return self.network(blurred)

    def _loss(self, batch: Batch) -> Tensor:
        blurred, sharp, kernel = batch
        if not isinstance(self.network, UnrolledROCO):
            return signal_loss(self.network(blurred).to(sharp.dtype), sharp)
        path = self.network.estimates(blurred)
        losses = torch.stack([signal_loss(factors.signal, sharp) for factors in path[1:]])
        loss = losses[-1].lerp(losses.mean(), _EARLIER_LAYERS_WEIGHT)
        if self.kernel_weight:
            losses = torch.stack([kernel_loss(factors.kernel, kernel) for factors in path])
            loss = loss + self.kernel_weight * losses.mean()
        return loss

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = self._loss(batch)
        if not loss.isfinite():
            raise FloatingPointError(
                f"the loss is {loss.item()} at step {self.global_step}; check the data for "
                "infinities, or lower learning_rate and resume from the last checkpoint"
            )
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        estimate = self._score("val", batch)
        if batch_idx == 0 and self.trainer.is_global_zero and not self.trainer.sanity_checking:
            self._log_picture(batch[1], batch[0], estimate)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self._score("test", batch)

    def _score(self, split: str, batch: Batch) -> Tensor:
        blurred, sharp, kernel = batch
        ndim, scores = sharp.ndim - 2, {}
        if isinstance(self.network, UnrolledROCO):
            estimate, found = self.network.estimates(blurred)[-1]
            scores[f"{split}/kernel_error"] = metrics.kernel_error(found, kernel, ndim).mean()
            scores |= {f"rho/{i:02}": rho for i, rho in enumerate(self.network.rho)}
        else:
            estimate = self.network(blurred)
        scores[f"{split}/psnr"] = metrics.psnr(estimate, sharp, ndim).mean()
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
        optimizer = torch.optim.AdamW(self.parameters(), self.learning_rate, betas=(0.9, 0.98))
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / _WARM_UP_STEPS, 1, 2 * (1 - step / steps))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["rocotorch"] = describe(self.network)
