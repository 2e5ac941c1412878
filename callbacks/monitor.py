"""What the diagnostics share: an interval, parameters by role, and a page in TensorBoard."""

from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor
from torch.optim import Optimizer

from lit_adana.callbacks.reporting import close_theory, tensorboard
from lit_adana.errors import check_count
from lit_adana.optim import shards
from lit_adana.optim.inspection import rule_of
from lit_adana.optim.options import Group
from lit_adana.optim.roles import ROLES, parameter_roles
from lit_adana.optim.rules import Rule

_SITES = ("embedding", "mlp_in", "mlp_hidden", "final_norm")


def _charts(tag: str, parts: tuple[str, ...]) -> dict[str, list[Any]]:
    """One line for each run in a chart, so that its colour alone tells it apart."""
    return {part: ["Multiline", [f"{tag}/{part}"]] for part in parts}


# TensorBoard's "Custom scalars" page. The tags are patterns.
_LAYOUT = {
    "Loss (nats a token)": {
        name: ["Multiline", [f"{tag}/loss"]] for name, tag in (("training", "train"), ("validation", "val"))
    },
    "Amplification of the momentum (theory: without a clip)": _charts("snr/amplification", ROLES),
    "Relative size of the update (theory: the decay's share)": _charts("updates/relative", ROLES),
    "Median frequency of gradients (theory: its floor)": _charts("tau/median", ROLES),
    "Kappa that the spectrum suggests (theory: the one in use)": _charts("spectrum/kappa", _SITES),
}


class Monitor(Callback):
    """A diagnostic that is due at the first step, at the last, and every `every_n_steps`."""

    def __init__(self, every_n_steps: int) -> None:
        check_count("every_n_steps", every_n_steps)
        self.every_n_steps = every_n_steps

    def is_due(self, trainer: Trainer, step: int) -> bool:
        return step % self.every_n_steps == 0 or step in (1, trainer.max_steps)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        first = next(c for c in trainer.callbacks if isinstance(c, Monitor))  # type: ignore[attr-defined]
        if self is first and (writer := tensorboard(trainer)):
            writer.add_custom_scalars(_LAYOUT)

    def teardown(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        close_theory(trainer)

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        close_theory(trainer)


class StepMonitor(Monitor):
    """Measures just before the optimizer's step, and publishes once that step is counted."""

    needs = ""  # what the optimizer must have, for the message when it does not

    def __init__(self, every_n_steps: int) -> None:
        super().__init__(every_n_steps)
        self._applies = True
        self._sums: dict[str, Tensor] | None = None

    def watches(self, rule: Rule | None) -> bool:
        return True

    def measure(self, optimizer: Optimizer, group: Group, param: Tensor) -> Iterator[Tensor]:
        """Vectors that are added up over a role's parameters, and over the ranks."""
        raise NotImplementedError

    def publish(self, trainer: Trainer, sums: dict[str, Tensor]) -> None:
        raise NotImplementedError

    @torch.no_grad()
    def on_before_optimizer_step(self, trainer: Trainer, module: LightningModule, optimizer: Optimizer) -> None:
        if not self._applies or not self.is_due(trainer, trainer.global_step + 1):
            return
        watched = [item for item in with_roles(module, optimizer) if self.watches(rule_of(optimizer, *item[1:]))]
        if not watched:
            self._applies = False
            rank_zero_warn(f"{type(self).__name__} is off: it needs {self.needs}.")
            return
        self._like, self._sums = watched[0][2], {}
        for role, group, param in watched:
            for part in self.measure(optimizer, group, param):
                self.add(role, part)

    def add(self, role: str, part: Tensor) -> None:
        assert self._sums is not None
        wide = part.float() if part.is_mps else part.double()
        self._sums[role] = self._sums[role] + wide if role in self._sums else wide

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        sums, self._sums = self._sums, None
        if not sums:
            return
        roles = [role for role in ROLES if role in sums]
        table = torch.stack([sums[role] for role in roles])
        table = shards.sum_over_shards(table, self._like)
        if trainer.is_global_zero and (table := table.cpu().double()).isfinite().all():  # the one transfer
            self.publish(trainer, dict(zip(roles, table, strict=True)) | {"all": table.sum(dim=0)})


def with_roles(module: LightningModule, optimizer: Optimizer) -> Iterator[tuple[str, Group, Tensor]]:
    """Each parameter that has a gradient, with its role and its group."""
    roles = parameter_roles(module)
    for group in optimizer.param_groups:
        for param in group["params"]:
            if param.grad is not None:
                yield group.get("role") or roles[param], group, param
