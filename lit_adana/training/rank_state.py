"""What each rank has of its own and an exact resume needs: its random numbers, and its model's changed buffers."""

import random
import zlib
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn

from lit_adana.run_folder.checkpoints import load_buffers


def seed_rank(trainer: Trainer, seed: int, step: int) -> None:
    """Or every rank would drop out the same entries."""
    own = zlib.crc32(f"{seed}/{trainer.global_rank}/{step}".encode())
    for seeded in (torch.manual_seed, random.seed, np.random.seed):
        seeded(own)


def host_buffers(model: nn.Module) -> dict[str, Tensor]:
    return {name: buffer.detach().to("cpu", copy=True) for name, buffer in model.named_buffers()}


def collect(trainer: Trainer, model: nn.Module, initial: dict[str, Tensor]) -> list[Any]:
    """On rank 0, every rank's state. `initial` are the buffers that the model was built with. All must call this."""
    device, (_, keys, *position) = trainer.strategy.root_device, np.random.get_state()
    own = {
        "torch": torch.get_rng_state(),
        "device": {} if device.type == "cpu" else {device.type: torch.get_device_module(device).get_rng_state(device)},
        "python": random.getstate(),
        "numpy": [np.asarray(keys).tolist(), *position],
        "buffers": {k: v for k, v in host_buffers(model).items() if k not in initial or not torch.equal(v, initial[k])},
        "extra": {name: part.get_extra_state() for name, part in model.named_modules() if _has_extra_state(part)},
    }
    states: list[Any] = [own] * trainer.world_size
    if trainer.world_size > 1:
        torch.distributed.gather_object(own, states if trainer.is_global_zero else None)
    return states


def restore(trainer: Trainer, model: nn.Module, checkpoint: dict[str, Any]) -> None:
    states, device = checkpoint["ranks"], trainer.strategy.root_device
    own = states[trainer.global_rank % len(states)]
    load_buffers(model, own["buffers"], cast=trainer.precision != checkpoint["settings"]["precision"])
    for name, state in own["extra"].items():
        model.get_submodule(name).set_extra_state(state)
    # For a rank or a kind of device that the run did not have before.
    seed_rank(trainer, checkpoint["settings"]["seed"], checkpoint["global_step"])
    if trainer.global_rank < len(states):
        torch.set_rng_state(own["torch"].clone())
        random.setstate(own["python"])
        keys, position, has_gauss, gauss = own["numpy"]
        np.random.set_state(("MT19937", np.array(keys, np.uint32), position, has_gauss, gauss))
        if device.type in own["device"]:
            torch.get_device_module(device).set_rng_state(own["device"][device.type].clone(), device)


def _has_extra_state(module: nn.Module) -> bool:
    return type(module).get_extra_state is not nn.Module.get_extra_state
