"""Fitting a run's work to the devices that it has started on."""

from typing import Any

import torch
from lightning.pytorch import Trainer

from lit_adana.data.datamodule import TokenData
from lit_adana.planning.memory import Placement, Workload, first_that_fits, workloads
from lit_adana.planning.precision import emulates_bfloat16
from lit_adana.planning.recipe import Plan
from lit_adana.training.ranks import largest_over_ranks
from lit_adana.training.strategies import FSDP2Strategy


def choose_workload(trainer: Trainer, plan: Plan, data: TokenData, earlier: dict[str, Any] | None = None) -> Workload:
    """The fastest that fits on every rank. A resumed run keeps its `earlier` one if it can, and so its rounding."""
    strategy, device = trainer.strategy, trainer.strategy.root_device
    fixed, shards = {}, 1
    if isinstance(strategy, FSDP2Strategy):
        fixed = {"hold_gradients": strategy.hold_gradients, "keep_gathered": strategy.keep_gathered}
        shards = strategy.num_processes if strategy.hybrid else trainer.world_size
    place = placed_on(device, Placement(shards, trainer.world_size // shards, trainer.precision, fsdp=bool(fixed)))
    choices = workloads(plan, place, data.micro_batch_sizes(trainer.world_size), **fixed)
    fitting = choices[largest_over_ranks(trainer, first_that_fits(plan, place, choices)) :]
    same = (work for work in fitting if work._asdict() | {"world_size": trainer.world_size} == earlier)
    return next(same, fitting[0])


def placed_on(device: torch.device, place: Placement) -> Placement:
    """Memory that `place` already has is not measured, since that takes some of it."""
    free = free_bytes(device) if place.free_bytes is None else place.free_bytes
    return place._replace(free_bytes=free, emulates_bfloat16=device.type == "cuda" and emulates_bfloat16(device))


def free_bytes(device: torch.device) -> int | None:
    """Of a GPU, counting what this process has cached from an earlier run. None for any other device."""
    if device.type != "cuda":
        return None
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    free, total = torch.cuda.mem_get_info(device)
    return min(free + cached, int(total * torch.cuda.get_per_process_memory_fraction(device)))


def out_of_memory_advice(plan: Plan, work: Workload | None) -> str:
    remedies = []
    if work and work.micro_batch_size > 1:
        smaller = max(rows for rows in range(1, work.micro_batch_size) if work.micro_batch_size % rows == 0)
        remedies.append(f"--data.micro_batch_size {smaller} (it was {work.micro_batch_size})")
    if work and work.loss_chunk_tokens > 512 and not plan.recipe.network:
        remedies.append(f"--model.loss_chunk_tokens {work.loss_chunk_tokens // 4} (it was {work.loss_chunk_tokens})")
    if not plan.recipe.activation_checkpointing:
        remedies.append("--model.activation_checkpointing true")
    remedies.append("more devices with --trainer.strategy fsdp2")
    advice = ", or ".join(remedies)
    return f"The device ran out of memory. Try {advice}. None of them changes the result beyond rounding."
