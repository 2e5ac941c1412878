"""A device's peak speed, which the model FLOPs utilisation (MFU) is a share of."""

import re
import time

import torch

# Dense bfloat16 TFLOP/s with float32 accumulation, from NVIDIA's data sheets. Their headline figures are often
# twice these, since they assume sparsity. A name must match whole: an H100 NVL is slower than an H100 SXM.
_BFLOAT16_PEAKS = {
    r"H(100|800) (80GB HBM3e?|SXM\S*)|H200|GH200 .*": 989.5,
    r"H[12]00 NVL": 835.5,
    r"H100 PCIe": 756.5,
    r"B200": 2250.0,
    r"A100([ -](SXM4|PCIE|\d+GB))+": 312.0,
    r"L40S": 362.0,
    r"L40": 181.0,
    r"L4": 121.0,
    r"A40": 149.7,
    r"A10": 125.0,
    r"GeForce RTX 4090": 165.2,
    r"GeForce RTX 3090": 71.0,
}


def rated_peak(name: str, dtype: torch.dtype) -> float | None:
    """FLOP/s, or None for a GPU or a precision that is not listed."""
    model = name.removeprefix("NVIDIA ")
    found = (peak for pattern, peak in _BFLOAT16_PEAKS.items() if re.fullmatch(pattern, model, re.IGNORECASE))
    return next((1e12 * peak for peak in found if dtype == torch.bfloat16), None)


def peak_flops(device: torch.device, dtype: torch.dtype) -> float | None:
    """A GPU's rated peak. Other devices have none, so theirs is measured."""
    if device.type == "cuda":
        return rated_peak(torch.cuda.get_device_name(device), dtype)
    best, size = 0.0, 256
    while True:  # square products, which grow until one takes 10 ms
        matrix = torch.full((size, size), 0.5, dtype=dtype, device=device)
        seconds = float("inf")
        for _ in range(3):
            start = time.perf_counter()
            (matrix @ matrix)[0, 0].item()
            seconds = min(seconds, time.perf_counter() - start)
        best, size = max(best, 2 * size**3 / seconds), 2 * size
        if seconds > 0.01 or size > 8192:
            return best
