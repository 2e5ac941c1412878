"""`rules.apply` as one compiled kernel over flat tensors of any length."""

import functools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from lit_adana.optim.rules import Coefficients, Rule, apply

Kernel = Callable[[Tensor, Tensor, list[Tensor], Tensor], None]

# The compiler tunes for the first length it sees. A fixed, large one gives a parallel kernel
# and the same cache entry for every model.
_TUNING_LENGTH = 1 << 20
_failed_devices: set[str] = set()


def apply_fused(rule: Rule, weight: Tensor, grad: Tensor, state: list[Tensor], packed: Tensor) -> None:
    """Update in one pass over memory, or eagerly where the kernel does not apply."""
    # torch.compile would specialise on lengths 0 and 1.
    flat = weight.numel() > 1 and weight.is_contiguous() and all(s.is_contiguous() for s in state)
    kernel = _kernel(_arithmetic(rule), weight.device, weight.dtype, grad.dtype, packed.dtype) if flat else None
    if kernel is None:
        apply(rule, weight, grad, state, packed)
    else:
        kernel(_flatten(weight), _flatten(grad), [_flatten(s) for s in state], packed)


def _flatten(tensor: Tensor) -> Tensor:
    # Detached, a view no longer shows the compiler its base, whose shape would be guarded.
    return tensor.reshape(-1).detach()


@functools.cache
def _arithmetic(rule: Rule) -> Rule:
    """Rules that differ in their scalars alone share a kernel."""
    return rule._replace(momentum=rule.momentum and "one", orthogonal=False)


@functools.cache
def _kernel(
    rule: Rule, device: torch.device, weight_dtype: torch.dtype, grad_dtype: torch.dtype, dtype: torch.dtype
) -> Kernel | None:
    if device.type not in ("cpu", "cuda") or device.type in _failed_devices:
        return None

    def update(weight: Tensor, grad: Tensor, state: list[Tensor], packed: Tensor) -> None:
        apply(rule, weight, grad, state, packed)

    def scratch(of: torch.dtype, length: int = _TUNING_LENGTH) -> Tensor:
        return torch.ones(length, dtype=of, device=device)

    try:
        kernel = torch.compile(update, dynamic=True, isolate_recompiles=True)  # type: ignore[call-overload]
        # Compile on scratch tensors, so that a failure cannot leave real weights half updated.
        state = [scratch(dtype) for _ in rule.state_names]
        kernel(scratch(weight_dtype), scratch(grad_dtype), state, scratch(dtype, len(Coefficients._fields)))
    except Exception as error:  # a missing or broken toolchain surfaces as many types
        _failed_devices.add(device.type)
        cause = str(error).strip().partition("\n")[0]
        warnings.warn(
            f"The optimizer step could not be compiled and runs eagerly, which is slower ({cause}). "
            "Install a C++ compiler (Triton for CUDA), or pass fused=False to silence this.",
            stacklevel=2,
        )
        return None
    return kernel
