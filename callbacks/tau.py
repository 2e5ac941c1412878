"""The distribution of τ̃, the Star variants' estimate of how often each parameter gets a gradient."""

from collections.abc import Iterator

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.optim import Optimizer

from lit_adana.callbacks.monitor import StepMonitor
from lit_adana.callbacks.plots import image
from lit_adana.callbacks.reporting import report, report_theory, tensorboard
from lit_adana.optim.inspection import preview
from lit_adana.optim.options import Group
from lit_adana.optim.rules import Rule

# The low tail matters, so the bins are even in log10 τ̃.
_DECADES, _BINS = 7, 140
_EDGES = np.linspace(-_DECADES, 0, _BINS + 1)
_QUANTILES = {"p01": 0.01, "p10": 0.1, "median": 0.5}


class TauMonitor(StepMonitor):
    """Histograms, quantiles and the cumulative distribution of τ̃ by role.

    Args:
        every_n_steps: Optimizer steps between measurements.
    """

    needs = "dana-star or dana-star-mk4"

    def __init__(self, every_n_steps: int = 500) -> None:
        super().__init__(every_n_steps)

    def watches(self, rule: Rule | None) -> bool:
        return rule is not None and rule.star

    def measure(self, optimizer: Optimizer, group: Group, param: Tensor) -> Iterator[Tensor]:
        for _, _, direction, coefficients in preview(optimizer, group, param):
            self._floor = coefficients.tau_floor
            bins = (direction.frequency.log10() + _DECADES) * (_BINS / _DECADES)
            # bincount would wait for the device, to learn the largest bin.
            yield torch.histc(bins.nan_to_num().clamp(0, _BINS - 1), _BINS, 0, _BINS)

    def publish(self, trainer: Trainer, sums: dict[str, Tensor]) -> None:
        counts = {role: total.numpy() for role, total in sums.items() if total.any()}
        below = {role: np.append(0, count.cumsum() / count.sum()) for role, count in counts.items()}
        scalars = {
            f"{name}/{role}": max(float(10 ** _quantile(cdf, share)), self._floor)
            for role, cdf in below.items()
            for name, share in _QUANTILES.items()
        }
        arrays = {"edges": 10**_EDGES} | {f"cdf/{role}": cdf.round(7) for role, cdf in below.items()}
        report(trainer, "tau", scalars | {"floor": self._floor}, arrays)
        report_theory(trainer, {f"tau/median/{role}": self._floor for role in counts})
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
            axes.set(xlim=(np.log10(self._floor) - 0.2, 0), xlabel="log10 of tau", ylabel="share of parameters below")


def _quantile(cdf: np.ndarray, share: float) -> float:
    upper = int(cdf.searchsorted(share))
    return float(np.interp(share, cdf[upper - 1 : upper + 1], _EDGES[upper - 1 : upper + 1]))
