"""Saving and resuming a run, always between optimizer steps.

Lightning's own checkpoints are not used: they can fall inside an accumulation, are not atomic when
sharded, and are tied to one strategy.
"""

import signal
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from lit_adana.callbacks.reporting import flush
from lit_adana.errors import InputError, check_count, check_range
from lit_adana.optim import shards
from lit_adana.training import checkpoints
from lit_adana.training.checkpoints import Checkpoint
from lit_adana.training.module import DivergedError
from lit_adana.training.results import write_result
from lit_adana.training.signals import StopRequest, requeue_slurm_job
from lit_adana.training.stopwatch import Stopwatch


@dataclass(frozen=True)
class CheckpointPolicy:
    """When checkpoints are taken. There is always one at the end, and one after a stop signal.

    Args:
        every_n_steps: Optimizer steps between checkpoints, or null.
        every_minutes: Minutes between checkpoints, or null.
        keep: How many of the newest to keep.
    """

    every_n_steps: int | None = 1000
    every_minutes: float | None = 30.0
    keep: int = 3

    def __post_init__(self) -> None:
        check_count("checkpoint.keep", self.keep)
        if self.every_n_steps is not None:
            check_count("checkpoint.every_n_steps", self.every_n_steps)
        if self.every_minutes is not None:
            check_range("checkpoint.every_minutes", self.every_minutes, "(0, inf]")


class StoppedError(RuntimeError):
    """A signal ended the run after a checkpoint. Raised on all ranks at once."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.signal = number


def set_completed_steps(trainer: Trainer, step: int) -> None:
    loop = trainer.fit_loop.epoch_loop
    loop.manual_optimization.optim_step_progress.total.ready = step
    loop.manual_optimization.optim_step_progress.total.completed = step
    total: Any = loop.batch_progress.total
    total.ready = total.started = total.processed = total.completed = step
    loop._batches_that_stepped = step


class RunKeeper(Callback):
    """Resumes from the checkpoint `start` of rank 0, takes new ones, and writes the result."""

    def __init__(
        self,
        run_dir: Path,
        policy: CheckpointPolicy,
        settings: dict[str, Any],
        stop: StopRequest,
        start: Path | None,
    ) -> None:
        self.run_dir, self.policy, self.settings, self.stop, self.start = (
            run_dir,
            policy,
            settings,
            stop,
            start,
        )
        self.stopwatch = Stopwatch()
        self._saved_step, self._saved_at = 0, time.monotonic()

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        path = trainer.strategy.broadcast(self.start)
        if path is None:
            return
        checkpoint = Checkpoint(path, verify=False)
        checkpoint.load_weights(module.model)
        checkpoint.load_optimizer(trainer.optimizers[0], module.model)
        saved = checkpoint.content
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if callback.state_key in saved["callbacks"]:
                callback.load_state_dict(saved["callbacks"][callback.state_key])
        torch.set_rng_state(saved["rng_state"].clone())
        module.val_loss = saved["val_loss"]
        self._saved_step = saved["global_step"]
        set_completed_steps(trainer, self._saved_step)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.stop.listen()  # Lightning has just put its own handlers in

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        # Here the previous step is complete, and so is its validation.
        minutes, every = self.policy.every_minutes, self.policy.every_n_steps
        overdue = minutes is not None and time.monotonic() - self._saved_at >= 60 * minutes
        stop_signal, time_is_up = _largest_over_ranks(trainer, [self.stop.signal, overdue])
        if stop_signal or time_is_up or (every and trainer.global_step % every == 0):
            self._save(trainer, module)
        if stop_signal:
            self._conclude(trainer, "interrupted")
            if stop_signal != signal.SIGINT:
                _on_rank_zero(trainer, requeue_slurm_job)
            raise StoppedError(stop_signal)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._save(trainer, module)

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        self._conclude(trainer, "finished" if trainer.global_step == module.plan.steps else "interrupted")

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        if isinstance(exception, DivergedError):
            self._conclude(trainer, "diverged")

    def _conclude(self, trainer: Trainer, status: str) -> None:
        # The other ranks wait, since a launcher kills the rest as soon as one exits.
        flush(trainer)
        self.stopwatch.pause(trainer)
        hours = self.stopwatch.hours(trainer.global_step)
        _on_rank_zero(trainer, lambda: write_result(self.run_dir, trainer, status, self.settings, hours))

    def _save(self, trainer: Trainer, module: Any) -> None:
        step, model = trainer.global_step, module.model
        if step == self._saved_step:
            return
        self.stopwatch.pause(trainer)
        finite = torch.stack([shards.local(param.detach()).isfinite().all() for param in model.parameters()]).all()
        if _largest_over_ranks(trainer, [not finite])[0]:
            raise DivergedError(f"after step {step} the weights are not finite")
        flush(trainer)  # a kill must not lose points that the resumed run will not write again
        states = {callback.state_key: callback.state_dict() for callback in trainer.callbacks}  # type: ignore[attr-defined]
        content = {
            "global_step": step,
            "settings": self.settings,
            "architecture": asdict(model.shape),
            "dtype": str(model.head.weight.dtype).removeprefix("torch."),
            "val_loss": module.val_loss,
            "state_dict": dict(model.state_dict()),
            "optimizer": checkpoints.named_optimizer_state(trainer.optimizers[0], model),
            "callbacks": {key: state for key, state in states.items() if state},
            "rng_state": torch.get_rng_state(),
        }
        path = checkpoints.checkpoint_path(self.run_dir, step)
        try:
            checkpoints.save(path, content, lambda task: _on_rank_zero(trainer, task))
        except OSError as error:
            raise InputError(
                f"The checkpoint {path} could not be written ({error}). Older ones are untouched. "
                "Free some space or correct the permissions, then run the same command to resume."
            ) from error
        _on_rank_zero(trainer, self._prune)
        self._saved_step, self._saved_at = step, time.monotonic()

    def _prune(self) -> None:
        for path in checkpoints.list_checkpoints(self.run_dir)[: -self.policy.keep]:
            checkpoints.remove(path)


def _largest_over_ranks(trainer: Trainer, values: list[int]) -> list[int]:
    if trainer.world_size == 1:
        return values
    tensor = torch.tensor(values, dtype=torch.int32, device=trainer.strategy.root_device)
    torch.distributed.all_reduce(tensor, torch.distributed.ReduceOp.MAX)
    return tensor.tolist()


def _on_rank_zero(trainer: Trainer, task: Callable[[], None]) -> None:
    """Run `task` on rank 0 while the others wait. If it fails, it fails on all."""
    failure = None
    if trainer.is_global_zero:
        try:
            task()
        except (
            OSError,
            RuntimeError,
            InputError,
        ) as error:  # torch.save reports a full disk as a RuntimeError
            failure = str(error)
    if failure := trainer.strategy.broadcast(failure):
        raise OSError(failure)
