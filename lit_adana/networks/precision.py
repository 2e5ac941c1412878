"""Running someone else's module in 16 bits, where a plain cast or autocast would do too much or too little."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

_ALIGNMENT = 8  # the grouped product takes 16-bit rows in multiples of this


def cast_experts_under_autocast(module: nn.Module) -> None:
    """transformers multiplies stacked experts by `grouped_mm`, which autocast passes over."""
    for part in module.modules():
        stacks = [param for param in part.parameters(recurse=False) if param.ndim == 3]
        is_aligned = all(side % _ALIGNMENT == 0 for stack in stacks for side in stack.shape[1:])
        if stacks and is_aligned and hasattr(part, "has_gate"):  # which marks the experts that use that product
            part.forward = partial(_with_cast_parameters, part)


def _with_cast_parameters(experts: nn.Module, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Any:
    device, own = hidden_states.device.type, dict(experts.named_parameters(recurse=False))
    if device != "meta" and torch.is_autocast_enabled(device) and any(p.dtype == torch.float32 for p in own.values()):
        cast = {name: param.to(torch.get_autocast_dtype(device)) for name, param in own.items()}
        return torch.func.functional_call(experts, cast, (hidden_states, *args), kwargs)
    return type(experts).forward(experts, hidden_states, *args, **kwargs)


def cast_keeping_buffers(model: nn.Module, dtype: torch.dtype, runs: Callable[[], bool]) -> list[str]:
    """Cast the parameters to a 16-bit `dtype`. Returns the names of the buffers that had to be rounded too.

    Rounded rotary frequencies would turn late positions by whole radians. So a buffer is rounded only if the model
    does not run otherwise, as with a position table that is added to the embeddings.
    """
    kinds: dict[str, list[tuple[nn.Module, str, Tensor]]] = {}
    for part in model.modules():
        for name, buffer in part.named_buffers(recurse=False):
            if buffer.is_floating_point() and buffer.dtype != dtype:
                kinds.setdefault(f"{type(part).__name__}.{name}", []).append((part, name, buffer))
    model.to(dtype)

    def put(kind: str, *, rounded: bool) -> None:
        for part, name, buffer in kinds[kind]:
            part._buffers[name] = buffer.to(dtype) if rounded else buffer.clone()  # a trial may change it

    def runs_with(kept: list[str]) -> bool:
        for kind in kinds:
            put(kind, rounded=kind not in kept)
        return runs()

    kept = list(kinds)
    if kept and not runs_with(kept):
        kept = []
        for kind in kinds:
            if runs_with([*kept, kind]):
                kept.append(kind)
    for kind in kinds:
        put(kind, rounded=kind not in kept)
    return [kind for kind in kinds if kind not in kept]
