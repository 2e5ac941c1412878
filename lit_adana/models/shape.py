"""The shapes of a ladder's transformer, and the counts that follow from them."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Architecture:
    """Everything that decides the shapes of a `Transformer`."""

    heads: int
    head_dim: int
    layers: int
    vocab_size: int
    mlp: str  # "gelu" or "swiglu"
    mlp_ratio: int
    norm: str  # "layer" or "rms"
    gated_attention: bool
    counts_norms: bool  # whether the paper's P includes this ladder's norm scales

    @property
    def width(self) -> int:
        return self.heads * self.head_dim

    @property
    def parameter_shapes(self) -> list[tuple[str, tuple[int, ...]]]:
        """The role and the shape of each trainable tensor."""
        d, hidden = self.width, self.mlp_ratio * self.width
        block: list[tuple[str, tuple[int, ...]]] = [("attention", (3 * d, d)), ("mlp", (d, hidden))]
        block += [("attention", (d, d))] * (1 + self.gated_attention)
        block += [("mlp", (hidden, d))] * (2 if self.mlp == "swiglu" else 1)
        block += [("norm", (d,)), ("norm", (self.head_dim,))] * 2
        table = (self.vocab_size, d)
        return [("embedding", table), *block * self.layers, ("norm", (d,)), ("head", table)]

    @property
    def params_by_role(self) -> dict[str, int]:
        """The number of trainable parameters."""
        counts = dict.fromkeys(("embedding", "attention", "mlp", "head", "norm"), 0)
        for role, shape in self.parameter_shapes:
            counts[role] += math.prod(shape)
        return counts

    @property
    def non_embedding_params(self) -> int:
        """The paper's P."""
        by_role = self.params_by_role
        return by_role["attention"] + by_role["mlp"] + self.counts_norms * by_role["norm"]

    @property
    def total_params(self) -> int:
        """The paper's D = P + 2dV."""
        return self.non_embedding_params + 2 * self.width * self.vocab_size

    def flops_per_token(self, seq_len: int) -> int:
        """The matrix work of a training step, with causal attention: 6(P + dV) + 6·L·d·seq."""
        return 6 * (self.non_embedding_params + self.width * (self.vocab_size + self.layers * seq_len))
