"""What differs between the versions of torch that this package runs on. Each is found by feature, not by number."""

import inspect
import itertools
import platform
import threading
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch

from lit_adana.machine import cpu_fields

_compiled = itertools.count()

# The precision of products is the process's. Of two threads that changed it at once, or compiled meanwhile, one would
# take the other's value for the user's, and put that back.
PRECISION_LOCK = threading.RLock()


def compile_apart(function: Any, options: dict[str, Any]) -> Callable[..., None]:
    """For any shape, with those `options` that this torch has, and with a limit on recompilations of its own."""
    from torch._inductor import config

    def is_known(name: str, value: Any) -> bool:
        current: Any = config
        for part in name.split("."):
            current = getattr(current, part, NotImplemented)
        return type(current) is type(value) or (current is None and hasattr(config, "get_type"))  # which allows None

    # The compiler counts recompilations by code object.
    code = function.__code__.replace(co_name=f"{function.__name__}_{next(_compiled)}")
    own = types.FunctionType(code, function.__globals__, code.co_name, closure=function.__closure__)
    return torch.compile(own, dynamic=True, options={k: v for k, v in options.items() if is_known(k, v)})


@contextmanager
def twice_the_vector_width() -> Iterator[None]:
    """For compiling a CPU kernel with 16-bit and 32-bit tensors, so that each 16-bit access fills a whole register.

    The compiler has no option for it, and its half-filled accesses double such a kernel's time.
    """
    from torch._inductor.codegen import cpp

    chooser = getattr(cpp, "TilingSelect", None)
    if (select := getattr(chooser, "select_tiling", None)) is None:
        yield
        return

    def doubled(*args: Any) -> Any:
        widths, *rest = select(*args)
        return [2 * width for width in widths], *rest

    with mock.patch.object(chooser, "select_tiling", doubled):
        yield


def all_gather(whole: torch.Tensor, part: torch.Tensor, group: Any) -> None:
    gather = getattr(torch.distributed, "all_gather_single", None) or torch.distributed.all_gather_into_tensor
    gather(whole, part, group=group)


def cpu_capabilities() -> dict[str, Any]:
    """`cpu_name`, and True for each instruction set that it has. Where torch does not say, Linux does."""
    if hasattr(torch.cpu, "get_capabilities"):
        return dict(torch.cpu.get_capabilities())
    fields = cpu_fields()
    flags = (fields.get("flags") or fields.get("Features", "")).split()
    return dict.fromkeys(flags, True) | {"cpu_name": fields.get("model name", platform.machine())}


def has_bfloat16_without_amx() -> bool:
    """As AMD's processors do, for which some of torch's default kernels are the slower choice."""
    capabilities = cpu_capabilities()
    return bool(capabilities.get("avx512_bf16") and not capabilities.get("amx_bf16"))


@contextmanager
def tf32_products(*, allowed: bool) -> Iterator[None]:
    """torch 2.9 has two switches for this, and raises if it finds them at odds. The older one sets both."""
    cublas, mkldnn = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    with PRECISION_LOCK:
        newer = [(switch, switch.fp32_precision) for switch in (cublas, mkldnn)] if mkldnn else []
        try:
            older = torch.get_float32_matmul_precision()
        except RuntimeError:  # the user has set the newer one alone
            older = "highest"
        cublas.allow_tf32 = allowed
        try:
            yield
        finally:
            torch.set_float32_matmul_precision(older)
            for switch, value in newer:
                _put_back(switch, value)


@contextmanager
def onednn_products(precision: str) -> Iterator[None]:
    """With "bf16", oneDNN makes the CPU's float32 products, and may round their inputs. From torch 2.9 on."""
    switch: Any = getattr(torch.backends.mkldnn, "matmul", None) or types.SimpleNamespace(fp32_precision=None)
    with PRECISION_LOCK:
        before, switch.fp32_precision = switch.fp32_precision, precision
        try:
            yield
        finally:
            _put_back(switch, before)


def _put_back(switch: Any, precision: str) -> None:
    """A switch that is not set reads as the general one, and must go on following that."""
    switch.fp32_precision = "none"
    if switch.fp32_precision != precision:
        switch.fp32_precision = precision


def ddp_leaves_buffers_alone() -> dict[str, bool]:
    """The option that stops DDP from copying rank 0's buffers to the others before a forward pass."""
    known = inspect.signature(torch.nn.parallel.DistributedDataParallel).parameters
    return {"forward_sync_buffers" if "forward_sync_buffers" in known else "broadcast_buffers": False}


def fsdp_allows_unused_parameters() -> bool:
    """If not, ranks whose batches use different parameters would reduce gradients that do not match."""
    from torch.distributed.fsdp import FSDPModule

    return hasattr(FSDPModule, "set_reduce_scatter_unused_params")
