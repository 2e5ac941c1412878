"""The sizes of the parameters, their gradients and their updates."""

from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.optim import Optimizer

from lit_adana.callbacks.monitor import StepMonitor
from lit_adana.callbacks.reporting import report, report_theory
from lit_adana.optim.diagnostics import measures
from lit_adana.optim.diagnostics.inspection import clip_divisor, preview, rule_of
from lit_adana.optim.diagnostics.measures import NORMS, Sums, Totals, norm_part, square
from lit_adana.optim.options import Group
from lit_adana.optim.step import shards
from lit_adana.optim.step.hooks import before_each_update


class UpdateMonitor(StepMonitor):
    """The norms of the parameters, the clipped gradients and the updates, and ‖Δθ‖/‖θ‖, by role.

    This package's optimizers can tell their update a slice at a time. For any other, a copy of the
    parameters is kept during the measured step.

    Args:
        every_n_steps: Optimizer steps between measurements.
    """

    measure, needs = NORMS, "parameters to train"

    def __init__(self, every_n_steps: int = 200) -> None:
        super().__init__(every_n_steps)
        self._copies: list[tuple[Group, Tensor, Tensor]] = []
        self._sums: Sums | None = None
        self._hook: Any = None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        super().on_train_start(trainer, module)

        def measure(optimizer: Optimizer) -> None:
            if self.is_due(trainer, trainer.global_step + 1):
                self._copies.clear()
                self._sums = Sums(optimizer, NORMS._replace(parts=self._parts), module)

        if self._optimizer:  # Lightning's own hook comes before its clipping
            self._hook = before_each_update(self._optimizer, measure)

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self._hook:
            self._hook.remove()

    def _parts(self, optimizer: Optimizer, group: Group, param: Any) -> Iterator[Tensor]:
        """Before the step, where `statistics` comes after it, so that every optimizer's update can be known."""
        weights = shards.local(param.detach())
        yield norm_part("weight", square(weights))
        if param.grad is None:
            return
        yield measures.grad_part(param, clip_divisor(optimizer))
        if rule_of(optimizer, group, param) is None:
            self._copies.append((group, param, weights.clone()))
            return
        for before, after, *_ in preview(optimizer, group, param):
            is_rounded = isinstance(optimizer, torch.optim.AdamW)  # and has no float32 copy
            yield norm_part("update", square((after.to(param.dtype) if is_rounded else after) - before))

    def sums(self, module: LightningModule) -> Sums | None:
        sums, self._sums = self._sums, None
        while sums and self._copies:
            group, param, before = self._copies.pop()
            sums.add(group, param, [norm_part("update", square(before.sub_(shards.local(param.detach()))))])
        return sums

    def publish(self, trainer: Trainer, optimizer: Optimizer, totals: Totals) -> None:
        decay = measures.decay_share(optimizer)
        report(trainer, "updates", ({} if decay is None else {"decay": decay}) | measures.update_numbers(totals))
        decayed = {group.get("role") for group in optimizer.param_groups if group.get("omega")}
        if decay is not None:
            report_theory(trainer, {f"updates/relative/{role}": decay for role in totals if role in decayed})
