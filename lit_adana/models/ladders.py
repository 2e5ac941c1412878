"""Ladders: families of models in which one number, the heads, sets the size."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from lit_adana.errors import InputError, check_choice, check_count

GPT2_ROWS = 50_304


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


def _enoki(heads: int, head_dim: int | None, vocab_size: int) -> Architecture:
    return Architecture(
        heads, head_dim or 64, 3 * heads // 4, vocab_size,
        mlp="gelu", mlp_ratio=4, norm="layer", gated_attention=False, counts_norms=False,
    )  # fmt: skip


def _qwen3(heads: int, head_dim: int | None, vocab_size: int) -> Architecture:
    return Architecture(
        heads, head_dim or 128, 2 * heads, vocab_size,
        mlp="swiglu", mlp_ratio=3, norm="rms", gated_attention=True, counts_norms=True,
    )  # fmt: skip


LADDERS: dict[str, Callable[[int, int | None, int], Architecture]] = {"enoki": _enoki, "qwen3": _qwen3}


def architecture(ladder: str, heads: int, *, head_dim: int | None = None, vocab_size: int = GPT2_ROWS) -> Architecture:
    """The rung of `ladder` ("enoki" or "qwen3") with this many heads."""
    check_choice("ladder", ladder, LADDERS)
    check_count("heads", heads)
    check_count("vocab_size", vocab_size)
    if head_dim is not None:
        check_count("head_dim", head_dim, least=2)
        if head_dim % 2:
            raise InputError(f"head_dim must be even, since RoPE turns pairs of channels; it is {head_dim}.")
    shape = LADDERS[ladder](heads, head_dim, vocab_size)
    if shape.layers < 1:
        raise InputError(f"{ladder} with heads={heads} has no layers. Use more heads.")
    return shape
