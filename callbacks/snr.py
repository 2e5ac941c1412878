"""The momentum's signal-to-noise ratio, and how much of its amplification MK4's clip takes away."""

from collections.abc import Iterator

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.optim import Optimizer

from lit_adana.callbacks.monitor import StepMonitor
from lit_adana.callbacks.reporting import report, report_theory
from lit_adana.optim.inspection import preview
from lit_adana.optim.options import Group
from lit_adana.optim.rules import Rule


class SNRMonitor(StepMonitor):
    """‖m‖, mfac = |m|·r/√τ̃, α_fac = min(t_eff^(1−κ)·mfac, c) and the share clipped, by role.

    For an optimizer without a clip, this shows what one at c = 2 would do.

    Args:
        every_n_steps: Optimizer steps between measurements.
    """

    needs = "an optimizer with ADana's momentum and second moment"

    def __init__(self, every_n_steps: int = 200) -> None:
        super().__init__(every_n_steps)

    def watches(self, rule: Rule | None) -> bool:
        return rule is not None and rule.momentum == "damped" and rule.variance is not None

    def measure(self, optimizer: Optimizer, group: Group, param: Tensor) -> Iterator[Tensor]:
        for _, _, direction, c in preview(optimizer, group, param):
            self._schedule = c.time**c.exponent
            if (m := direction.state.get("m")) is None:  # SOAP's first gradient only sets its basis
                continue
            mfac = m.abs() * direction.r / direction.frequency**0.5
            unclipped = direction.effective_time**c.exponent * mfac
            sums = [m.square(), mfac, unclipped.clamp(max=c.clipsnr), (unclipped > c.clipsnr).to(m.dtype)]
            yield torch.stack([m.new_full((), m.numel()), *(values.sum() for values in sums)])

    def publish(self, trainer: Trainer, sums: dict[str, Tensor]) -> None:
        scalars = {"schedule": self._schedule}
        for role, totals in sums.items():
            count, m_squared, mfac, alpha_fac, clipped = totals.tolist()
            count = max(count, 1)
            scalars[f"m_norm/{role}"] = m_squared**0.5
            scalars[f"mfac/{role}"] = mfac / count
            scalars[f"alpha_fac/{role}"] = alpha_fac / count
            scalars[f"clipped/{role}"] = clipped / count
            if mfac:
                scalars[f"amplification/{role}"] = alpha_fac / mfac
        report(trainer, "snr", scalars)
        report_theory(trainer, {f"snr/amplification/{role}": self._schedule for role in sums})
