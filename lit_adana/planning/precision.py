"""Whether bfloat16 pays on this machine."""

import torch

from lit_adana.compat.torch_versions import cpu_capabilities

_BFLOAT16_INSTRUCTIONS = ("avx512_bf16", "amx_bf16", "bf16", "sve_bf16")  # of x86, then of ARM


def cpu_emulates_bfloat16() -> bool:
    """If so, a training step takes several times as long as in float32."""
    capabilities = cpu_capabilities()
    return not any(capabilities.get(name) for name in _BFLOAT16_INSTRUCTIONS)


def default_precision(accelerator: object) -> str:
    """bfloat16 products, unless the run is on a CPU that would emulate them."""
    has_gpu = torch.cuda.is_available() or torch.backends.mps.is_available()
    is_on_cpu = accelerator == "cpu" or (accelerator == "auto" and not has_gpu)
    return "32-true" if is_on_cpu and cpu_emulates_bfloat16() else "bf16-mixed"


def emulates_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":  # NVIDIA's have it from the A100 on
        return not torch.version.hip and torch.cuda.get_device_capability(device)[0] < 8
    return device.type == "cpu" and cpu_emulates_bfloat16()
