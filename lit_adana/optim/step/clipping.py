"""Clipping of the global gradient norm, folded into the optimizer's own pass over memory."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.optim import Adam, Optimizer

from lit_adana.errors import InputError, check_range
from lit_adana.grouping import grouped
from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.step import shards
from lit_adana.optim.step.hooks import unwrapped

# A float32 dot product over more elements than this loses digits on the CPU.
_DOT_LENGTH = 1 << 20


@contextmanager
def clipped_gradients(optimizer: Optimizer, max_norm: float) -> Iterator[Tensor]:
    """Clip the gradients for a `step()` inside the block, and yield their norm before clipping.

    The step is the one that follows `clip_grad_norm_`. This package's optimizers and fused Adam
    take the factor inside their kernel, which saves reading and writing every gradient; do not
    count on `.grad` being clipped afterwards. Any other optimizer gets its gradients scaled.
    With a GradScaler, call its `unscale_` first, as for `clip_grad_norm_`.

    >>> from lit_adana.optim import ADana
    >>> weight = torch.nn.Parameter(torch.zeros(2))
    >>> optimizer = ADana([weight], omega=0, fused=False)
    >>> weight.grad = torch.tensor([3.0, 4.0])
    >>> with clipped_gradients(optimizer, 0.5) as norm:
    ...     optimizer.step()
    >>> norm.item()
    5.0
    """
    check_range("max_norm", max_norm, "(0, inf]")
    optimizer = unwrapped(optimizer)
    if any(shards.is_flattened(param) for group in optimizer.param_groups for param in group["params"]):
        raise InputError(
            "Under FSDP1 or DeepSpeed each rank sees only a part of the gradient. "
            "Clip with the wrapper's own method, such as model.clip_grad_norm_."
        )
    grads = [shards.gradient(p) for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
    norm = _global_norm(grads)
    divisor = ((norm + 1e-6) / max_norm).clamp(min=1.0)
    if not _takes_divisor(optimizer, grads):
        for grad in grads:
            shards.local(grad).div_(divisor.to(grad.device))
        yield norm
        return
    settings: dict[str, Any] = {"_clip_divisor": divisor}
    if not isinstance(optimizer, RuleOptimizer):
        # Fused Adam divides by `grad_scale`. Without the flag, a GradScaler does not put its own value there.
        settings |= {"grad_scale": divisor, "_step_supports_amp_scaling": False}
    before = {name: vars(optimizer)[name] for name in settings if name in vars(optimizer)}
    vars(optimizer).update(settings)
    try:
        yield norm
    finally:
        for name in settings:
            del vars(optimizer)[name]
        vars(optimizer).update(before)


def _takes_divisor(optimizer: Optimizer, grads: list[Tensor]) -> bool:
    if isinstance(optimizer, RuleOptimizer):
        return True
    fused_adam = isinstance(optimizer, Adam) and all(group["fused"] for group in optimizer.param_groups)
    # On an Apple GPU, its kernel ignores the divisor before torch 2.13. Other devices' kernels have not been read.
    return fused_adam and all(grad.dtype == torch.float32 and grad.device.type in ("cpu", "cuda") for grad in grads)


@torch.no_grad()
def _global_norm(grads: list[Tensor]) -> Tensor:
    squares = [
        shards.sum_over_shards(_sum_of_squares([shards.local(grad) for grad in alike]), alike[0])
        for alike in grouped(grads, lambda grad: (grad.device, shards.sharding(grad))).values()
    ]
    return torch.stack([part.to(squares[0].device) for part in squares]).sum().sqrt() if grads else torch.zeros(())


def _sum_of_squares(tensors: list[Tensor]) -> Tensor:
    dtype = torch.float64 if any(tensor.dtype == torch.float64 for tensor in tensors) else torch.float32
    if not tensors[0].is_cpu:
        return torch.stack(torch._foreach_norm(tensors, 2, dtype)).square().sum()
    # BLAS's dot runs at memory speed, and torch's CPU norm does not.
    dense = (tensor.coalesce().values() if tensor.is_sparse else tensor for tensor in tensors)
    pieces = (piece.to(dtype) for tensor in dense for piece in tensor.reshape(-1).split(_DOT_LENGTH))
    with torch.autocast("cpu", enabled=False):
        return torch.stack([torch.dot(piece, piece) for piece in pieces]).sum()
