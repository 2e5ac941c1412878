"""Muon's direction: Nesterov momentum, orthogonalised (Jordan et al. 2024; scaled as in Liu et al. 2025).

torch.optim.Muon is not used because it fixes the iteration at bfloat16 and does not expose the
direction, which `muon-dana` averages.
"""

import math

import torch
from torch import Tensor

from lit_adana.optim import shards

_QUINTIC = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 5
_ADAMW_RMS = 0.2


def orthogonalize(matrix: Tensor) -> Tensor:
    """Move every singular value towards 1 by Newton-Schulz steps."""
    a, b, c = _QUINTIC
    tall = matrix.size(0) > matrix.size(1)
    x = matrix.T if tall else matrix
    x = x / x.norm().clamp(min=1e-7)
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.T if tall else x


def muon_direction(grad: Tensor, buffer: Tensor, momentum: float, bfloat16: bool) -> tuple[Tensor, Tensor]:
    """The direction and the new momentum buffer, both laid out as `grad`."""
    buffer = momentum * buffer + grad
    # A shard's singular vectors are not the matrix's, so every rank works on the whole.
    nesterov = shards.whole(grad + momentum * buffer)
    matrix = nesterov.flatten(1)
    direction = orthogonalize(matrix.bfloat16() if bfloat16 else matrix).to(grad.dtype)
    direction = direction * (_ADAMW_RMS * math.sqrt(max(matrix.shape)))
    return shards.laid_out_like(direction.reshape(nesterov.shape).contiguous(), grad), buffer
