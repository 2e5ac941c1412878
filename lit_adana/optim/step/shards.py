"""One way to treat plain tensors and the DTensors that FSDP2 shards them into."""

from typing import Any

import torch
from torch import Tensor


def is_sharded(tensor: Any) -> bool:
    # Asking by attribute spares single-device users the import of torch.distributed.tensor.
    return hasattr(tensor, "device_mesh")


def sharding(tensor: Any) -> Any:
    """Equal for tensors that are sharded alike."""
    return (tensor.device_mesh, tensor.placements) if is_sharded(tensor) else None


def is_flattened(param: Any) -> bool:
    """Whether FSDP1 or DeepSpeed's ZeRO-3 has taken the parameter's shape away."""
    return param.ndim == 1 and any(hasattr(param, mark) for mark in ("_is_flat_param", "_fsdp_flattened", "ds_shape"))


def from_local(part: Tensor, like: Any) -> Tensor:
    """The tensor, sharded as `like`, of which `part` is this rank's."""
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(part, like.device_mesh, like.placements, shape=like.shape, stride=like.stride())


def local(tensor: Any) -> Tensor:
    """This rank's part, sharing its memory. A complex number is two real ones, as in torch's optimizers."""
    part = tensor.to_local() if is_sharded(tensor) else tensor
    return torch.view_as_real(part) if part.is_complex() else part


def local_parts(tensors: list[Any]) -> list[Tensor]:
    """`local` of each, in less of the host's time. Complex tensors stay as they are."""
    if set(map(type, tensors)) <= {Tensor, torch.nn.Parameter}:
        return tensors
    return [tensor.to_local() if is_sharded(tensor) else tensor for tensor in tensors]


def gradient(param: Any) -> Any:
    """Its gradient, laid out as it is. Tensor parallelism can leave a partial sum, or a whole copy on each rank."""
    grad = param.grad
    if grad is not None and grad.is_conj():
        grad = param.grad = grad.resolve_conj()
    if is_sharded(grad) and is_sharded(param) and grad.placements != param.placements:
        param.grad = grad.redistribute(param.device_mesh, param.placements)
    return param.grad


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
