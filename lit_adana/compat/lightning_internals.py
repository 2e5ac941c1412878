"""Every use of Lightning's private attributes, so that a new release of it is checked against one file."""

from typing import Any

from lightning.pytorch import Trainer


def set_max_steps(trainer: Trainer, steps: int) -> None:
    trainer.fit_loop.epoch_loop.max_steps = steps


def set_completed_steps(trainer: Trainer, step: int) -> None:
    loop = trainer.fit_loop.epoch_loop
    loop.manual_optimization.optim_step_progress.total.ready = step
    loop.manual_optimization.optim_step_progress.total.completed = step
    total: Any = loop.batch_progress.total
    total.ready = total.started = total.processed = total.completed = step
    loop._batches_that_stepped = step


def stop_broadcasting_sigterm(trainer: Trainer) -> None:
    """Lightning's broadcast waits for the device in every step."""
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]


def leave_the_cast_to_us(trainer: Trainer) -> None:
    """Under bf16-true, Lightning would round every buffer along with the parameters."""
    trainer.precision_plugin.convert_module = lambda module: module  # type: ignore[method-assign]


def ddp_options(strategy: Any) -> dict[str, Any]:
    """What DistributedDataParallel will be built with."""
    return strategy._ddp_kwargs


def set_data_parallel_size(strategy: Any, size: int) -> None:
    strategy._data_parallel_size = size


def writer_options(logger: Any) -> dict[str, Any]:
    """What a TensorBoardLogger's writer will be built with."""
    return logger._kwargs


def wandb_options(logger: Any) -> dict[str, Any]:
    """What `wandb.init` will be called with."""
    return logger._wandb_init


def set_wandb_id(logger: Any, run_id: str) -> None:
    logger._id = logger._wandb_init["id"] = run_id


def started_wandb_run(logger: Any) -> Any:
    """None if there is none. The public attribute would start one."""
    return logger._experiment
