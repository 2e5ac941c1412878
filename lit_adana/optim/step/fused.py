"""`rules.apply` as one compiled kernel over flat tensors of any length."""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from lit_adana.compat.torch_versions import PRECISION_LOCK, compile_apart, twice_the_vector_width
from lit_adana.optim.rules import Coefficients, Rule, apply
from lit_adana.optim.step.packs import Scratch, Stretch

Kernel = Callable[[Tensor, Tensor, list[Tensor], Tensor], None]
Launch = Callable[[], None]

# The compiler tunes for the first length it sees. A fixed, large one gives a parallel kernel
# and the same cache entry for every model.
_TUNING_LENGTH = 1 << 20
_EAGER_LENGTHS = {"cpu": 1 << 17, "cuda": 1 << 22}  # without a compiler, each operation has a temporary this long
_ALIGNMENT = 16  # bytes. On CUDA, torch 2.7 updates a copy of any other tensor, and drops it
_OPTIONS = {
    "cpp.enable_floating_point_contract_flag": "fast",  # fused multiply-adds, as on CUDA
    "cpp.dynamic_threads": True,  # or torch 2.11's cache would give every process the kernel of one with one thread
    "cpp.vec_isa_ok": True,  # skip three trial builds that take longer than the kernel's own
    "cpp_cache_precompile_headers": False,  # which would pay off only over many kernels
    "size_asserts": False,  # the guards have just checked the same
}
_failed_devices: set[str] = set()


class Tensors(NamedTuple):
    """Of parameters with one device and one set of dtypes, as this rank holds them."""

    params: list[Tensor]
    grads: list[Tensor]
    state_of: Callable[[int], list[Tensor]]  # by a parameter's place in the list


def plain_launches(rule: Rule, tensors: Tensors, packed: Tensor) -> Iterator[Launch]:
    """A tensor at a time, as written."""
    for index, (param, grad) in enumerate(zip(tensors.params, tensors.grads, strict=True)):
        yield functools.partial(apply, rule, param, grad, tensors.state_of(index), packed)


def fast_launches(
    rule: Rule, tensors: Tensors, packed: Tensor, places: tuple[list[Stretch], list[int]], scratch: Scratch
) -> Iterator[Launch]:
    """A call for each stretch of small tensors, and one with a single pass over memory for each other tensor."""
    (params, grads, state_of), (stretches, alone) = tensors, places
    dtypes = tuple(each.dtype for each in (params[0], grads[0], packed, *state_of(0)))
    kernel = _kernel(_arithmetic(rule), params[0].device, dtypes) or functools.partial(_in_slices, rule)
    for stretch in stretches:
        own = [params[index] for index in stretch.members], [grads[index] for index in stretch.members]
        yield functools.partial(_update_stretch, kernel, stretch, *own, state_of(stretch.members[0]), packed, scratch)
    for index in alone:
        param, state = params[index], state_of(index)
        # torch.compile would specialise on lengths 0 and 1.
        if param.numel() > 1 and param.is_contiguous() and all(each.is_contiguous() for each in state):
            # Detached, a view no longer shows the compiler its base, whose shape would be guarded.
            flat = [each.reshape(-1).detach() for each in (param, grads[index], *state)]
            yield functools.partial(kernel, flat[0], flat[1], flat[2:], packed)
        else:
            yield functools.partial(apply, rule, param, grads[index], state, packed)


def is_compiled(device: torch.device) -> bool:
    """False once compiling has failed, and the step runs eagerly."""
    return device.type not in _failed_devices


def _update_stretch(
    kernel: Kernel,
    stretch: Stretch,
    params: list[Tensor],
    grads: list[Tensor],
    first_state: list[Tensor],
    packed: Tensor,
    scratch: Scratch,
) -> None:
    flat_params, updated = scratch.filled("params", stretch, params)
    flat_grads, _ = scratch.filled("grads", stretch, grads)
    state = [first.as_strided(flat_params.shape, (1,)).detach() for first in first_state]
    kernel(flat_params, flat_grads, state, packed)
    torch._foreach_copy_(params, updated)


def _in_slices(rule: Rule, param: Tensor, grad: Tensor, state: list[Tensor], packed: Tensor) -> None:
    length = _EAGER_LENGTHS.get(param.device.type, len(param))
    for own_param, own_grad, *own_state in zip(*(each.split(length) for each in (param, grad, *state)), strict=True):
        apply(rule, own_param, own_grad, own_state, packed)


def _aligned(kernel: Kernel, param: Tensor, grad: Tensor, state: list[Tensor], packed: Tensor) -> None:
    given = [param, *state]
    own = [each.clone() if each.data_ptr() % _ALIGNMENT else each for each in given]
    kernel(own[0], grad, own[1:], packed)
    for tensor, updated in zip(given, own, strict=True):
        if updated is not tensor:
            tensor.copy_(updated)


@functools.cache
def _arithmetic(rule: Rule) -> Rule:
    """Rules that differ in their scalars alone share a kernel."""
    if rule.momentum and not (rule.is_drop_in and rule.variance):
        rule = rule._replace(momentum="one")
    return rule._replace(matrix_method=None)


@functools.cache
def _kernel(rule: Rule, device: torch.device, dtypes: tuple[torch.dtype, ...]) -> Kernel | None:
    """`dtypes` are those of the parameter, the gradient, the coefficients and each tensor of the state."""
    if device.type not in ("cpu", "cuda") or device.type in _failed_devices:
        return None

    def update(param: Tensor, grad: Tensor, state: list[Tensor], packed: Tensor) -> None:
        apply(rule, param, grad, state, packed)

    def scratch(of: torch.dtype, length: int = _TUNING_LENGTH) -> Tensor:
        return torch.ones(length, dtype=of, device=device)

    try:
        kernel = compile_apart(update, _OPTIONS)
        # Compile on scratch tensors, so that a failure cannot leave real parameters half updated.
        param, grad, _, *state = map(scratch, dtypes)
        # At twice the width, the compiler would make the bit casts of a bfloat16 state's rounding one by one.
        is_widened = param.element_size() == 2 and all(each.element_size() > 2 for each in state)
        with PRECISION_LOCK, twice_the_vector_width() if is_widened else nullcontext():
            kernel(param, grad, state, scratch(dtypes[2], len(Coefficients._fields)))
    except Exception as error:  # a missing or broken toolchain surfaces as many types
        _failed_devices.add(device.type)
        cause = str(error).strip().partition("\n")[0]
        warnings.warn(
            f"The optimizer step could not be compiled and runs eagerly, which is slower ({cause}). "
            "Install a C++ compiler, or Triton for CUDA.",
            stacklevel=2,
        )
        return None
    return functools.partial(_aligned, kernel) if device.type == "cuda" else kernel
