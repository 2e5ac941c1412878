"""The momentum's signal-to-noise ratio, and how much the optimizer amplifies it."""

from lightning.pytorch import Trainer
from torch.optim import Optimizer

from lit_adana.callbacks.monitor import StepMonitor
from lit_adana.callbacks.reporting import report, report_theory
from lit_adana.optim.diagnostics.measures import SNR, Totals, snr_numbers


class SNRMonitor(StepMonitor):
    """‖m‖, mfac = |m|·r/√τ̃, α_fac, which is mfac as amplified and clipped, and the share clipped, by role.

    Args:
        every_n_steps: Optimizer steps between measurements.
    """

    measure, needs = SNR, "an optimizer with ADana's momentum and second moment"

    def __init__(self, every_n_steps: int = 200) -> None:
        super().__init__(every_n_steps)

    def publish(self, trainer: Trainer, optimizer: Optimizer, totals: Totals) -> None:
        if scalars := snr_numbers(optimizer, totals):
            report(trainer, "snr", scalars)
            report_theory(trainer, {f"snr/amplification/{role}": scalars["schedule"] for role in totals})
