"""`rules.apply` as one compiled kernel over flat tensors of any length."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext

import torch
from torch import Tensor

from lit_adana.compat.torch_versions import PRECISION_LOCK, compile_apart, twice_the_vector_width
from lit_adana.optim.rules import Coefficients, Rule, apply

Kernel = Callable[[Tensor, Tensor, list[Tensor], Tensor], None]
Launch = Callable[[], None]

# The compiler tunes for the first length it sees. A fixed, large one gives a parallel kernel
# and the same cache entry for every model.
_TUNING_LENGTH = 1 << 20
_GATHER_UP_TO = 4096  # for a norm's scale, a call costs more than a copy there and back
_OPTIONS = {
    "cpp.enable_floating_point_contract_flag": "fast",  # fused multiply-adds, as on CUDA
    "cpp.vec_isa_ok": True,  # skip three trial builds that take longer than the kernel's own
    "cpp_cache_precompile_headers": False,  # which would pay off only over many kernels
    "size_asserts": False,  # the guards have just checked the same
}
_failed_devices: set[str] = set()


def launches(rule: Rule, items: list[list[Tensor]], packed: Tensor, *, fused: bool) -> Iterator[Launch]:
    """Calls that update each [param, grad, *state] in one pass over memory, or eagerly where the kernel cannot.

    The items have one device and one set of dtypes.
    """
    param, grad = items[0][:2]
    kernel = _kernel(_arithmetic(rule), param.device, param.dtype, grad.dtype, packed.dtype) if fused else None
    small = []
    overlapping = _overlapping([item[0] for item in items if item[0].numel() <= _GATHER_UP_TO]) if kernel else False
    for param, grad, *state in items:
        # torch.compile would specialise on lengths 0 and 1.
        if kernel and param.numel() > 1 and param.is_contiguous() and all(s.is_contiguous() for s in state):
            # Detached, a view no longer shows the compiler its base, whose shape would be guarded.
            flat = [(t if t.ndim == 1 else t.reshape(-1)).detach() for t in (param, grad, *state)]
            if param.numel() <= _GATHER_UP_TO and not overlapping:
                small.append(flat)
            else:
                yield functools.partial(kernel, flat[0], flat[1], flat[2:], packed)
        else:
            yield functools.partial(apply, rule, param, grad, state, packed)
    if kernel and small:
        yield functools.partial(_update_gathered, kernel, small, packed)


def is_compiled(device: torch.device) -> bool:
    """False once compiling has failed, and the step runs eagerly."""
    return device.type not in _failed_devices


def _overlapping(params: list[Tensor]) -> bool:
    """Whether two share memory. If they were copied out and back, one's update would overwrite the other's."""
    spans = sorted((param.data_ptr(), param.data_ptr() + param.nbytes) for param in params)
    return any(start < end for (_, end), (start, _) in itertools.pairwise(spans))


def _update_gathered(kernel: Kernel, items: list[list[Tensor]], packed: Tensor) -> None:
    columns = list(zip(*items, strict=True))
    param, grad, *state = map(torch.cat, columns)
    kernel(param, grad, state, packed)
    lengths = [len(item[0]) for item in items]
    for originals, joined in zip([columns[0], *columns[2:]], [param, *state], strict=True):
        torch._foreach_copy_(originals, joined.split(lengths))


@functools.cache
def _arithmetic(rule: Rule) -> Rule:
    """Rules that differ in their scalars alone share a kernel."""
    if rule.momentum and not (rule.is_drop_in and rule.variance):
        rule = rule._replace(momentum="one")
    return rule._replace(matrix_method=None)


@functools.cache
def _kernel(
    rule: Rule, device: torch.device, param_dtype: torch.dtype, grad_dtype: torch.dtype, dtype: torch.dtype
) -> Kernel | None:
    if device.type not in ("cpu", "cuda") or device.type in _failed_devices:
        return None

    def update(param: Tensor, grad: Tensor, state: list[Tensor], packed: Tensor) -> None:
        apply(rule, param, grad, state, packed)

    def scratch(of: torch.dtype, length: int = _TUNING_LENGTH) -> Tensor:
        return torch.ones(length, dtype=of, device=device)

    try:
        kernel = compile_apart(update, _OPTIONS)
        # Compile on scratch tensors, so that a failure cannot leave real parameters half updated.
        state = [scratch(dtype) for _ in range(len(rule.state_names) + (param_dtype != dtype))]
        with PRECISION_LOCK, twice_the_vector_width() if param_dtype.itemsize == 2 else nullcontext():
            kernel(scratch(param_dtype), scratch(grad_dtype), state, scratch(dtype, len(Coefficients._fields)))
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
