"""Matrix products for the whole-matrix methods, on the fastest units that keep enough digits."""

from contextlib import AbstractContextManager, nullcontext

import torch

from lit_adana.compat import torch_versions

# Allowing bfloat16 hands a float32 product from MKL to oneDNN, which rounds only with AMX. Without AMX the product
# stays exact, and on AMD's processors it is twice as fast.
_ONEDNN_IS_EXACT = torch_versions.has_bfloat16_without_amx()


def fast_products(device: torch.device) -> AbstractContextManager[None]:
    """On CUDA, float32 products inside use tensor cores, which round their inputs to 10 bits (TF32)."""
    if device.type == "cuda":
        return torch_versions.tf32_products(allowed=True)
    return torch_versions.onednn_products("bf16") if device.type == "cpu" and _ONEDNN_IS_EXACT else nullcontext()


def exact_products(device: torch.device) -> AbstractContextManager[None]:
    """Whatever `torch.set_float32_matmul_precision` the user has chosen for the model."""
    if device.type == "cuda":
        return torch_versions.tf32_products(allowed=False)
    return torch_versions.onednn_products("ieee") if device.type == "cpu" and not _ONEDNN_IS_EXACT else nullcontext()
