"""Tokens a second, and the share of the device's matrix peak that they amount to."""

import time
from typing import Any

import torch
from lightning.fabric.utilities.throughput import get_available_flops
from lightning.pytorch import Callback, Trainer

from lit_adana.callbacks.reporting import is_log_step, report


class Throughput(Callback):
    """Logs speed/tokens_per_second and speed/mfu. Validation and the first, compiling step are left out.

    Args:
        peak_flops: One device's peak in FLOP/s. By default the vendor's figure for a known GPU, and
            otherwise the speed of a matrix product, measured at the start.
    """

    def __init__(self, peak_flops: float | None = None) -> None:
        self.peak_flops = peak_flops
        self._last: float | None = None
        self._seconds, self._steps = 0.0, 0
        self.tokens_per_second: float | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        dtype = torch.bfloat16 if "bf16" in trainer.precision else module.model.head.weight.dtype
        device = trainer.strategy.root_device
        if not self.peak_flops and device.type == "cuda":
            self.peak_flops = get_available_flops(device, dtype)
        self.peak_flops = self.peak_flops or _measured_peak(device, dtype)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self._last = self._last and time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        now = time.perf_counter()
        if self._last is not None:
            self._seconds, self._steps = self._seconds + now - self._last, self._steps + 1
            self.tokens_per_second = rate = self._steps * module.plan.batch_tokens / self._seconds
            if is_log_step(trainer) and self.peak_flops:
                flops = rate * module.plan.shape.flops_per_token(module.plan.seq_len)
                report(
                    trainer,
                    "speed",
                    {"tokens_per_second": rate, "mfu": flops / trainer.world_size / self.peak_flops},
                )
                self._seconds, self._steps = 0.0, 0
        self._last = now


def _measured_peak(device: torch.device, dtype: torch.dtype) -> float:
    """The best rate of square products, which grow until one takes 10 ms."""
    best, size = 0.0, 256
    while True:
        matrix = torch.full((size, size), 0.5, dtype=dtype, device=device)
        seconds = float("inf")
        for _ in range(3):
            start = time.perf_counter()
            (matrix @ matrix)[0, 0].item()
            seconds = min(seconds, time.perf_counter() - start)
        best, size = max(best, 2 * size**3 / seconds), 2 * size
        if seconds > 0.01 or size > 8192:
            return best
