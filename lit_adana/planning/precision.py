"""Whether bfloat16 pays on this machine."""

from lit_adana.compat.torch_versions import cpu_capabilities

_BFLOAT16_INSTRUCTIONS = ("avx512_bf16", "amx_bf16", "bf16", "sve_bf16")  # of x86, then of ARM


def cpu_emulates_bfloat16() -> bool:
    """If so, a training step takes several times as long as in float32."""
    capabilities = cpu_capabilities()
    return not any(capabilities.get(name) for name in _BFLOAT16_INSTRUCTIONS)
