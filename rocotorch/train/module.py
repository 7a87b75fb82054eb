"""The LightningModule that trains a deblurring network."""

import functools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from lightning import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR
from torchvision.utils import make_grid, save_image

from rocotorch import metrics
from rocotorch.common import checks
from rocotorch.nn import weights
from rocotorch.nn.layers import ADMMLayer
from rocotorch.train import losses, recipes
from rocotorch.train.datamodules import SplitDataModule
from rocotorch.unrolled import inputs
from rocotorch.unrolled.network import Network

Batch = Tensor | tuple[Tensor, ...] | list[Tensor]
_LEARNING_RATE = 2e-3
# Fraction of a recipe's rate: at the full one, a network soon forgets its other blurs.
_FINE_TUNING = 0.1
FINE_TUNING_RATE = _FINE_TUNING * _LEARNING_RATE
_KERNEL_WEIGHT = 0.3
_WARM_UP_STEPS = 50  # about the memory of Adam's mean square
_EARLIER_LAYERS_WEIGHT = 0.3  # enough to start every layer learning, while the last one counts most
_MOST_LOGGED_PSNR = 60  # dB, which is past 8 bits; a blank crop would score hundreds
_PICTURED = 8  # samples across a logged picture
_DECIBELS_PER_NAT = 8.686  # of an amplitude
_NAMED_LOSSES = {"psnr_loss": losses.psnr_loss, "signal_loss": losses.signal_loss}


