"""Where numbers go: to the loggers and to the run folder, on one x-axis of completed steps."""

from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from lit_adana.storage import Records

METRICS = "metrics"


def is_log_step(trainer: Trainer) -> bool:
    step, every = trainer.global_step, trainer.log_every_n_steps  # type: ignore[attr-defined]
    return step in (1, trainer.max_steps) or bool(every and step % every == 0)


def report(trainer: Trainer, topic: str, scalars: dict[str, float], arrays: dict[str, Any] | None = None) -> None:
    """Log `scalars` as topic/name, and keep them with `arrays` in metrics/topic.jsonl."""
    if not trainer.is_global_zero:
        return
    for logger in trainer.loggers:
        logger.log_metrics({f"{topic}/{name}": value for name, value in scalars.items()}, trainer.global_step)
    records = Records(Path(trainer.default_root_dir) / METRICS / f"{topic}.jsonl")
    records.append(trainer.global_step, scalars | (arrays or {}))


def tensorboard(trainer: Trainer) -> Any:
    """The SummaryWriter, or None on other ranks and without a TensorBoard logger."""
    boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
    return boards[0].experiment if boards and trainer.is_global_zero else None


def flush(trainer: Trainer) -> None:
    for logger in trainer.loggers:
        logger.save()
    if writer := tensorboard(trainer):
        writer.flush()
