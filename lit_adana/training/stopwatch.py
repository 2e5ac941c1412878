"""The time that a run spends on its training steps."""

import time
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from lit_adana.run_folder.results import device_name

_COMPILING_STEPS = 2  # SOAP makes its first real update in the second


class Stopwatch(Callback):
    """Leaves out validation, checkpoints, and the first steps of each process, which compile.

    Steps that were not timed count at the mean of those that were. So do those made on other
    hardware, since the result names only the last.
    """

    def __init__(self) -> None:
        self._seconds, self._timed_steps, self._steps_here = 0.0, 0, 0
        self._started: float | None = None
        self._hardware = ""

    def setup(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._hardware = f"{trainer.world_size} x {device_name(trainer.strategy.root_device)}"

    def hours(self, steps: float) -> float | None:
        return self._seconds / self._timed_steps * steps / 3600 if self._timed_steps else None

    def pause(self, trainer: Trainer) -> None:
        if self._started is not None:
            self._seconds += _now(trainer) - self._started
        self._started = None

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        is_last = trainer.global_step + 1 == trainer.max_steps
        if self._started is None and (self._steps_here >= _COMPILING_STEPS or (is_last and not self._timed_steps)):
            self._started = _now(trainer)
        self._steps_here += 1

    def on_train_batch_end(self, *_: Any) -> None:
        self._timed_steps += self._started is not None

    def on_validation_start(self, trainer: Trainer, *_: Any) -> None:
        self.pause(trainer)

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self._seconds, "timed_steps": self._timed_steps, "hardware": self._hardware}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("hardware", self._hardware) == self._hardware:
            self._seconds, self._timed_steps = state_dict["seconds"], state_dict["timed_steps"]


def _now(trainer: Trainer) -> float:
    """Once the device has caught up. This happens only beside a validation or a checkpoint, and once at the start."""
    if (device := trainer.strategy.root_device).type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()
