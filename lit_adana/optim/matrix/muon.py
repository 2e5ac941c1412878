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
_PAIRS_PAY_FROM = 2  # the ratio of the long side to the short one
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
    buffer = grads.add(buffer, alpha=group["momentum"])
    return grads.add(buffer, alpha=group["momentum"]), buffer


def muon_direction(matrices: Tensor, group: Group) -> Tensor:
    orthogonal = orthogonalize(matrices.bfloat16() if group["bfloat16"] else matrices).to(matrices.dtype)
    return orthogonal.mul_(_ADAMW_RMS * math.sqrt(max(matrices.shape[1:])))


def orthogonalize(matrices: Tensor) -> Tensor:
    """Move every singular value of each matrix towards 1 by Newton-Schulz steps.

    A step multiplies X by a polynomial in XXᵀ. For an oblong X, two steps are joined on that smaller matrix, which
    saves a quarter of the work. Joining three would double the error in bfloat16.
    """
    a, (rows, columns) = _QUINTIC[0], matrices.shape[1:]
    is_oblong = max(rows, columns) >= _PAIRS_PAY_FROM * min(rows, columns)
    pairs = _ITERATIONS // 2 * is_oblong
    x = matrices / torch.linalg.matrix_norm(matrices, keepdim=True).clamp(min=1e-7)
    for index in range(_ITERATIONS - pairs):
        gram = x.mT @ x if rows > columns else x @ x.mT
        factor, own = _higher_terms(gram), a  # the step is own·X + factor·X
        if index < pairs:
            half = torch.baddbmm(gram, factor, gram, beta=a)
            second = _higher_terms(torch.baddbmm(half, half, factor, beta=a))
            factor.diagonal(dim1=1, dim2=2).add_(a)
            factor, own = torch.baddbmm(factor, second, factor, beta=a), 0
        x = torch.baddbmm(x, x, factor.mT, beta=own) if rows > columns else torch.baddbmm(x, factor, x, beta=own)
    return x


def _higher_terms(gram: Tensor) -> Tensor:
    return torch.baddbmm(gram, gram, gram, beta=_QUINTIC[1], alpha=_QUINTIC[2])
