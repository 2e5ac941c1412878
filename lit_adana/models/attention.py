"""Causal attention: SDPA, except on the CPUs where its bfloat16 kernel was measured to be slow."""

from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lit_adana.compat.torch_versions import has_bfloat16_without_amx

_BLOCK = 256
# Without AMX, SDPA makes many small bfloat16 products, and a few large ones are faster (performance.csv).
_SDPA_IS_SLOW = has_bfloat16_without_amx()


def causal_attention(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """For tensors of (B, H, S, K)."""
    if _SDPA_IS_SLOW and q.is_cpu and q.dtype == torch.bfloat16:
        return (blocked_attention if q.size(2) > _BLOCK else direct_attention)(q, k, v)
    return F.scaled_dot_product_attention(q, k, v, is_causal=True)


def direct_attention(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """With all the scores at once, which suits short sequences."""
    positions = torch.arange(q.size(2), device=q.device)
    scores = (q @ k.mT).to(torch.promote_types(q.dtype, torch.float32)) * q.size(-1) ** -0.5
    return scores.masked_fill(positions[:, None] < positions, -torch.inf).softmax(-1).to(v.dtype) @ v


def blocked_attention(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """A block of queries at a time. Like SDPA, it keeps no scores for the backward pass."""
    flat = (t.flatten(0, 1).contiguous() for t in (q * q.size(-1) ** -0.5, k, v))
    return _forward(*flat).unflatten(0, q.shape[:2])


def _blocks(q: Tensor, k: Tensor, v: Tensor) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """Each block's rows, the keys and values that it sees, and its attention weights."""
    future = torch.full((_BLOCK, _BLOCK), -torch.inf, dtype=q.dtype).triu(1)
    for start in range(0, q.size(1), _BLOCK):
        rows = slice(start, min(start + _BLOCK, q.size(1)))
        keys, values = k[:, : rows.stop].contiguous(), v[:, : rows.stop].contiguous()
        scores = q[:, rows] @ keys.mT
        scores[:, :, start:] += future[: rows.stop - start, : rows.stop - start]
        yield rows, keys, values, scores.softmax(-1)


# As custom operators the loops are opaque to the compiler, which would take a minute to unroll them.
@torch.library.custom_op("lit_adana::attention", mutates_args=())
def _forward(q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    return torch.cat([weights @ values for _, _, values, weights in _blocks(q, k, v)], dim=1)


@torch.library.custom_op("lit_adana::attention_backward", mutates_args=())
def _backward(upstream: Tensor, q: Tensor, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    wide = torch.promote_types(q.dtype, torch.float32)
    grad_q, grad_k, grad_v = torch.empty_like(q), torch.zeros_like(k, dtype=wide), torch.zeros_like(v, dtype=wide)
    for rows, keys, values, weights in _blocks(q, k, v):
        part = upstream[:, rows].contiguous()
        grad_scores = torch.ops.aten._softmax_backward_data(part @ values.mT, weights, -1, weights.dtype)
        grad_q[:, rows] = grad_scores @ keys
        grad_k[:, : rows.stop] += grad_scores.mT @ q[:, rows].contiguous()
        grad_v[:, : rows.stop] += weights.mT @ part
    return grad_q, grad_k.to(k.dtype), grad_v.to(v.dtype)


def _save_inputs(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs)


_forward.register_fake(lambda q, k, v: torch.empty_like(q))
_backward.register_fake(lambda upstream, *inputs: tuple(map(torch.empty_like, inputs)))
_forward.register_autograd(lambda ctx, upstream: _backward(upstream, *ctx.saved_tensors), setup_context=_save_inputs)
