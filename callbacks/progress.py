"""One progress bar for the whole run, in optimizer steps."""

import sys
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from lit_adana.callbacks.throughput import Throughput


class StepProgressBar(ProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar = tqdm(disable=True)
        self._validation = ""

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._speed = next((c for c in trainer.callbacks if isinstance(c, Throughput)), None)  # type: ignore[attr-defined]
        self._bar = tqdm(
            total=trainer.max_steps,
            initial=trainer.global_step,
            disable=not self._enabled,
            mininterval=0.2 if sys.stderr.isatty() else 20,  # a log file gets few lines
            maxinterval=float("inf"),
            miniters=1,
            dynamic_ncols=True,
            bar_format="step {n_fmt}/{total_fmt} |{bar}| {remaining} left{postfix}",
        )

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        rate = self._speed and self._speed.tokens_per_second
        speed = f", {rate:,.0f} tokens/s" if rate else ""
        self._bar.set_postfix_str(f"loss {module.recent_loss:.3f}{self._validation}{speed}", refresh=False)
        self._bar.update()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if module.val_loss is not None and trainer.global_step < trainer.max_steps:
            self._validation = f", val {module.val_loss:.3f}"

    def on_train_end(self, *_: Any) -> None:
        self._bar.close()

    def on_exception(self, *_: Any) -> None:
        self._bar.close()
