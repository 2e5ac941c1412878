"""Taking a checkpoint: a copy in host memory at once, and its files in the background."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer

from lit_adana.errors import InputError
from lit_adana.optim.matrix.sharing import is_shared_out
from lit_adana.optim.step import shards
from lit_adana.run_folder import checkpoints, sharded_files
from lit_adana.training import rank_state
from lit_adana.training.module import DivergedError
from lit_adana.training.ranks import largest_over_ranks, on_rank_zero
from lit_adana.training.schedule_free import averaged_parameters

_CPU_COPY_LIMIT = 64 << 20  # parameters' bytes; on a CPU the copy competes with the run for its memory


class Saver:
    """Every rank calls each method. One checkpoint is written at a time, and older ones go only once it is whole."""

    def __init__(self, run_dir: Path, keep: int) -> None:
        self._run_dir, self._keep = run_dir, keep
        self._thread = ThreadPoolExecutor(1, "checkpoint")
        self._writing: tuple[Path, Future[None]] | None = None
        self._group: Any = None

    def connect(self, model: torch.nn.Module, optimizer: torch.optim.Optimizer) -> None:
        """At the start, so that a wrong network interface does not end the run at its first checkpoint."""
        if any(map(shards.is_sharded, model.parameters())) or is_shared_out(optimizer):
            self._group = sharded_files.background_group()

    @property
    def has_failed(self) -> bool:
        """On this rank. It waits for nothing."""
        return bool(self._writing and self._writing[1].done() and self._writing[1].exception())

    def save(self, trainer: Trainer, module: Any, record: dict[str, Any], *, in_background: bool) -> None:
        self.finish(trainer)
        step, model, optimizer = trainer.global_step, module.model, trainer.optimizers[0]
        module.reshard()
        params = [shards.local(param.detach()) for param in model.parameters()]
        if largest_over_ranks(trainer, not torch.stack([param.isfinite().all() for param in params]).all()):
            raise DivergedError(f"after step {step} the parameters are not finite")
        too_large = params[0].is_cpu and sum(param.nbytes for param in model.parameters()) > _CPU_COPY_LIMIT
        in_background, path = in_background and not too_large, checkpoints.checkpoint_path(self._run_dir, step)

        with averaged_parameters(optimizer, model) as training_parameters:
            extra = {"training_state_dict": training_parameters} if training_parameters else {}
            copy = in_background and trainer.is_global_zero
            content, sharded = checkpoints.separated(self._content(trainer, module) | record | extra, copy=copy)
            _on_rank_zero(trainer, lambda: checkpoints.clear_partial(path), path)
            shards_written = None
            if largest_over_ranks(trainer, bool(sharded)):  # a rank that owns no matrix takes part too
                shards_written = sharded_files.start_writing(checkpoints.partial_path(path), sharded, self._group)
            written = self._thread.submit(self._write, path, content, shards_written, trainer.is_global_zero)
            self._writing = path, written
            if not in_background:
                self.finish(trainer)

    def finish(self, trainer: Trainer) -> None:
        """Wait for the checkpoint under way. If it has failed, that is an error on every rank."""
        if self._writing is None:
            return
        (path, written), self._writing = self._writing, None
        wait([written])
        _on_rank_zero(trainer, written.result, path)

    def abandon(self) -> None:
        """After a fault, when the other ranks may be gone: let this rank's part end, and raise nothing."""
        if self._writing:
            wait([self._writing[1]], timeout=600)

    def _content(self, trainer: Trainer, module: Any) -> dict[str, Any]:
        model, optimizer = module.model, trainer.optimizers[0]
        states = {callback.state_key: callback.state_dict() for callback in trainer.callbacks}  # type: ignore[attr-defined]
        return {
            "global_step": trainer.global_step,
            **module.network.stored(),
            "dtype": str(next(model.parameters()).dtype).removeprefix("torch."),
            "val_loss": module.val_loss,
            "val_bits_per_byte": module.val_bits_per_byte,
            "tokenizer": module.data.corpus.tokenizer,
            "tokenizer_sha256": module.data.corpus.tokenizer_sha256,
            "workload": module.workload._asdict() | {"world_size": trainer.world_size},
            "state_dict": {name: param.detach() for name, param in model.named_parameters()},
            "buffers": rank_state.host_buffers(model),
            "optimizer": checkpoints.named_optimizer_state(optimizer, model),
            "callbacks": {key: state for key, state in states.items() if state},
            "ranks": rank_state.collect(trainer, model, module.initial_buffers),
        }

    def _write(self, path: Path, content: dict[str, Any], shards_written: Any, is_rank_zero: bool) -> None:
        if shards_written:
            sharded_files.finish_writing(shards_written)
        if is_rank_zero:
            checkpoints.complete(path, content)
            for old in checkpoints.list_checkpoints(self._run_dir)[: -self._keep]:
                checkpoints.remove(old)


def _on_rank_zero(trainer: Trainer, task: Callable[[], None], path: Path) -> None:
    try:
        on_rank_zero(trainer, task)
    except OSError as error:
        raise InputError(
            f"The checkpoint {path} could not be written ({error}). Older ones are untouched. "
            "Free some space or correct the permissions, then run the same command to resume."
        ) from error
