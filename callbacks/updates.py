"""The sizes of the parameters, their gradients and their updates."""

from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.optim import Optimizer

from lit_adana.callbacks.monitor import StepMonitor, with_roles
from lit_adana.callbacks.reporting import report, report_theory
from lit_adana.optim import shards
from lit_adana.optim.inspection import clip_divisor, preview, rule_of
from lit_adana.optim.options import Group


class UpdateMonitor(StepMonitor):
    """The norms of the parameters, the clipped gradients and the updates, and ‖Δθ‖/‖θ‖, by role.

    This package's optimizers can tell their update a slice at a time. For any other, a copy of the
    parameters is kept during the measured step.

    Args:
        every_n_steps: Optimizer steps between measurements.
    """

    needs = "gradients"

    def __init__(self, every_n_steps: int = 200) -> None:
        super().__init__(every_n_steps)
        self._copies: dict[Tensor, Tensor] = {}
        self._decay: float | None = None
        self._decayed: set[str | None] = set()  # the roles that have it

    def measure(self, optimizer: Optimizer, group: Group, param: Any) -> Iterator[Tensor]:
        before = shards.local(param.detach())
        divisor = clip_divisor(optimizer)
        grad_square = _square(shards.local(param.grad)) / (1.0 if divisor is None else divisor.float().square())
        yield torch.stack([_square(before), grad_square, torch.zeros_like(grad_square)])
        if rule_of(optimizer, group, param) is None:
            self._copies[param] = before.clone()
            return
        for before, after, _, c in preview(optimizer, group, param):
            if group.get("omega"):
                self._decay = 1 - c.decay_factor
                self._decayed.add(group.get("role"))
            yield _update_only(after.to(param.dtype) - before)

    def on_before_optimizer_step(self, trainer: Trainer, module: LightningModule, optimizer: Optimizer) -> None:
        super().on_before_optimizer_step(trainer, module, optimizer)
        if self._copies:
            self._roles = {param: role for role, _, param in with_roles(module, optimizer)}

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        while self._copies:
            param, before = self._copies.popitem()
            self.add(self._roles[param], _update_only(before.sub_(shards.local(param.detach()))))
        super().on_train_batch_end(trainer, module)

    def publish(self, trainer: Trainer, sums: dict[str, Tensor]) -> None:
        scalars = {} if self._decay is None else {"decay": self._decay}
        for role, squares in sums.items():
            size, grad, update = squares.sqrt().tolist()
            scalars |= {
                f"weight_norm/{role}": size,
                f"grad_norm/{role}": grad,
                f"update_norm/{role}": update,
            }
            if size:
                scalars[f"relative/{role}"] = update / size
        report(trainer, "updates", scalars)
        if self._decay is not None:
            report_theory(trainer, {f"updates/relative/{role}": self._decay for role in sums if role in self._decayed})


def _square(tensor: Tensor) -> Tensor:
    # On a CPU, pieces keep the copy small and the sum accurate.
    parts = tensor.reshape(-1).split(1 << 20) if tensor.is_cpu else [tensor]
    return torch.stack([part.float().square().sum() for part in parts]).sum()


def _update_only(change: Tensor) -> Tensor:
    return torch.nn.functional.pad(_square(change)[None], (2, 0))
