"""Saving and resuming a run, always between optimizer steps.

Lightning's own checkpoints are not used: they can fall inside an accumulation, are not atomic when
sharded, and are tied to one strategy.
"""

import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks.early_stopping import EarlyStoppingReason

from lit_adana.callbacks.reporting import flush
from lit_adana.compat.lightning_internals import set_completed_steps, stop_broadcasting_sigterm
from lit_adana.errors import InputError, check_count, check_range
from lit_adana.optim.step.hooks import is_schedule_free
from lit_adana.run_folder.checkpoints import Checkpoint
from lit_adana.run_folder.results import STOPPED_EARLY, device_name, write_result
from lit_adana.signals import StopRequest, requeue_slurm_job
from lit_adana.training import branching, rank_state
from lit_adana.training.module import DivergedError
from lit_adana.training.ranks import largest_over_ranks, on_rank_zero, over_ranks, to_device
from lit_adana.training.readings import Readings
from lit_adana.training.saving import Saver
from lit_adana.training.stopwatch import Stopwatch


@dataclass(frozen=True)
class CheckpointPolicy:
    """When checkpoints are taken. There is always one at the end, and one after a stop signal.

    Args:
        every_n_steps: Optimizer steps between checkpoints, or null.
        every_minutes: Minutes between checkpoints, or null.
        keep: How many of the newest to keep.
        requeue_on_sigterm: Requeue the SLURM job after any SIGTERM, and not only one by which SLURM ends it.
    """

    every_n_steps: int | None = 1000
    every_minutes: float | None = 30.0
    keep: int = 3
    requeue_on_sigterm: bool = False

    def __post_init__(self) -> None:
        check_count("checkpoint.keep", self.keep)
        check_count("checkpoint.every_n_steps", self.every_n_steps, optional=True)
        check_range("checkpoint.every_minutes", self.every_minutes, "(0, inf]", optional=True)


