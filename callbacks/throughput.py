"""Tokens a second, and the share of the device's matrix peak that they amount to."""

import time
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities import rank_zero_warn

from lit_adana.callbacks.peaks import peak_flops
from lit_adana.callbacks.reporting import is_log_step, report


class Throughput(Callback):
    """Logs speed/tokens_per_second and speed/mfu. Validation and the first, compiling step are left out.

    In a LightningModule of one's own it counts the batch's token ids, and gives no MFU.

    Args:
        peak_flops: One device's peak in FLOP/s. By default the data sheet's figure for a GPU, which gets
            no MFU if it is not known; for other devices, the speed of a matrix product at the start.
    """

    def __init__(self, peak_flops: float | None = None) -> None:
        self.peak_flops = peak_flops
        self._last: float | None = None
        self._seconds, self._tokens, self._step = 0.0, 0, 0
        self.tokens_per_second: float | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if not _plan_of(module):
            return
        dtype = torch.bfloat16 if "bf16" in trainer.precision else next(module.parameters()).dtype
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

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, *_: Any) -> None:
        now, plan = time.perf_counter(), _plan_of(module)
        if not (tokens := plan.batch_tokens if plan else _tokens_in(batch) * trainer.world_size):
            rank_zero_warn("Throughput is off: it finds no token ids of shape (batch, length) in the batch.")
        elif self._last is not None:
            self._seconds, self._tokens = self._seconds + now - self._last, self._tokens + tokens
            self.tokens_per_second = rate = self._tokens / self._seconds
            if is_log_step(trainer) and trainer.global_step > self._step:  # `fit` has waited for the device
                flops = rate * plan.network.flops_per_token / trainer.world_size if plan else None
                mfu = {"mfu": flops / self.peak_flops} if flops and self.peak_flops else {}
                report(trainer, "speed", {"tokens_per_second": rate} | mfu)
                self._seconds, self._tokens = 0.0, 0
        self._last, self._step = now, trainer.global_step


def _plan_of(module: Any) -> Any:
    """None for a module of the user's own, whose FLOPs are not known."""
    return module.plan if hasattr(getattr(module, "plan", None), "batch_tokens") else None


def _tokens_in(batch: Any) -> int:
    if isinstance(batch, Mapping):
        return _tokens_in([batch.get("input_ids"), *batch.values()])
    if isinstance(batch, list | tuple):
        return next(filter(None, map(_tokens_in, batch)), 0)
    is_ids = isinstance(batch, torch.Tensor) and batch.ndim == 2 and not batch.is_floating_point()
    return batch.numel() if is_ids else 0
