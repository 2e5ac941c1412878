"""The speed of `fit`, and what it and the diagnostics add to a bare loop."""

import contextlib
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer

from benchmarks.timing import BFLOAT16, DEVICE, DTYPE, HEADS, Row, in_a_new_process, now, seconds, spread
from benchmarks.training_step import ROWS, bare_step, matmul_peak, peak_bytes
from lit_adana.callbacks.monitor import Monitor
from lit_adana.callbacks.peaks import rated_peak
from lit_adana.cli.flags import parse_flags
from lit_adana.training import run
from lit_adana.training.config import RunConfig

_WARMUP = 3
_ENOKI = ["--config=enoki", "--data.path=python-stdlib", "--model.vocab_size=50304", "--model.lr=1e-3"]
_ENOKI += [f"--data.batch_size={ROWS}", "--data.val_tokens=2048", "--model.optimizer_args.omega=0.01"]
_ENOKI += ["--trainer.enable_progress_bar=false", *([] if BFLOAT16 else ["--trainer.precision=32-true"])]


def _fit(flags: list[str], prepare: Any) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        config = RunConfig.of(parse_flags("fit", [*flags, "--run_dir", folder, "--trainer.devices=1"]))
        if status := run.fit(config, prepare):
            raise RuntimeError(f"fit ended with status {status}")


class _Alternate(Callback):
    """Takes a bare step after each of the trainer's, and counts all the time in between as the trainer's."""

    def __init__(self) -> None:
        self.fit: list[float] = []
        self.bare: list[float] = []

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, *_: Any) -> None:
        if trainer.global_step == 1:
            self._step = bare_step(module.plan.shape, batch, module.recipe.compile, "bf16" in trainer.precision)
        else:
            self.fit.append(now() - self._resumed)
        self.bare.append(seconds(self._step))
        self._resumed: float = now()


def _ratios(flags: list[str], steps: int, window: int) -> np.ndarray:
    watch = _Alternate()
    flags = [*flags, f"--trainer.max_steps={steps + _WARMUP}", "--trainer.val_check_interval=1.0"]
    _fit(flags, lambda trainer: trainer.callbacks.append(watch))
    bare, fit = (np.reshape(times[-steps:], (-1, window)).sum(axis=1) for times in (watch.bare, watch.fit))
    return bare / fit


class _Windows(Callback):
    """Times windows of `fit`'s own steps, with matrix products between them, and waits for the device only there."""

    def __init__(self, window: int) -> None:
        self.window, self.peak_bytes = window, 0
        self.tokens_per_second: list[float] = []
        self.peak_flops: list[float] = []

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        if trainer.global_step % self.window:
            return
        self.plan = module.plan
        if trainer.global_step > self.window:  # the first compiles
            self.tokens_per_second.append(self.window * module.plan.batch_tokens / (now() - self._resumed))
            self.peak_bytes = peak_bytes()
            products, flops = matmul_peak()
            self.peak_flops.append(flops / min(seconds(products) for _ in range(2 if module.on_gpu else 1)))
        if module.on_gpu:
            torch.cuda.reset_peak_memory_stats()
        self._resumed: float = now()


def _share_of_the_peak(heads: int) -> list[Row]:
    watch = _Windows(5 if DEVICE.type == "cuda" else 1)
    flags = [f"--model.heads={heads}", f"--trainer.max_steps={6 * watch.window}", "--trainer.val_check_interval=1.0"]
    _fit([*_ENOKI, *flags], lambda trainer: trainer.callbacks.append(watch))
    flops = np.array(watch.tokens_per_second) * watch.plan.network.flops_per_token
    rows = [
        (f"A step of `fit` on Enoki {heads}, {ROWS} × 2048 tokens", spread(watch.tokens_per_second, " tokens/s", 0)),
        ("Its share of a large matrix product's speed", spread(100 * flops / watch.peak_flops, "%", 0)),
    ]
    if DEVICE.type == "cuda" and (rated := rated_peak(torch.cuda.get_device_name(), DTYPE)):
        rows.append(("Its share of the data sheet's peak", spread(100 * flops / rated, "%", 0)))
    return [*rows, ("Its peak memory", f"{watch.peak_bytes / 2**30:.2f} GiB")]


def share_of_the_peak() -> Iterator[Row]:
    for heads in HEADS:
        yield from in_a_new_process(_share_of_the_peak, heads)


def against_a_bare_loop() -> Iterator[Row]:
    enoki = [*_ENOKI, f"--data.micro_batch_size={ROWS}", "--trainer.log_every_n_steps=1"]
    yield "`fit`'s speed over a bare loop, Enoki 6", spread(in_a_new_process(_ratios, enoki, 7, 1))
    # Windows of ten steps, so that each has one that logs.
    yield "The same at quickstart size", spread(in_a_new_process(_ratios, ["--config=quickstart"], 150, 10))


def _in_full(parts: Any, spent: list[float]) -> Any:
    def timed(*arguments: Any) -> list[Any]:
        found: list[Any] = []
        spent.append(seconds(lambda: found.extend(parts(*arguments))))
        return found

    return timed


def _diagnostics_share() -> float:
    spent: list[float] = []

    def timed(hook: Any) -> Any:
        return lambda *arguments: spent.append(seconds(lambda: hook(*arguments)))

    def time_the_monitors(trainer: Any) -> None:
        for monitor in (callback for callback in trainer.callbacks if isinstance(callback, Monitor)):
            hooks = ("on_train_start", "on_train_batch_start", "on_train_batch_end", "on_validation_epoch_end")
            if hasattr(monitor, "_parts"):  # the update is measured inside the optimizer's step
                monitor._parts = _in_full(monitor._parts, spent)
            for name in hooks:
                setattr(monitor, name, timed(getattr(monitor, name)))

    flags = ["--config=quickstart", "--config=diagnostics", "--model.optimizer=dana-star-mk4"]
    total = seconds(lambda: _fit(flags, time_the_monitors))
    return sum(spent) / (total - sum(spent))


def diagnostics() -> Iterator[Row]:
    yield "Time that all diagnostics add to the quickstart run", f"{_diagnostics_share():.1%}"
