"""The parts of a transformer block. Shapes: B sequences, S positions, H heads of size K, width d."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from lit_adana.models.attention import causal_attention
from lit_adana.models.shape import Architecture

NORM_EPS = 1e-5
ROPE_BASE = 10_000.0


# FSDP2 may gather the scales in bfloat16, while the residual stream stays in float32.
class LayerNorm(nn.LayerNorm):
    def forward(self, x: Tensor) -> Tensor:
        return F.layer_norm(x, self.normalized_shape, self.weight.to(x.dtype), None, self.eps)


class RMSNorm(nn.RMSNorm):
    def forward(self, x: Tensor) -> Tensor:
        return F.rms_norm(x, self.normalized_shape, self.weight.to(x.dtype), self.eps)


class Embedding(nn.Embedding):
    def forward(self, tokens: Tensor) -> Tensor:
        """Under autocast the residual stream starts in float32, and a frequent token's gradients add up in it."""
        widen = torch.is_autocast_enabled(tokens.device.type) and self.weight.dtype == torch.bfloat16
        return F.embedding(tokens, self.weight.float() if widen else self.weight)


def make_norm(shape: Architecture, size: int) -> nn.Module:
    return RMSNorm(size, NORM_EPS) if shape.norm == "rms" else LayerNorm(size, NORM_EPS, bias=False)


def rotary_table(length: int, head_dim: int, like: Tensor) -> Tensor:
    """Cosines and sines of the RoPE angles, (2, S, 1, K/2), in at least float32."""
    dtype = torch.promote_types(like.dtype, torch.float32)
    pairs = torch.arange(0, head_dim, 2, device=like.device, dtype=dtype)
    positions = torch.arange(length, device=like.device, dtype=dtype)
    angles = positions[:, None, None] * ROPE_BASE ** (-pairs / head_dim)
    return torch.stack([angles.cos(), angles.sin()])


def _rotate(x: Tensor, rotary: Tensor) -> Tensor:
    cos, sin = rotary
    first, second = x.chunk(2, dim=-1)
    return torch.cat([first * cos - second * sin, second * cos + first * sin], dim=-1)


class Attention(nn.Module):
    """Causal self-attention with normalised, rotated queries and keys, and an optional output gate."""

    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        self.heads = shape.heads
        self.qkv = nn.Linear(shape.width, 3 * shape.width, bias=False)
        self.query_norm = make_norm(shape, shape.head_dim)
        self.key_norm = make_norm(shape, shape.head_dim)
        self.gate = nn.Linear(shape.width, shape.width, bias=False) if shape.gated_attention else None
        self.out = nn.Linear(shape.width, shape.width, bias=False)

    def forward(self, x: Tensor, rotary: Tensor) -> Tensor:
        q, k, v = self.qkv(x).unflatten(-1, (3, self.heads, -1)).unbind(2)  # each (B, S, H, K)
        q = _rotate(self.query_norm(q.to(x.dtype)), rotary).to(v.dtype)
        k = _rotate(self.key_norm(k.to(x.dtype)), rotary).to(v.dtype)
        mixed = causal_attention(q.transpose(1, 2), k.transpose(1, 2), v.transpose(1, 2))
        mixed = mixed.transpose(1, 2).flatten(2)  # (B, S, d)
        return self.out(mixed if self.gate is None else mixed * self.gate(x).sigmoid())


class MLP(nn.Module):
    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        hidden = shape.mlp_ratio * shape.width
        self.up = nn.Linear(shape.width, hidden, bias=False)
        self.gate = nn.Linear(shape.width, hidden, bias=False) if shape.mlp == "swiglu" else None
        self.out = nn.Linear(hidden, shape.width, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.out(F.gelu(self.up(x)) if self.gate is None else F.silu(self.gate(x)) * self.up(x))


class Block(nn.Module):
    def __init__(self, shape: Architecture, recompute: bool) -> None:
        super().__init__()
        self.recompute = recompute
        self.norm1 = make_norm(shape, shape.width)
        self.attention = Attention(shape)
        self.norm2 = make_norm(shape, shape.width)
        self.mlp = MLP(shape)

    def forward(self, x: Tensor, rotary: Tensor) -> Tensor:
        if self.recompute and torch.is_grad_enabled():
            return checkpoint(self._residuals, x, rotary, use_reentrant=False)
        return self._residuals(x, rotary)

    def _residuals(self, x: Tensor, rotary: Tensor) -> Tensor:
        x = x + self.attention(self.norm1(x), rotary)
        return x + self.mlp(self.norm2(x))
