"""Factories for `model.network`, as a user might write them."""

import torch
import torch.nn.functional as F
from torch import nn


class Block(nn.Module):
    def __init__(self, width, dropout, causal):
        super().__init__()
        self.qkv, self.up, self.down = nn.Linear(width, 3 * width), nn.Linear(width, width), nn.Linear(width, width)
        self.dropout, self.causal = nn.Dropout(dropout), causal
        self.register_buffer("drift", torch.zeros(width), persistent=False)
        nn.init.zeros_(self.down.weight)

    def forward(self, x):
        mixed = F.scaled_dot_product_attention(*self.qkv(x)[:, None].chunk(3, -1), is_causal=self.causal)[:, 0]
        y = x + self.dropout(self.down(F.gelu(self.up(mixed)))) - self.drift.clone()
        if self.training and self.dropout.p:
            self.drift.lerp_(y.detach().mean((0, 1)), 0.2)
        return y


class Tiny(nn.Module):
    """Its names say nothing of the roles. With dropout, it also has a buffer that training changes."""

    def __init__(self, vocab_size, seq_len, width=8, dropout=0.0, tied=False, causal=True, context=None):
        super().__init__()
        self.table = nn.Parameter(0.3 * torch.randn(vocab_size, width))
        self.places = nn.Embedding(context or seq_len, width)
        self.stack = nn.ModuleList(Block(width, dropout, causal) for _ in range(2))
        self.last = self.table if tied else nn.Parameter(0.1 * torch.randn(vocab_size, width))

    def forward(self, tokens):
        x = self.table[tokens] + self.places(torch.arange(tokens.size(1), device=tokens.device))
        for block in self.stack:
            x = block(x)
        return x @ self.last.T


class Experts(nn.Module):
    """The byte of a full stop has an expert of its own, which many batches do not use."""

    def __init__(self, vocab_size, seq_len):
        super().__init__()
        self.embed, self.head = nn.Embedding(vocab_size, 8), nn.Linear(8, vocab_size)
        self.common, self.rare = nn.Linear(8, 8), nn.Linear(8, 8)

    def forward(self, tokens):
        x, stops = self.embed(tokens), tokens == ord(".")
        return self.head(self.common(x) + self.rare(x) * stops[..., None] if stops.any() else self.common(x))


class Mixing(nn.Module):
    def __init__(self, vocab_size, seq_len, how):
        super().__init__()
        self.embed, self.head, self.how = nn.Embedding(vocab_size, 8), nn.Linear(8, vocab_size), how
        self.conv, self.norm = nn.Conv1d(8, 8, 3, padding=1), nn.BatchNorm1d(8)

    def forward(self, tokens):
        x = self.embed(tokens).mT
        mixed = {
            "centred convolution": lambda: self.conv(x),
            "pairs": lambda: F.avg_pool1d(x, 2).repeat_interleave(2, -1),
            "faint mean": lambda: x + 0.01 * x.mean(-1, keepdim=True),
            "batch norm": lambda: self.norm(x),
        }.get(self.how, lambda: x)()
        logits = self.head(mixed.mT)
        wrong = {"last only": logits[:, -1], "transposed": logits.mT, "tuple": (logits, None), "few": logits[..., :99]}
        return wrong.get(self.how, logits)


class Projected(nn.Module):
    """It runs only if its buffers have the precision of its parameters. Its convolution is depthwise."""

    def __init__(self, vocab_size, seq_len):
        super().__init__()
        self.embed, self.head = nn.Embedding(vocab_size, 8), nn.Linear(8, vocab_size)
        self.conv = nn.Conv1d(8, 8, 2, groups=8, padding=1)
        self.register_buffer("projection", 0.2 * torch.randn(8, 8))

    def forward(self, tokens):
        return self.head(self.conv(self.embed(tokens).mT).mT[:, :-1] @ self.projection)
