"""Muon: Nesterov momentum, orthogonalised (Jordan et al. 2024; scaled as in Liu et al. 2025).

torch.optim.Muon is not used because it fixes the iteration at bfloat16 and does not expose the
direction, which `muon-dana` averages.
"""

import math

import torch
from torch import Tensor

from lit_adana.optim.matrix.batch import Transformed
from lit_adana.optim.matrix.method import MatrixMethod
from lit_adana.optim.options import Group
from lit_adana.optim.rules import Rule, State

QUINTIC = (3.4445, -4.7750, 2.0315)
ITERATIONS = 5
NORM_EPS = 1e-7
_PAIRS_PAY_FROM = 2  # the ratio of the long side to the short one
_ADAMW_RMS = 0.2  # the size of a typical AdamW update, so that one learning rate serves both


class Muon(MatrixMethod):
    elementwise_state: tuple[str, ...] = ("momentum_buffer",)

    def before(self, grads: Tensor, state: State, group: Group) -> tuple[Tensor, State]:
        momentum, buffer = nesterov(grads, state["momentum_buffer"], group)
        return momentum, {"momentum_buffer": buffer}

    def transform(self, matrices: Tensor, state: State, rule: Rule, group: Group, t: int) -> Transformed:
        return Transformed(muon_direction(matrices, group), {})


class TorchMuon(Muon):
    """With the options of torch.optim.Muon, and its buffer, which is an average where that of `Muon` is a sum."""

    elementwise_state = ("momentum_buffer", "long_avg")

    @property
    def name(self) -> str:
        return "muon"

    def before(self, grads: Tensor, state: State, group: Group) -> tuple[Tensor, State]:
        momentum, old = float(group["momentum"]), state["momentum_buffer"]
        long_avg = state["long_avg"]
        if momentum:  # a script that resets a matrix's momentum resets its long one too
            long_avg = long_avg * old.flatten(1).any(dim=1).view(-1, *[1] * (old.ndim - 1))
        buffer = old.lerp(grads, 1 - momentum)
        ahead = grads.lerp(buffer, momentum) if group["nesterov"] else buffer
        return ahead, {"momentum_buffer": buffer, "long_avg": long_avg}

    def transform(self, matrices: Tensor, state: State, rule: Rule, group: Group, t: int) -> Transformed:
        rows, columns = matrices.shape[1:]
        if group["adjust_lr_fn"] == "match_rms_adamw":
            scale = _ADAMW_RMS * math.sqrt(max(rows, columns))
        elif group["adjust_lr_fn"] == "spectral_unclamped":
            scale = math.sqrt(rows / columns)
        else:
            scale = math.sqrt(max(rows / columns, 1))
        in_bfloat16 = group.get("bfloat16", matrices.dtype != torch.float64)
        given = matrices.bfloat16() if in_bfloat16 else matrices
        orthogonal = orthogonalize(given, group["ns_coefficients"], group["ns_steps"], group["eps"])
        return Transformed(orthogonal.to(matrices.dtype).mul_(scale), {})


def nesterov(grads: Tensor, buffer: Tensor, group: Group) -> tuple[Tensor, Tensor]:
    """The momentum, and the new buffer."""
    buffer = grads.add(buffer, alpha=group["momentum"])
    return grads.add(buffer, alpha=group["momentum"]), buffer


def muon_direction(matrices: Tensor, group: Group) -> Tensor:
    orthogonal = orthogonalize(matrices.bfloat16() if group["bfloat16"] else matrices).to(matrices.dtype)
    return orthogonal.mul_(_ADAMW_RMS * math.sqrt(max(matrices.shape[1:])))


def orthogonalize(
    matrices: Tensor, quintic: tuple[float, float, float] = QUINTIC, iterations: int = ITERATIONS, eps: float = NORM_EPS
) -> Tensor:
    """Move every singular value of each matrix towards 1 by Newton-Schulz steps.

    A step multiplies X by a polynomial in XXᵀ. For an oblong X, two steps are joined on that smaller matrix, which
    saves a quarter of the work. Joining three would double the error in bfloat16.
    """
    (a, b, c), (rows, columns) = quintic, matrices.shape[1:]

    def higher_terms(gram: Tensor) -> Tensor:
        return torch.baddbmm(gram, gram, gram, beta=b, alpha=c)

    is_oblong = max(rows, columns) >= _PAIRS_PAY_FROM * min(rows, columns)
    pairs = iterations // 2 if is_oblong else 0
    x = matrices / torch.linalg.matrix_norm(matrices, keepdim=True).clamp(min=eps)
    for index in range(iterations - pairs):
        gram = x.mT @ x if rows > columns else x @ x.mT
        factor, own = higher_terms(gram), a  # the step is own·X + factor·X
        if index < pairs:
            half = torch.baddbmm(gram, factor, gram, beta=a)
            second = higher_terms(torch.baddbmm(half, half, factor, beta=a))
            factor.diagonal(dim1=1, dim2=2).add_(a)
            factor, own = torch.baddbmm(factor, second, factor, beta=a), 0
        x = torch.baddbmm(x, x, factor.mT, beta=own) if rows > columns else torch.baddbmm(x, factor, x, beta=own)
    return x
