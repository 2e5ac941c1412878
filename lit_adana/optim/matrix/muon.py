"""Muon: Nesterov momentum, orthogonalised (Jordan et al. 2024; scaled as in Liu et al. 2025).

torch.optim.Muon is not used because it fixes the iteration at bfloat16 and does not expose the
direction, which `muon-dana` averages.
"""

import math

import torch
from torch import Tensor

from lit_adana.optim.matrix.method import MatrixMethod, Transformed
from lit_adana.optim.options import Group
from lit_adana.optim.rules import Rule, State

_QUINTIC = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 5
_ADAMW_RMS = 0.2  # the size of a typical AdamW update, so that one learning rate serves both


class Muon(MatrixMethod):
    elementwise_state = ("momentum_buffer",)

    def before(self, grads: Tensor, state: State, group: Group) -> tuple[Tensor, State]:
        momentum, buffer = nesterov(grads, state["momentum_buffer"], group)
        return momentum, {"momentum_buffer": buffer}

    def transform(self, matrices: Tensor, state: State, rule: Rule, group: Group, t: int) -> Transformed:
        return Transformed(muon_direction(matrices, group), {})


def nesterov(grads: Tensor, buffer: Tensor, group: Group) -> tuple[Tensor, Tensor]:
    """The momentum, and the new buffer."""
    buffer = group["momentum"] * buffer + grads
    return grads + group["momentum"] * buffer, buffer


def muon_direction(matrices: Tensor, group: Group) -> Tensor:
    orthogonal = orthogonalize(matrices.bfloat16() if group["bfloat16"] else matrices).to(matrices.dtype)
    return orthogonal * (_ADAMW_RMS * math.sqrt(max(matrices.shape[1:])))


def orthogonalize(matrices: Tensor) -> Tensor:
    """Move every singular value of each matrix towards 1 by Newton-Schulz steps."""
    a, b, c = _QUINTIC
    tall = matrices.size(1) > matrices.size(2)
    x = matrices.mT if tall else matrices
    x = x / torch.linalg.matrix_norm(x, keepdim=True).clamp(min=1e-7)
    for _ in range(_ITERATIONS):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.mT if tall else x
