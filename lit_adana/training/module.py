"""The LightningModule."""

import math
from contextlib import nullcontext
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim import Optimizer
from torchmetrics.text import Perplexity

from lit_adana.callbacks.reporting import is_log_step, report
from lit_adana.data.datamodule import TokenData
from lit_adana.models import Transformer
from lit_adana.models.loss import IGNORED
from lit_adana.optim import clipped_gradients, create_optimizer, shards
from lit_adana.optim.inspection import schedule_values
from lit_adana.training.allocator import keep_freed_memory
from lit_adana.training.recipe import Plan, Recipe, make_plan
from lit_adana.training.strategies import FSDP2Strategy


class DivergedError(RuntimeError):
    """The loss, the gradient or the weights are no longer finite. Raised on all ranks at once."""


class _SummedPerplexity(Perplexity):
    """Fed with sums, since the logits are never held. Gives the mean loss too."""

    def update(self, cross_entropy: Tensor, tokens: Tensor) -> None:
        self.total_log_probs += cross_entropy
        self.count += tokens

    def compute(self) -> Tensor:
        return torch.stack([self.total_log_probs / self.count, super().compute()])


class LanguageModel(LightningModule):
    """A transformer, trained by a `Recipe` on `TokenData`.

    One Lightning batch is one optimizer step, and the micro-batches are looped over here. So every
    interval counts optimizer steps, and no hook can run in the middle of an accumulation.
    """

    model: Transformer
    plan: Plan

    def __init__(self, **recipe: Any) -> None:
        super().__init__()
        self.recipe = Recipe(**recipe)
        self.automatic_optimization = False
        self.val_loss: float | None = None  # of the current weights, if they have been validated

    @property
    def data(self) -> TokenData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def setup(self, stage: str) -> None:
        self._rows = self.data.rows_at_once(self.trainer.world_size)
        if stage != "fit":
            return
        self.plan = make_plan(self.recipe, self.data, self.trainer.max_steps)
        self.trainer.fit_loop.epoch_loop.max_steps = self.plan.steps
        self.trainer.check_val_every_n_epoch = None  # count from step 0, not from the resume
        # Lightning would take a fraction of the steps that are left, which a resume changes.
        if isinstance(share := self.trainer.val_check_interval, float):
            self.trainer.val_check_interval = max(round(share * self.plan.steps), 1)

    def configure_model(self) -> None:
        if hasattr(self, "model"):
            return
        recipe, strategy = self.recipe, self.trainer.strategy
        with torch.device("meta"):
            self.model = Transformer(
                recipe.shape(self.data),
                seed=recipe.seed,
                z_loss=recipe.z_loss,
                activation_checkpointing=recipe.activation_checkpointing,
            )
        if isinstance(strategy, FSDP2Strategy):
            strategy.shard(self.model)
        materialize(self.model, strategy.root_device)
        if strategy.root_device.type == "cpu":
            keep_freed_memory()
        if recipe.compile:
            torch._dynamo.config.optimize_ddp = False  # compiled block by block, DDP overlaps without it
            self.model.compile_parts()

    def configure_optimizers(self) -> Optimizer:
        plan = self.plan
        optimizer = create_optimizer(
            self.recipe.optimizer, self.model, lr=plan.lr, total_steps=plan.steps, **plan.optimizer_args
        )
        self._peak_lrs = [float(group["lr"]) for group in optimizer.param_groups]
        return optimizer

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(tokens)

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        loss = self._accumulate_gradients(batch)
        t, optimizer = self.global_step, self.trainer.optimizers[0]
        for group, peak in zip(optimizer.param_groups, self._peak_lrs, strict=True):
            group["lr"] = peak * self.plan.lr_factor(t)
        with self._no_autocast(), clipped_gradients(optimizer, self.recipe.grad_clip or math.inf) as norm:
            self.optimizers().step()  # type: ignore[union-attr]
        optimizer.zero_grad()
        self.val_loss = None

        # The step's one wait for the device, after all its work is queued.
        measured = self.trainer.strategy.reduce(torch.stack([loss, norm.to(loss)]), reduce_op="mean").cpu()
        mean_loss, grad_norm = measured.tolist()
        if not math.isfinite(mean_loss + grad_norm):
            raise DivergedError(f"at step {t + 1} the loss is {mean_loss:.4g} and the gradient norm {grad_norm:.4g}")
        if is_log_step(self.trainer):
            perplexity = measured[0].double().exp().item()
            report(self.trainer, "train", {"loss": mean_loss, "perplexity": perplexity, "grad_norm": grad_norm})
            report(self.trainer, "schedule", schedule_values(optimizer, t))
            self._align_logged_step()
        if self.global_step == self.plan.steps:
            self.trainer.should_stop = True  # makes Lightning validate, whatever the interval
        return measured[0]

    def _accumulate_gradients(self, batch: Tensor) -> Tensor:
        """This rank's mean loss. The ranks' gradients are averaged in the last backward pass."""
        strategy: Any = self.trainer.strategy
        defer_sync = getattr(strategy, "block_backward_sync", nullcontext)
        micro_batches, losses = batch.split(self._rows), []
        for index, ids in enumerate(micro_batches, 1):
            with nullcontext() if index == len(micro_batches) else defer_sync():
                loss = self.model(ids[:, :-1], ids[:, 1:], divisor=batch[:, 1:].numel())
                with self._no_autocast():
                    self.manual_backward(loss.objective)
            losses.append(loss.cross_entropy)
        return torch.stack(losses).sum()

    def on_validation_epoch_start(self) -> None:
        dtype = torch.float32 if self.device.type == "mps" else torch.float64
        self._perplexity = _SummedPerplexity().set_dtype(dtype).to(self.device)

    def validation_step(self, batch: Tensor, batch_idx: int) -> None:
        targets = batch[:, 1:]
        loss = self.model(batch[:, :-1].clamp(min=0), targets, divisor=1)
        self._perplexity.update(loss.cross_entropy, (targets != IGNORED).sum())

    def on_validation_epoch_end(self) -> None:
        loss, perplexity = self._perplexity.compute().tolist()
        if self.trainer.sanity_checking:
            return
        if not math.isfinite(loss):
            raise DivergedError(f"at step {self.global_step} the validation loss is {loss}")
        self.val_loss = loss
        report(self.trainer, "val", {"loss": loss, "perplexity": perplexity})
        self.log("val/loss", loss, logger=False, sync_dist=True)  # for callbacks that monitor it
        self._align_logged_step()

    def _align_logged_step(self) -> None:
        """Put what callbacks `self.log` on our x-axis, completed steps. Lightning's is one behind."""
        self.log("step", float(self.global_step), reduce_fx="max", sync_dist=not self.training)

    def _no_autocast(self) -> torch.autocast:
        return torch.autocast(self.device.type, enabled=False)


@torch.no_grad()
def materialize(model: Transformer, device: torch.device) -> None:
    """Give a model on the meta device its initial weights, holding one whole tensor at a time."""
    model.to_empty(device=device)
    for name, weight in model.initial_weights():
        param = model.get_parameter(name)
        param.copy_(shards.laid_out_like(weight, param))
