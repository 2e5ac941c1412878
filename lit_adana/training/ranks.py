"""What the ranks of a run do together."""

from collections.abc import Callable

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from lit_adana.errors import InputError


def over_ranks(trainer: Trainer, values: Tensor, how: str) -> Tensor:
    """The "SUM" or the "MAX", in place. Lightning's own reduction puts a barrier first."""
    if trainer.world_size > 1:
        torch.distributed.all_reduce(values, getattr(torch.distributed.ReduceOp, how))
    return values


def to_device(trainer: Trainer, numbers: list[int]) -> Tensor:
    """Without a wait for the device."""
    host, device = torch.tensor(numbers, dtype=torch.int64), trainer.strategy.root_device
    return (host.pin_memory() if device.type == "cuda" else host).to(device, non_blocking=device.type == "cuda")


def largest_over_ranks(trainer: Trainer, number: int) -> int:
    if trainer.world_size == 1:
        return number
    return max(number, int(over_ranks(trainer, to_device(trainer, [number]), "MAX")))


def on_rank_zero(trainer: Trainer, task: Callable[[], None]) -> None:
    """Run `task` on rank 0 while the others wait. If it fails, it fails on all."""
    failure = None
    if trainer.is_global_zero:
        try:
            task()
        except (OSError, RuntimeError, InputError) as error:  # torch.save reports a full disk as a RuntimeError
            failure = str(error)
    if failure := trainer.strategy.broadcast(failure):
        raise OSError(failure)
