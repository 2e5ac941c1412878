"""Tokens a second, and the share of the device's matrix peak that they amount to."""

import time
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities import rank_zero_warn

from lit_adana.callbacks.peaks import peak_flops
from lit_adana.callbacks.reporting import is_log_step, report


class Throughput(Callback):
    """Logs speed/tokens_per_second and speed/mfu. Validation and the first, compiling step are left out.

    Args:
        peak_flops: One device's peak in FLOP/s. By default the data sheet's figure for a GPU, which gets
            no MFU if it is not known; for other devices, the speed of a matrix product at the start.
    """

    def __init__(self, peak_flops: float | None = None) -> None:
        self.peak_flops = peak_flops
        self._last: float | None = None
        self._seconds, self._steps = 0.0, 0
        self.tokens_per_second: float | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        dtype = torch.bfloat16 if "bf16" in trainer.precision else module.model.head.weight.dtype
        self.peak_flops = self.peak_flops or peak_flops(trainer.strategy.root_device, dtype)
        if not self.peak_flops:
            rank_zero_warn(
                "This GPU's peak at this precision is not known, so no MFU is logged. To give it, add "
                "--trainer.callbacks+=lit_adana.callbacks.Throughput --trainer.callbacks.peak_flops=FLOPS."
            )

    def on_validation_start(self, trainer: Trainer, module: Any) -> None:
        if self._last is not None and module.device.type == "cuda":  # the steps that are still queued count too
            torch.cuda.synchronize()
            self._seconds += time.perf_counter() - self._last

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self._last = self._last and time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        now = time.perf_counter()
        if self._last is not None:
            self._seconds, self._steps = self._seconds + now - self._last, self._steps + 1
            self.tokens_per_second = rate = self._steps * module.plan.batch_tokens / self._seconds
            if is_log_step(trainer):  # which has waited for the device
                flops = rate * module.plan.shape.flops_per_token(module.plan.seq_len) / trainer.world_size
                mfu = {"mfu": flops / self.peak_flops} if self.peak_flops else {}
                report(trainer, "speed", {"tokens_per_second": rate} | mfu)
                self._seconds, self._steps = 0.0, 0
        self._last = now