class DeblurModule(LightningModule):
    """Train `network` on `(blurred, sharp, kernel)` or `(blurred, sharp)` batches, or on y alone.

    It logs the PSNR, the kernel error, each layer's ρ, and pictures of a few validation samples.
    A network from `pretrained` is fine-tuned: by default it has the loss of its own recipe, and a
    lower learning rate.

    Args:
        network: An `UnrolledROCO`, compiled or not, which is supervised at every layer; or any
            other module from blurred to sharp images.
        learning_rate: It warms up, holds, and falls to zero over the run's second half. By
            default it is 0.002, or the rate that an `optimizer` function sets.
        kernel_weight: The weight of the kernel's loss against the image's. By default 0.3.
        loss: From `(estimate, sharp)` to a number. By default it is `signal_loss` for our
            layers, and for any other module `psnr_loss`, which allows no shift or sign.
        optimizer: An optimiser's class, or a function from the parameters to an optimiser. By
            default AdamW.
        supervised: Set it to False to train on y alone, by shortening its description. A batch is
            then a tensor, or a sequence that begins with one.
        known_kernel: Give the network each batch's kernel. A number between 0 and 1 gives it in
            that fraction of the training steps, so that one network learns both jobs.
        harm_weight: The extra weight on each dB by which an answer is worse than its input.

    Example:
        >>> from rocotorch import UnrolledROCO
        >>> module = DeblurModule(UnrolledROCO(9), loss=nn.L1Loss(), optimizer=torch.optim.SGD)
    """

    def __init__(
        self,
        network: nn.Module,
        learning_rate: float | None = None,
        kernel_weight: float | None = None,
        loss: Callable[[Tensor, Tensor], Tensor] | None = None,
        optimizer: Callable[[Iterable], torch.optim.Optimizer] | None = None,
        supervised: bool = True,
        known_kernel: bool | float = False,
        harm_weight: float = 0,
    ) -> None:
        super().__init__()
        defaults = _usual(getattr(network, "recipe", None))
        if learning_rate is not None:
            checks.number("learning_rate", learning_rate)
        elif optimizer is None or isinstance(optimizer, type):
            learning_rate = defaults["learning_rate"]
        kernel_weight = defaults["kernel_weight"] if kernel_weight is None else kernel_weight
        checks.number("kernel_weight", kernel_weight, allow_zero=True)
        checks.number("harm_weight", harm_weight, allow_zero=True)
        if not 0 <= known_kernel <= 1:
            raise ValueError(
                f"known_kernel must be True, False or a fraction, got {known_kernel!r}"
            )
        checks.flag("supervised", supervised)
        self.network, self.supervised = network, supervised
        if not supervised and (self.unrolled is None or loss is not None):
            raise ValueError(
                "supervised=False has its own loss, which needs the kernel; pass an UnrolledROCO "
                "as the network, and leave out loss"
            )
        self.learning_rate, self.kernel_weight = learning_rate, kernel_weight
        self.known_kernel, self.harm_weight = known_kernel, harm_weight
        # A plain module has no kernel to share a shift or a sign with.
        default_loss = losses.psnr_loss if self.unrolled is None else defaults["loss"]
        self.loss, self.make_optimizer = loss or default_loss, optimizer
        self.has_trained, self.last_loss, self._steps_ahead = False, 0.0, 0.0
        self._settings: list[dict[str, Any]] = []

    @property
    def unrolled(self) -> Network | None:
        """The network, if it is one of ours; also from inside `torch.compile`."""
        network = getattr(self.network, weights.COMPILED, self.network)
        network = network.as_network() if isinstance(network, ADMMLayer) else network
        return network if isinstance(network, Network) else None

    def forward(self, blurred: Tensor, *kernel: Tensor) -> Tensor:
        return self.network(self._input(blurred), *kernel)

    def _run(self, blurred: Tensor, known: list[Tensor], returns: str) -> Any:
        """A method of our network, called through `forward`, which is what a compiler wraps."""
        network = self.unrolled if isinstance(self.network, ADMMLayer) else self.network
        return network(blurred, *known, returns=returns)  # type: ignore[misc]

    def _known(self, truth: Sequence[Tensor]) -> list[Tensor]:
        """A list with the batch's kernel, if this step gives it to the network; or an empty one."""
        fraction, step = self.known_kernel, self.global_step
        if fraction and len(truth) < 2:
            raise ValueError("known_kernel needs batches of (blurred, sharp, kernel)")
        is_due = self.training and int((step + 1) * fraction) > int(step * fraction)
        return [truth[1]] if fraction == 1 or is_due else []

    def _input(self, blurred: Tensor) -> Tensor:
        """Our networks iterate in single precision, even where Lightning halves their weights."""
        return blurred if self.unrolled is None else _widened(blurred)

    def unpacked(self, batch: Batch) -> list[Tensor]:
        """The batch's tensors, with the truth in single precision or more for the losses."""
        blurred, *truth = [batch] if isinstance(batch, Tensor) else batch
        if self.supervised and not truth:
            raise ValueError(
                "this batch holds y alone; give (blurred, sharp) batches, or set supervised=False"
            )
        return [self._input(blurred), *map(_widened, truth)]

    def _loss(self, batch: Batch) -> Tensor:
        (blurred, *truth), ours = self.unpacked(batch), self.unrolled
        known = self._known(truth)
        if ours is None:
            estimate = self.network(blurred, *known).to(truth[0].dtype)
            return self.loss(estimate, truth[0]) + self._harm(estimate, blurred, truth[0])
        if not self.supervised:
            lengths = self._run(blurred, known, "description_lengths")
            return _DECIBELS_PER_NAT * _over_layers(lengths.mean(1))
        sharp, kernel = truth[0], truth[1] if self.kernel_weight and truth[1:] else None
        path = [[*map(_widened, pair)] for pair in self._run(blurred, known, "estimates")]
        if ours.n_kernels is not None:
            path = [losses.paired(*pair, *truth) for pair in path]
        each = (lambda x: x.flatten(0, 1)[:, None]) if ours.n_kernels else (lambda x: x)
        loss = _over_layers(torch.stack([self.loss(each(x), each(sharp)) for x, _ in path[1:]]))
        loss = loss + self._harm(path[-1][0], blurred, sharp)
        if kernel is None or known:
            return loss
        if ours.plan.selection.moves_kernel:  # so a shift is no error
            errors = [losses.shifted_kernel_loss(h, kernel, blurred.ndim - 2) for _, h in path[1:]]
            return loss + self.kernel_weight * _over_layers(torch.stack(errors))
        kernel = inputs.padded(kernel, ours.form.geometry, "the data's kernel")
        errors = [losses.kernel_loss(h, kernel) for _, h in path]
        return loss + self.kernel_weight * torch.stack(errors).mean()

    def _harm(self, estimate: Tensor, blurred: Tensor, sharp: Tensor) -> Tensor | float:
        return self.harm_weight and self.harm_weight * losses.harm(estimate, blurred, sharp)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = self._loss(batch)
        if not loss.isfinite():
            raise FloatingPointError(
                f"the loss is {loss.item()} at step {self.global_step}; lower the learning rate, "
                "or check the data for infinities and the precision for overflow"
            )
        self.has_trained, self.last_loss = True, loss.item()
        # Distributed training needs a gradient for every parameter, unused ones included.
        if self._trainer is not None and self._trainer.world_size > 1:
            loss = loss + 0 * sum(p.sum() for p in self.parameters() if p.requires_grad)
        self.log("train/loss", loss, prog_bar=True)
        self.log_dict(self._rho_by_name())
        if self.unrolled is None and self.loss not in _NAMED_LOSSES.values():
            return loss
        # Lightning's lr_find takes a negative loss for divergence. So the value that it sees is
        # the error as an amplitude, while the gradient stays that of the decibels.
        return loss - loss.detach() + F.softplus(loss.detach() / _DECIBELS_PER_NAT)

    @torch.no_grad()
    def _rho_by_name(self) -> dict[str, float]:
        values = [] if self.unrolled is None else self.unrolled.rho_by_layer().tolist()
        return {f"rho/{i:02}": rho for i, rho in enumerate(values)}

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        pictures = self._score("val", batch)
        if batch_idx == 0 and self.trainer.is_global_zero and not self.trainer.sanity_checking:
            self._log_picture(*pictures)

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self._score("test", batch)

    def predict_step(self, batch: Batch, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The deblurred signal, for a batch with or without its truth."""
        blurred, *truth = [batch] if isinstance(batch, Tensor) else batch
        return self(blurred, *self._known(truth))

    def _score(self, split: str, batch: Batch) -> list[Tensor]:
        """Log the scores. Returns the sharp data if there is any, the blurred, and the estimate."""
        (blurred, *truth), ours = self.unpacked(batch), self.unrolled
        ndim, scores = blurred.ndim - 2, {}
        known = self._known(truth)
        if ours is None:
            estimate = self.network(blurred, *known)
        else:
            estimate, found = map(_widened, self._run(blurred, known, "estimates")[-1])
            if ours.n_kernels is not None and truth:
                estimate, found = losses.paired(estimate, found, *truth)
            if truth[1:]:
                errors = losses.squared_kernel_errors(found, truth[1], ndim)
                scores[f"{split}/kernel_error"] = errors.sqrt().mean()
            if not self.supervised:
                lengths = self._run(blurred, known, "description_lengths")
                scores[f"{split}/description_length"] = lengths[-1].mean()
            scores |= self._rho_by_name()  # type: ignore[arg-type]
        if truth:
            scores[f"{split}/psnr"] = (
                metrics.psnr(estimate, truth[0], ndim).clamp_max(_MOST_LOGGED_PSNR).mean()
            )
        if truth and (ours is None or ours.n_kernels is None):
            pair = estimate, blurred.nan_to_num()
            after, before = (metrics.psnr(x, truth[0], ndim, aligned=False) for x in pair)
            gain = after.clamp_max(_MOST_LOGGED_PSNR) - before.clamp_max(_MOST_LOGGED_PSNR)
            scores[f"{split}/gain"] = gain.mean()
        for name, score in scores.items():
            shown = name.endswith(("psnr", "length"))
            self.log(name, float(score), prog_bar=shown, sync_dist=True, batch_size=len(blurred))
        return [*truth[:1], blurred, estimate]

    def _log_picture(self, *rows: Tensor) -> None:
        if self.logger is None or rows[0].ndim != 4:
            return
        if any(row.shape[1] != rows[0].shape[1] for row in rows) or rows[0].shape[1] != 3:
            rows = tuple(row[:, :1] for row in rows)
        tiles = torch.cat([row[:_PICTURED].float() for row in rows]).clamp(0, 1)
        grid = make_grid(tiles, nrow=len(tiles) // len(rows), pad_value=0.5)
        if isinstance(self.logger, TensorBoardLogger):
            self.logger.experiment.add_image("sharp, blurred, recovered", grid, self.global_step)
        folder = Path(self.logger.log_dir or self.trainer.default_root_dir) / "samples"
        folder.mkdir(parents=True, exist_ok=True)
        save_image(grid, folder / f"step-{self.global_step:06}.png")

    def configure_optimizers(self) -> Any:
        make: Any = self.make_optimizer or functools.partial(torch.optim.AdamW, betas=(0.9, 0.98))
        given_rate = {"lr": self.learning_rate} if isinstance(make, type) else {}
        optimizer = make(self.parameters(), **given_rate)
        groups = optimizer.param_groups
        if self.learning_rate is not None:
            highest = max(group["lr"] for group in groups)
            for group in groups:
                group["lr"] = self.learning_rate * (group["lr"] / highest)
        self._settings = [{k: v for k, v in group.items() if k != "params"} for group in groups]
        steps = self.trainer.estimated_stepping_batches
        schedule = LambdaLR(optimizer, functools.partial(self._rate_at, steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _rate_at(self, steps: float, step: int) -> float:
        """The fraction of the full learning rate, in a run of this many `steps`."""
        done = max(step + self._steps_ahead, 0) / steps
        return max(min((step + 1) / _WARM_UP_STEPS, 1, 2 * (1 - done)), 0)

    def on_fit_start(self) -> None:
        """`pretrained` and `load` give a network in evaluation mode, which Lightning would keep."""
        if not any(part.training for part in self.network.modules()):
            self.network.train()

    def on_train_start(self) -> None:
        """Restore the optimiser settings that were asked for, which a checkpoint overwrites."""
        trainer = self.trainer
        if trainer.max_steps < 0 and (trainer.max_epochs or 0) > 0 and self.current_epoch:
            # With another batch size, the epochs so far would have taken another number of steps.
            each = trainer.estimated_stepping_batches // trainer.max_epochs  # type: ignore[operator]
            batches = trainer.fit_loop.epoch_loop.batch_progress.current.completed
            within = batches // trainer.accumulate_grad_batches % each
            self._steps_ahead = self.current_epoch * each + within - self.global_step
        for config in self.trainer.lr_scheduler_configs if self.global_step else ():
            if isinstance(schedule := config.scheduler, LambdaLR) and self._settings:
                schedule.base_lrs = [settings["lr"] for settings in self._settings]
                fraction = schedule.lr_lambdas[0](schedule.last_epoch)
                for group, own in zip(schedule.optimizer.param_groups, self._settings, strict=True):
                    group.update(own, initial_lr=own["lr"], lr=own["lr"] * fraction)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["rocotorch"] = weights.describe(self.network)
        named = [name for name, loss in _NAMED_LOSSES.items() if loss is self.loss]
        checkpoint["rocotorch_training"] = {
            "learning_rate": checks.plain(self.learning_rate),
            "kernel_weight": checks.plain(self.kernel_weight),
            "supervised": bool(self.supervised),
            "known_kernel": checks.plain(self.known_kernel),
            "harm_weight": checks.plain(self.harm_weight),
            "loss": named[0] if named and self.supervised else None,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        try:
            weights.check_same_network(checkpoint["rocotorch"], self.network)
        except ValueError as error:
            raise ValueError(
                f"cannot resume from the checkpoint: {error}; or start afresh in another folder"
            ) from error
        checkpoint["state_dict"] = weights.with_keys_of(self, checkpoint["state_dict"])
        data = getattr(self._trainer, "datamodule", None)
        if isinstance(data, SplitDataModule):
            data.first_step = checkpoint.get("global_step", 0)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **options: Any) -> Any:
        """Lightning's method. It rebuilds the network, and runs no code from the file.

        Pass `network=` if that holds modules of your own, and likewise your `loss=` or
        `optimizer=`, which are code and so are not stored.
        """
        stored = weights.read_checkpoint(checkpoint_path).get("rocotorch_training", {})
        options = stored | {"loss": _NAMED_LOSSES.get(stored.get("loss"))} | options
        if "network" not in options:
            options["network"] = weights.load(checkpoint_path).train()
        return super().load_from_checkpoint(
            checkpoint_path, *args, **options | {"weights_only": True}
        )


def _usual(recipe: str | None) -> dict[str, Any]:
    """The defaults: to train afresh, or to fine-tune the network that this `recipe` trained."""
    model = {} if recipe is None else recipes.read(recipe)["model"]
    rate = model.get("learning_rate") or model.get("optimizer", {}).get("init_args", {}).get("lr")
    return {
        "learning_rate": _FINE_TUNING * rate if rate else _LEARNING_RATE,
        "kernel_weight": model.get("kernel_weight", _KERNEL_WEIGHT),
        "loss": _NAMED_LOSSES[model.get("loss", "signal_loss").rpartition(".")[2]],
    }


def _over_layers(each: Tensor) -> Tensor:
    return each[-1].lerp(each.mean(), _EARLIER_LAYERS_WEIGHT)


def _widened(values: Tensor) -> Tensor:
    if not isinstance(values, Tensor):  # such as a file's name, in a user's own batch
        return values
    return values.to(torch.promote_types(values.dtype, torch.float32))
