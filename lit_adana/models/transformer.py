"""A pre-norm, decoder-only transformer with untied embeddings and no biases."""

import math
import zlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from lit_adana.models.layers import Block, Embedding, make_norm, rotary_table
from lit_adana.models.loss import Head
from lit_adana.models.shape import Architecture


class Transformer(nn.Module):
    """`model(tokens)` gives logits, (B, S, V). `model(tokens, targets)` gives the mean `Loss`.

    Args:
        shape: From `architecture`.
        seed: Decides the initial parameters, whatever the device or torch's random state.
        z_loss: The weight of log²Z in the objective.
        activation_checkpointing: Recompute each block in the backward pass, to save memory.
    """

    def __init__(
        self,
        shape: Architecture,
        *,
        seed: int = 0,
        z_loss: float = 0.0,
        activation_checkpointing: bool = False,
    ) -> None:
        super().__init__()
        self.shape, self.seed = shape, seed
        device = torch.get_default_device()
        with torch.device("meta"):
            self.embedding = Embedding(shape.vocab_size, shape.width)
            self.blocks = nn.ModuleList(Block(shape, activation_checkpointing) for _ in range(shape.layers))
            self.norm = make_norm(shape, shape.width)
            self.head = Head(shape.width, shape.vocab_size, z_loss)
        if device.type != "meta":
            self.to_empty(device=device)
            self.load_state_dict(dict(self.initial_weights()))

    def forward(self, tokens: Tensor, targets: Tensor | None = None, *, divisor: int | None = None) -> Any:
        """With `divisor`, the loss is the sum over tokens divided by it, as micro-batches need."""
        return self.head(self.hidden_states(tokens), targets, 1 / (divisor or tokens.numel()))

    def hidden_states(self, tokens: Tensor) -> Tensor:
        """What the head sees, (B, S, d)."""
        x = self.embedding(tokens)
        rotary = rotary_table(tokens.size(1), self.shape.head_dim, x)
        for block in self.blocks:
            x = block(x, rotary)
        return self.norm(x)

    def next_logits(self, tokens: Tensor) -> Tensor:
        """Those of the last position alone, (B, V)."""
        return self.hidden_states(tokens)[:, -1] @ self.head.weight.T

    def initial_weights(self) -> Iterator[tuple[str, Tensor]]:
        """Each whole tensor in turn, on the CPU, so that a sharded model can start from the same ones."""
        for name, param in self.named_parameters():
            if param.ndim == 1:
                yield name, torch.ones(param.shape, device="cpu")
                continue
            std = 1 / math.sqrt(param.size(1))
            if name.endswith(".out.weight"):
                std /= math.sqrt(2 * self.shape.layers)
            generator = torch.Generator().manual_seed(zlib.crc32(f"{self.seed}/{name}".encode()))
            weight = torch.empty(param.shape, dtype=torch.float32, device="cpu")
            yield name, weight.normal_(std=std, generator=generator)

    def compile_parts(self) -> None:
        """Compile in place. The blocks share one compilation, and `state_dict` keeps its keys."""
        for block in self.blocks:
            block.compile(dynamic=False)
        self.head.compile_loss()
