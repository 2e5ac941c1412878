"""TensorBoard in the run folder, and any other Lightning logger beside it, on one curve across resumes."""

import secrets
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger, WandbLogger

from lit_adana.callbacks.reporting import METRICS
from lit_adana.compat import lightning_internals
from lit_adana.storage import Records, write_atomically

_WANDB_ID = "wandb_id"


class RunLogger(TensorBoardLogger):
    """TensorBoard events under the run folder."""

    def __init__(self, run_dir: Path) -> None:
        super().__init__(run_dir, name="tensorboard", version="", default_hp_metric=False)

    def discard_after(self, step: int) -> None:
        lightning_internals.writer_options(self)["purge_step"] = step + 1 if step else 0

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """config.yaml and result.json hold them."""

    def save(self) -> None:
        """There is no hparams.yaml to write."""


def rewind_logs(trainer: Trainer, step: int) -> None:
    """Drop the points that a run resumed after `step` is about to write again, where that can be done."""
    run_dir = Path(trainer.default_root_dir)
    for path in (run_dir / METRICS).glob("*.jsonl"):
        Records(path).rewind(step)
    for logger in trainer.loggers:
        if isinstance(logger, RunLogger):
            logger.discard_after(step)
        elif isinstance(logger, WandbLogger):
            _continue_wandb_run(logger, run_dir)


def _continue_wandb_run(logger: WandbLogger, run_dir: Path) -> None:
    """Without an id, each resume would appear as a new run."""
    options = lightning_internals.wandb_options(logger)
    if not options.get("id"):
        if not (run_dir / _WANDB_ID).exists():
            write_atomically(run_dir / _WANDB_ID, secrets.token_hex(6))
        lightning_internals.set_wandb_id(logger, (run_dir / _WANDB_ID).read_text())
    options["name"] = options.get("name") or run_dir.resolve().name


def close_loggers(trainer: Trainer) -> None:
    """Lightning leaves a W&B run open, and the next run of this process, as in a sweep, would log into it."""
    for logger in trainer.loggers:
        if isinstance(logger, WandbLogger) and (run := lightning_internals.started_wandb_run(logger)) is not None:
            run.finish()
