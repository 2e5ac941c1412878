"""The LightningModule."""

import math
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor
from torch.optim import Optimizer

from lit_adana.analysis.divergence import is_hopeless
from lit_adana.callbacks.reporting import is_log_step, log, report
from lit_adana.compat import lightning_internals, torch_versions
from lit_adana.data.datamodule import TokenData
from lit_adana.networks.description import Model, Network
from lit_adana.optim import clipped_gradients
from lit_adana.optim.diagnostics.inspection import schedule_values
from lit_adana.optim.matrix.sharing import share_matrices
from lit_adana.optim.step.hooks import is_schedule_free
from lit_adana.planning.memory import Workload
from lit_adana.planning.recipe import Plan, Recipe
from lit_adana.run_folder import pretrained
from lit_adana.run_folder.origins import plan_run, saved_record
from lit_adana.training import rank_state
from lit_adana.training.allocator import keep_freed_memory
from lit_adana.training.ranks import over_ranks
from lit_adana.training.readings import Readings
from lit_adana.training.schedule_free import averaged_parameters
from lit_adana.training.sizing import choose_workload
from lit_adana.training.strategies import FSDP2Strategy
from lit_adana.training.validation import ValidationLoss, perplexity


class DivergedError(RuntimeError):
    """The numbers are no longer finite, or the run has ended far worse than guessing. Raised on all ranks at once."""


