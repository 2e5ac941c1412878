"""Matrix products for the whole-matrix methods, on the fastest units that keep enough digits."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from lit_adana.compat import torch_versions

_CPU = torch_versions.cpu_capabilities()
# Allowing bfloat16 hands a float32 product from MKL to oneDNN, which rounds only with AMX. Without AMX the product
# stays exact, and on AMD's processors it is twice as fast.
_ONEDNN_IS_EXACT = bool(_CPU.get("avx512_bf16") and not _CPU.get("amx_bf16"))


@contextmanager
def fast_products(device: torch.device) -> Iterator[None]:
    """On CUDA, float32 products inside use tensor cores, which round their inputs to 10 bits (TF32)."""
    if device.type == "cuda":
        with torch_versions.tf32_products(allowed=True):
            yield
    elif device.type == "cpu" and _ONEDNN_IS_EXACT:
        with torch_versions.onednn_products():
            yield
    else:
        yield