class StoppedError(RuntimeError):
    """A signal ended the run after a checkpoint. Raised on all ranks at once."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.signal = number


class FolderState(NamedTuple):
    """What rank 0 has planned, and found in the run folder."""

    plan: Any = None
    settings: Any = None
    code: str | None = None  # the fingerprint of the user's code
    checkpoint: Path | None = None
    is_branching: bool = False  # the checkpoint is the parent's
    refusal: str | None = None
    is_over: bool = False
    network_code: str | None = None  # the fingerprint of the network's alone


class AlreadyOverError(RuntimeError):
    """The run has finished or diverged before. Raised on all ranks at once."""


class RunKeeper(Callback):
    """Starts as rank 0 says, takes checkpoints, stops on a signal, and writes the result."""

    def __init__(self, run_dir: Path, policy: CheckpointPolicy, stop: StopRequest, start: FolderState) -> None:
        self.run_dir, self.policy, self.stop, self.start = run_dir, policy, stop, start
        self.stopwatch, self._saver = Stopwatch(), Saver(run_dir, policy.keep)
        self._saved_step, self._saved_at = 0, time.monotonic()

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        start = trainer.strategy.broadcast(self.start)  # the first moment at which the ranks can talk
        if largest_over_ranks(trainer, bool(self.start.refusal)):
            refusal = self.start.refusal or start.refusal
            raise InputError(refusal or "Another rank has refused the run; see its message.")
        if start.is_over:
            raise AlreadyOverError
        self.start, module.given_plan = start, start.plan
        module.data.follow(start.plan)
        if largest_over_ranks(trainer, module.data.corpus.fingerprint != start.plan.corpus):
            raise InputError(f"{module.data.path} is not the same corpus on every node. Copy it again.")
        self._checkpoint = start.checkpoint and Checkpoint(start.checkpoint, verify=False)
        module.starts_from_a_checkpoint = bool(self._checkpoint)
        module.earlier_workload = self._checkpoint and self._checkpoint.content["workload"]
        self._requests = Readings(trainer.strategy.root_device)
        stop_broadcasting_sigterm(trainer)  # signals travel with `_requests`

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        self._saver.connect(module.model, trainer.optimizers[0])
        checkpoint, self._checkpoint = self._checkpoint, None
        if not checkpoint:
            return
        saved, optimizer = checkpoint.content, trainer.optimizers[0]
        checkpoint.load_weights(module.model, precision=trainer.precision)
        if self.start.is_branching:
            branching.load_parents_optimizer(checkpoint, optimizer, module.model, module.plan, self.start.settings)
        else:
            checkpoint.load_optimizer(optimizer, module.model)
        if "training_state_dict" in saved and optimizer.state and is_schedule_free(optimizer):
            optimizer.train()  # type: ignore[attr-defined]
            checkpoint.load_weights(module.model, "training_state_dict", trainer.precision)
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            # A branch's steps may cost more or less than its parent's.
            starts_anew = self.start.is_branching and callback is self.stopwatch
            if callback.state_key in saved["callbacks"] and not starts_anew:
                callback.load_state_dict(saved["callbacks"][callback.state_key])
        rank_state.restore(trainer, module.model, saved)
        module.val_loss, module.val_bits_per_byte = saved["val_loss"], saved["val_bits_per_byte"]
        self._saved_step = saved["global_step"]
        set_completed_steps(trainer, self._saved_step)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.stop.listen()  # Lightning has just put its own handlers in
        if self.start.is_branching:  # from here on it needs its parent no more
            self._saved_step = -1
            self._save(trainer, module, in_background=False)

    def on_train_batch_start(self, trainer: Trainer, module: Any, *_: Any) -> None:
        # Here the previous step is complete, and so is its validation.
        stop_signal, time_is_up, save_has_failed = self._agreed_requests(trainer)
        every = self.policy.every_n_steps
        if save_has_failed:
            self._saver.finish(trainer)
        if stop_signal or time_is_up or (every and trainer.global_step % every == 0):
            self._save(trainer, module, in_background=not stop_signal)
        if stop_signal:
            self._conclude(trainer, "interrupted")
            if stop_signal != signal.SIGINT:
                is_asked = stop_signal != signal.SIGTERM or self.policy.requeue_on_sigterm
                on_rank_zero(trainer, lambda: requeue_slurm_job(is_asked=is_asked))
            raise StoppedError(stop_signal)

    def _agreed_requests(self, trainer: Trainer) -> list[int]:
        """What any rank has asked for. Several GPUs learn it a few steps late, but all at the same step."""
        minutes = self.policy.every_minutes
        overdue = minutes is not None and time.monotonic() - self._saved_at >= 60 * minutes
        own = [self.stop.signal, overdue, self._saver.has_failed]
        if trainer.world_size == 1:
            return own
        self._requests.send(trainer.global_step, over_ranks(trainer, to_device(trainer, own), "MAX"))
        sent_at, (stop_signal, was_overdue, has_failed) = next(self._requests.arrived(), (0, [0, 0, 0]))
        # A request from before the last checkpoint has been met by it.
        return [stop_signal, was_overdue and sent_at > self._saved_step, has_failed]

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._save(trainer, module, in_background=False)
        self._skip_the_copy_to_the_host(trainer, module)

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        stoppers = trainer.early_stopping_callbacks
        if trainer.global_step == module.plan.steps:
            self._conclude(trainer, "finished")
        elif any(stopper.stopping_reason != EarlyStoppingReason.NOT_STOPPED for stopper in stoppers):
            self._conclude(trainer, STOPPED_EARLY)
        else:
            self._conclude(trainer, "interrupted")

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self._skip_the_copy_to_the_host(trainer, module)
        if isinstance(exception, DivergedError):
            self._conclude(trainer, "diverged")
        self._saver.abandon()

    def _skip_the_copy_to_the_host(self, trainer: Trainer, module: Any) -> None:
        """Lightning's teardown would move the parameters and the optimizer's state there."""
        trainer.strategy.optimizers, module.stays_on_device = [], True

    def _save(self, trainer: Trainer, module: Any, *, in_background: bool) -> None:
        if trainer.global_step == self._saved_step:
            return
        self.stopwatch.pause(trainer)
        module.check_finite(wait=True)
        flush(trainer)  # a kill must not lose points that the resumed run will not write again
        self._saver.save(trainer, module, self._record(), in_background=in_background)
        self._saved_step, self._saved_at = trainer.global_step, time.monotonic()

    def _conclude(self, trainer: Trainer, status: str) -> None:
        # The other ranks wait, since a launcher kills the rest as soon as one exits.
        self.stopwatch.pause(trainer)
        self._saver.finish(trainer)
        flush(trainer)
        on_rank_zero(trainer, lambda: write_result(self.run_dir, self._result(trainer, status)))

    def _record(self) -> dict[str, Any]:
        """What is saved of the plan."""
        plan = self.start.plan
        record = {"settings": self.start.settings, "code": self.start.code, "origin": plan.origin}
        return record | {"earlier_defaults": plan.recipe.earlier_defaults, "network_code": self.start.network_code}

    def _result(self, trainer: Trainer, status: str) -> dict[str, Any]:
        module: Any = trainer.lightning_module
        step, branch = trainer.global_step, module.plan.origin.get("branch")
        summary = module.plan.summary(step)
        return {
            "status": status,
            "val_loss": None if status == "diverged" else module.val_loss,
            "val_bits_per_byte": None if status == "diverged" else module.val_bits_per_byte,
            **summary,
            **({"parent": branch["parent"], "branched_at": branch["step"]} if branch else {}),
            "hours": self.stopwatch.hours(summary["tokens"] / module.plan.batch_tokens),
            "data": {"path": module.data.path, "fingerprint": module.plan.corpus, "passes": module.data.passes(step)},
            **self._record(),
            "hardware": {
                "device": device_name(trainer.strategy.root_device),
                "world_size": trainer.world_size,
                "nodes": trainer.num_nodes,
                "strategy": type(trainer.strategy).__name__,
                **module.workload._asdict(),
            },
        }