class LanguageModel(LightningModule):
    """A language model, trained by a `Recipe` on `TokenData`.

    One Lightning batch is one optimizer step, and the micro-batches are looped over here. So every
    interval counts optimizer steps, and no hook can run in the middle of an accumulation.
    """

    model: Model
    network: Network
    plan: Plan
    workload: Workload

    def __init__(self, **recipe: Any) -> None:
        super().__init__()
        self.recipe = Recipe(**recipe)
        self.automatic_optimization = False
        self.val_loss: float | None = None  # of the current parameters, if they have been validated
        self.val_bits_per_byte: float | None = None
        self.recent_loss = math.nan  # the last training loss that has come back from the device
        self.earlier_workload: dict[str, Any] | None = None  # of the run that this one resumes
        self.stays_on_device = False
        self.given_plan: Plan | None = None  # by the command, before the trainer starts
        self.starts_from_a_checkpoint = False
        self._validating = ExitStack()

    @property
    def data(self) -> TokenData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def _own_plan(self, stage: str) -> Plan:
        """Under a Trainer of the user's own."""
        if stage != "fit":
            return plan_run(self.recipe.for_validation, self.data, 1, {})
        saved = saved_record(Path(self.trainer.default_root_dir))
        return plan_run(self.recipe, self.data, self.trainer.max_steps, saved)

    def setup(self, stage: str) -> None:
        self._readings = Readings(self.trainer.strategy.root_device)
        plan = self.given_plan or self._own_plan(stage)
        self.network = plan.network
        self.workload = choose_workload(self.trainer, plan, self.data, self.earlier_workload)
        if stage != "fit":
            return
        self.plan = plan
        if self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            return
        lightning_internals.set_max_steps(self.trainer, self.plan.steps)
        self.trainer.check_val_every_n_epoch = None  # count from step 0, not from the resume
        # Lightning would take a fraction of the steps that are left, which a resume changes.
        if isinstance(share := self.trainer.val_check_interval, float):
            self.trainer.val_check_interval = max(round(share * self.plan.steps), 1)

    def configure_model(self) -> None:
        if hasattr(self, "model"):
            return
        network, strategy, corpus = self.network, self.trainer.strategy, self.data.corpus
        self.model = network.build(self.recipe.build._replace(loss_chunk_tokens=self.workload.loss_chunk_tokens))
        ids = corpus.vocab_size if corpus.knows_vocabulary else network.vocab_size
        caveats = network.check(self.model, ids, strategy.root_device, self.trainer.precision)
        caveats += network.cast(self.model, torch.get_default_dtype())  # which Lightning has set from the precision
        lightning_internals.leave_the_cast_to_us(self.trainer)
        for caveat in caveats:
            rank_zero_warn(caveat)
        if isinstance(strategy, FSDP2Strategy):
            strategy.shard(self.model, network, self.workload)
        elif isinstance(strategy, DDPStrategy):
            options = {"gradient_as_bucket_view": True}  # or each gradient is held twice
            if not network.is_static:  # each rank keeps its own buffers, as under FSDP2
                options |= {"find_unused_parameters": True} | torch_versions.ddp_leaves_buffers_alone()
            given = lightning_internals.ddp_options(strategy)
            given.update(options | given)
        network.materialize(self.model, strategy.root_device)
        self.initial_buffers = rank_state.host_buffers(self.model)
        if not network.is_static:
            rank_state.seed_rank(self.trainer, self.recipe.seed, 0)
        if strategy.root_device.type == "cpu":
            keep_freed_memory()
        if self.recipe.compile:
            torch._dynamo.config.optimize_ddp = False  # compiled block by block, DDP overlaps without it
            network.compile(self.model)

    def configure_optimizers(self) -> Optimizer:
        optimizer = self.plan.optimizer(self.model)
        self._peak_lrs = [float(group["lr"]) for group in optimizer.param_groups]
        for group in optimizer.param_groups:
            if "peak_lr" in group:  # a branch may never reach it
                group["peak_lr_given"] = True
        if self.trainer.world_size > 1:
            share_matrices(optimizer)
        if is_schedule_free(optimizer):
            optimizer.train()  # type: ignore[attr-defined]
        return optimizer

    def on_fit_start(self) -> None:
        if (start := self.plan.origin.get("start")) and not self.starts_from_a_checkpoint:
            pretrained.load_into(self.model, start, self.recipe.trust_remote_code, self.trainer.precision)

    def cpu(self) -> Self:
        """Lightning calls this at the end of a run. The command line is about to exit, and needs no copy."""
        return self if self.stays_on_device else super().cpu()

    def reshard(self) -> None:
        """Under FSDP2, a forward pass without a backward one may leave the gathered parameters in the model."""
        for unit in self.model.modules():
            getattr(unit, "reshard", lambda: None)()

    def forward(self, tokens: Tensor) -> Tensor:
        return self.model(tokens)

    def on_train_start(self) -> None:
        self._set_learning_rates()

    def on_train_batch_end(self, *_: Any) -> None:
        if self.global_step < self.plan.steps:
            self._set_learning_rates()

    def _set_learning_rates(self) -> None:
        """For the coming step, before its `on_train_batch_start`, in which LearningRateMonitor reads them."""
        for group, peak in zip(self.trainer.optimizers[0].param_groups, self._peak_lrs, strict=True):
            group["lr"] = peak * self.plan.lr_factor(self.global_step)

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        loss = self._accumulate_gradients(batch)
        t, optimizer = self.global_step, self.trainer.optimizers[0]
        for param in () if self.network.is_static else self.model.parameters():
            if param.grad is None and param.requires_grad:  # an idle expert's state advances, on any number of ranks
                param.grad = torch.zeros_like(param)
        with self._no_autocast(), clipped_gradients(optimizer, self.recipe.grad_clip or math.inf) as norm:
            self.optimizers().step()  # type: ignore[union-attr]
        # DDP's buckets are the gradients' only storage, unless new gradients pile up beside them.
        accumulates = len(batch) > self.workload.micro_batch_size
        accumulates_in_buckets = accumulates and isinstance(self.trainer.strategy, DDPStrategy)
        optimizer.zero_grad(set_to_none=not accumulates_in_buckets)
        if self.workload.keep_gathered:  # a callback's forward pass may have left copies that are now stale
            self.reshard()
        self.val_loss = self.val_bits_per_byte = None

        measured = over_ranks(self.trainer, torch.stack([loss, norm.to(loss)]), "SUM") / self.trainer.world_size
        self._readings.send(t + 1, measured)
        self.check_finite(wait=is_log_step(self.trainer))
        log(self, {"train/loss": self.recent_loss})  # at every step, for a callback that monitors it
        if is_log_step(self.trainer):
            loss_so_far = {"loss": self.recent_loss, "perplexity": perplexity(self.recent_loss)}
            report(self.trainer, "train", loss_so_far | {"grad_norm": self._grad_norm})
            report(self.trainer, "schedule", schedule_values(optimizer))
            self._align_logged_step()
        if self.global_step == self.plan.steps:
            self.trainer.should_stop = True  # makes Lightning validate, whatever the interval
        return measured[0]

    def check_finite(self, *, wait: bool) -> None:
        """Read the steps that have come back from the device or, with `wait`, all steps so far."""
        for step, (loss, grad_norm) in self._readings.arrived(wait_for_all=wait):
            if not math.isfinite(loss + grad_norm):
                raise DivergedError(f"at step {step} the loss is {loss:.4g} and the gradient norm {grad_norm:.4g}")
            self.recent_loss, self._grad_norm = loss, grad_norm

    def _accumulate_gradients(self, batch: Tensor) -> Tensor:
        """This rank's mean loss. The ranks' gradients are averaged in the last backward pass."""
        strategy: Any = self.trainer.strategy
        defer_sync = getattr(strategy, "block_backward_sync", nullcontext)
        micro_batches, losses = batch.split(self.workload.micro_batch_size), []
        for index, ids in enumerate(micro_batches, 1):
            with nullcontext() if index == len(micro_batches) else defer_sync():
                loss = self.model(ids[:, :-1], ids[:, 1:], divisor=batch[:, 1:].numel())
                with self._no_autocast():
                    self.manual_backward(loss.objective)
            losses.append(loss.cross_entropy)
        return torch.stack(losses).sum()

    def on_validation_epoch_start(self) -> None:
        self.check_finite(wait=True)
        self.reshard()
        for optimizer in self.trainer.optimizers:
            self._validating.enter_context(averaged_parameters(optimizer, self.model))
        is_shared = self.trainer.world_size > 1
        self._validation_loss = ValidationLoss(self.data.corpus.token_bytes, self.device, over_ranks=is_shared)

    def validation_step(self, batch: Tensor, batch_idx: int) -> None:
        inputs, targets = batch[:, :-1].clamp(min=0), batch[:, 1:]
        self._validation_loss.update(self.model(inputs, targets, divisor=1).cross_entropy, targets)

    def on_validation_epoch_end(self) -> None:
        self.reshard()
        self._validating.close()
        scalars = self._validation_loss.compute()
        if self.trainer.sanity_checking:
            return
        loss, is_final = scalars["loss"], self.global_step == self.trainer.max_steps
        if not math.isfinite(loss):
            raise DivergedError(f"at step {self.global_step} the validation loss is {loss}")
        if is_final and self.trainer.state.fn == "fit" and is_hopeless(loss, self.network.vocab_size):
            guessing = math.log(self.network.vocab_size)
            raise DivergedError(f"the run ends at a validation loss of {loss:.4g}, where guessing gives {guessing:.3g}")
        self.val_loss, self.val_bits_per_byte = loss, scalars.get("bits_per_byte")
        report(self.trainer, "val", scalars)
        self._align_logged_step()

    def _align_logged_step(self) -> None:
        """Put what callbacks `self.log` on our x-axis, completed steps. Lightning's is one behind."""
        step = torch.tensor(float(self.global_step), device="cpu" if self.training else self.device)
        self.log("step", step, reduce_fx="max", sync_dist=not self.training)

    def _no_autocast(self) -> torch.autocast:
        return torch.autocast(self.device.type, enabled=False)
