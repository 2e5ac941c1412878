"""The paper's main ladder. It is exported as a Persimmon."""

from typing import Any

from torch import Tensor

from lit_adana.models.ladders.ladder import Export, Ladder, Read, Tensors
from lit_adana.models.layers import NORM_EPS
from lit_adana.models.shape import Architecture


def _shape(heads: int, head_dim: int | None, vocab_size: int) -> Architecture:
    return Architecture(
        heads, head_dim or 64, 3 * heads // 4, vocab_size,
        mlp="gelu", mlp_ratio=4, norm="layer", gated_attention=False, counts_norms=False,
    )  # fmt: skip


def _config(shape: Architecture) -> dict[str, Any]:
    kind = {"architectures": ["PersimmonForCausalLM"], "model_type": "persimmon", "hidden_act": "gelu"}
    return kind | {"qk_layernorm": True, "layer_norm_eps": NORM_EPS}


def _tensors(shape: Architecture, read: Read) -> Tensors:
    """Persimmon's biases are all zero."""

    def with_bias(name: str, weight: Tensor) -> Tensors:
        yield f"model.{name}.weight", weight
        yield f"model.{name}.bias", weight.new_zeros(len(weight))

    names = {"norm1": "input_layernorm", "norm2": "post_attention_layernorm", "attention.out": "self_attn.dense"}
    names |= {"attention.query_norm": "self_attn.q_layernorm", "attention.key_norm": "self_attn.k_layernorm"}
    names |= {"mlp.up": "mlp.dense_h_to_4h", "mlp.out": "mlp.dense_4h_to_h"}
    yield "model.embed_tokens.weight", read("embedding")
    for layer in range(shape.layers):
        qkv = read(f"blocks.{layer}.attention.qkv").view(3, shape.heads, shape.head_dim, -1)
        yield from with_bias(f"layers.{layer}.self_attn.query_key_value", qkv.transpose(0, 1).flatten(0, 2))
        for ours, theirs in names.items():
            yield from with_bias(f"layers.{layer}.{theirs}", read(f"blocks.{layer}.{ours}"))
    yield from with_bias("final_layernorm", read("norm"))
    yield "lm_head.weight", read("head")


LADDER = Ladder(_shape, Export(_config, _tensors))
