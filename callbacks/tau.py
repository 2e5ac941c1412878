"""The distribution of τ̃, the Star variants' estimate of how often each parameter gets a gradient."""

import numpy as np
from lightning.pytorch import Trainer
from torch.optim import Optimizer

from lit_adana.callbacks.monitor import StepMonitor
from lit_adana.callbacks.plots import image
from lit_adana.callbacks.reporting import report, report_theory, tensorboard
from lit_adana.optim.diagnostics.measures import TAU, TAU_BINS, TAU_DECADES, Totals, tau_numbers

_EDGES = np.linspace(-TAU_DECADES, 0, TAU_BINS + 1)


class TauMonitor(StepMonitor):
    """Histograms, quantiles and the cumulative distribution of τ̃ by role.

    Args:
        every_n_steps: Optimizer steps between measurements.
    """

    measure, needs = TAU, "dana-star or dana-star-mk4"

    def __init__(self, every_n_steps: int = 500) -> None:
        super().__init__(every_n_steps)

    def publish(self, trainer: Trainer, optimizer: Optimizer, totals: Totals) -> None:
        if not (scalars := tau_numbers(optimizer, totals)):
            return
        counts, floor = {role: np.array(total) for role, total in totals.items() if any(total)}, scalars["floor"]
        below = {role: np.append(0, count.cumsum() / count.sum()) for role, count in counts.items()}
        arrays = {"edges": 10**_EDGES} | {f"cdf/{role}": cdf.round(7) for role, cdf in below.items()}
        report(trainer, "tau", scalars, arrays)
        report_theory(trainer, {f"tau/median/{role}": floor for role in counts})
        if not counts or not (writer := tensorboard(trainer)):
            return
        centres = (_EDGES[:-1] + _EDGES[1:]) / 2
        for role, count in counts.items():
            first, last = np.flatnonzero(count)[[0, -1]]
            writer.add_histogram_raw(
                f"tau/log10/{role}",
                *(_EDGES[first], _EDGES[last + 1], count.sum(), count @ centres, count @ centres**2),
                bucket_limits=_EDGES[first + 1 : last + 2].tolist(),
                bucket_counts=count[first : last + 1].tolist(),
                global_step=trainer.global_step,
            )
        with image(writer, "tau/cdf", trainer.global_step) as axes:
            for role, cdf in below.items():
                axes.plot(_EDGES, cdf, label=role)
            axes.set(xlim=(np.log10(floor) - 0.2, 0), xlabel="log10 of tau", ylabel="share of parameters below")
