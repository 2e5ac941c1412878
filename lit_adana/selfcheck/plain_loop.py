"""Enoki as one would write it in plain PyTorch: compiled whole, with full logits and fused AdamW."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lit_adana.models import Architecture
from lit_adana.models.layers import rotary_table


class _Block(nn.Module):
    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        d, self.heads = shape.width, shape.heads
        self.norms = nn.ModuleList(nn.LayerNorm(size, bias=False) for size in (d, shape.head_dim, shape.head_dim, d))
        self.qkv, self.out = nn.Linear(d, 3 * d, bias=False), nn.Linear(d, d, bias=False)
        self.mlp = nn.Sequential(nn.Linear(d, 4 * d, bias=False), nn.GELU(), nn.Linear(4 * d, d, bias=False))

    def forward(self, x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        def rotate(t: Tensor) -> Tensor:
            a, b = t.chunk(2, dim=-1)
            return torch.cat([a * cos - b * sin, b * cos + a * sin], dim=-1).transpose(1, 2)

        q, k, v = self.qkv(self.norms[0](x)).unflatten(-1, (3, self.heads, -1)).unbind(2)
        q, k = rotate(self.norms[1](q)), rotate(self.norms[2](k))
        attended = F.scaled_dot_product_attention(q, k, v.transpose(1, 2), is_causal=True)
        x = x + self.out(attended.transpose(1, 2).flatten(2))
        return x + self.mlp(self.norms[3](x))


def plain_step(
    shape: Architecture, batch: Tensor, bfloat16: bool = True, rows: int | None = None
) -> Callable[[], None]:
    """One optimizer step on `batch`, which is taken `rows` sequences at a time."""
    with batch.device:
        embedding, norm = nn.Embedding(shape.vocab_size, shape.width), nn.LayerNorm(shape.width, bias=False)
        blocks = nn.ModuleList(_Block(shape) for _ in range(shape.layers))
        head = nn.Linear(shape.width, shape.vocab_size, bias=False)
    params = list(nn.ModuleList([embedding, blocks, norm, head]).parameters())
    optimizer = torch.optim.AdamW(params, 1e-4, fused=True)
    cos, sin = rotary_table(batch.size(1) - 1, shape.head_dim, head.weight)

    @torch.compile
    def loss(tokens: Tensor, targets: Tensor) -> Tensor:
        x = embedding(tokens)
        for block in blocks:
            x = block(x, cos, sin)
        return F.cross_entropy(head(norm(x)).flatten(0, 1), targets.flatten())

    def step() -> None:
        parts = batch.split(rows or len(batch))
        for part in parts:
            with torch.autocast(batch.device.type, torch.bfloat16, bfloat16):
                value = loss(part[:, :-1], part[:, 1:])
            (value / len(parts)).backward()
        nn.utils.clip_grad_norm_(params, 0.5)
        optimizer.step()
        optimizer.zero_grad()

    return step
