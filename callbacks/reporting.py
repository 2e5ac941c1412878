"""Where numbers go: to the loggers and to the run folder, on one x-axis of completed steps."""

from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard import SummaryWriter

from lit_adana.storage import Records

METRICS = "metrics"

_theory_writers: WeakKeyDictionary[Trainer, SummaryWriter] = WeakKeyDictionary()


def is_log_step(trainer: Trainer) -> bool:
    step, every = trainer.global_step, trainer.log_every_n_steps  # type: ignore[attr-defined]
    return step in (1, trainer.max_steps) or bool(every and step % every == 0)


def log(module: LightningModule, scalars: dict[str, float]) -> None:
    """`self.log`, for the callbacks that monitor a name. On the host, since a copy to the device would wait for it."""
    tensors = {name: torch.tensor(value, dtype=torch.float64, device="cpu") for name, value in scalars.items()}
    module.log_dict(tensors, logger=False, rank_zero_only=True, sync_dist=not module.trainer.training, batch_size=1)


def report(trainer: Trainer, topic: str, scalars: dict[str, float], arrays: dict[str, Any] | None = None) -> None:
    """Log `scalars` as topic/name, and keep them with `arrays` in metrics/topic.jsonl.

    The loggers get them at once. Lightning would pass on only those of every `log_every_n_steps`-th step.
    """
    tagged = {f"{topic}/{name}": value for name, value in scalars.items()}
    log(trainer.lightning_module, tagged)
    if not trainer.is_global_zero or trainer.fast_dev_run:  # type: ignore[attr-defined]
        return
    for logger in trainer.loggers:
        logger.log_metrics(tagged, trainer.global_step)
    records = Records(Path(trainer.default_root_dir) / METRICS / f"{topic}.jsonl")
    records.append(trainer.global_step, scalars | (arrays or {}))


def report_theory(trainer: Trainer, scalars: dict[str, float]) -> None:
    """The line that each of these tags is to be read against. TensorBoard colours by run, so it gets one of its own."""
    if writer := tensorboard(trainer):
        if trainer not in _theory_writers:
            _theory_writers[trainer] = SummaryWriter(Path(writer.log_dir, "theory"), purge_step=writer.purge_step)
        for tag, value in scalars.items():
            _theory_writers[trainer].add_scalar(tag, value, trainer.global_step)


def close_theory(trainer: Trainer) -> None:
    if writer := _theory_writers.pop(trainer, None):
        writer.close()


def tensorboard(trainer: Trainer) -> Any:
    """The SummaryWriter, or None on other ranks and without a TensorBoard logger."""
    boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
    return boards[0].experiment if boards and trainer.is_global_zero else None


def flush(trainer: Trainer) -> None:
    for logger in trainer.loggers:
        logger.save()
    for writer in filter(None, (tensorboard(trainer), _theory_writers.get(trainer))):
        writer.flush()
