"""What `fit` and the diagnostics add to a bare loop."""

import contextlib
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer

from benchmarks.timing import BFLOAT16, Row, in_a_new_process, now, seconds, spread
from benchmarks.training_step import ROWS, bare_step
from lit_adana.callbacks.monitor import Monitor
from lit_adana.training import run
from lit_adana.training.configuration import Configuration

_WARMUP = 3


def _fit(flags: list[str], prepare: Any) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        setup = Configuration("fit", [*flags, "--run_dir", folder, "--trainer.devices=1"])
        trainer, module = setup.build(setup.run_dir)
        prepare(trainer)
        run.fit(trainer, module, setup.data, policy=setup.policy, config_text="")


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


def against_a_bare_loop() -> Iterator[Row]:
    enoki = ["--config=enoki", "--data.path=python-stdlib", "--model.vocab_size=50304", "--model.lr=1e-3"]
    enoki += [f"--data.batch_size={ROWS}", f"--data.micro_batch_size={ROWS}", "--data.val_tokens=2048"]
    enoki += ["--model.optimizer_args.omega=0.01", "--trainer.log_every_n_steps=1"]
    enoki += [] if BFLOAT16 else ["--trainer.precision=32-true"]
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
            hooks = ("on_train_start", "on_train_batch_start", "on_train_batch_end", "on_validation_end")
            if hasattr(monitor, "_parts"):  # the update is measured inside the optimizer's step
                monitor._parts = _in_full(monitor._parts, spent)
            for name in hooks:
                setattr(monitor, name, timed(getattr(monitor, name)))

    flags = ["--config=quickstart", "--config=diagnostics", "--model.optimizer=dana-star-mk4"]
    total = seconds(lambda: _fit(flags, time_the_monitors))
    return sum(spent) / (total - sum(spent))


def diagnostics() -> Iterator[Row]:
    yield "Time that all diagnostics add to the quickstart run", f"{in_a_new_process(_diagnostics_share):.1%}"
