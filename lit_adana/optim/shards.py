"""One way to treat plain tensors and the DTensors that FSDP2 shards them into."""

from typing import Any

import torch
from torch import Tensor


def is_sharded(tensor: Any) -> bool:
    # Asking by attribute spares single-device users the import of torch.distributed.tensor.
    return hasattr(tensor, "device_mesh")


def local(tensor: Any) -> Tensor:
    """This rank's part, sharing its memory."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def whole(tensor: Any) -> Tensor:
    """The full tensor. Every rank must call this."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def laid_out_like(full: Tensor, like: Any) -> Tensor:
    """`full`, which every rank holds, on the device of `like` and sharded as it is."""
    if not is_sharded(like):
        return full.to(like.device)
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(full, like.device_mesh, like.placements, src_data_rank=None)


def sum_over_shards(partial: Tensor, like: Any) -> Tensor:
    """Add up, in place, what each rank computed from its own part of tensors sharded as `like`."""
    if is_sharded(like):
        for axis, placement in enumerate(like.placements):
            if not placement.is_replicate():
                torch.distributed.all_reduce(partial, group=like.device_mesh.get_group(axis))
    return partial
