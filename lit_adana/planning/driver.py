"""Whether torch can use this machine's GPUs."""

import torch


def driver_mismatch() -> str | None:
    """Lightning counts GPUs without starting CUDA, so it would choose some that cannot be used."""
    if not torch.cuda.device_count() or torch.cuda.is_available():
        return None
    return (
        f"There is a GPU, but this torch is built for CUDA {torch.version.cuda}, which its driver cannot start. Update "
        "the driver, or install a torch for the CUDA version that nvidia-smi shows (make torch TORCH_INDEX=...)."
    )
