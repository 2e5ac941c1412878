"""The paper's second ladder, with gated attention. It is exported as a dense Qwen3-Next."""

from typing import Any

import torch

from lit_adana.models.ladders.ladder import Export, Ladder, Read, Tensors
from lit_adana.models.layers import NORM_EPS
from lit_adana.models.shape import Architecture


def _shape(heads: int, head_dim: int | None, vocab_size: int) -> Architecture:
    return Architecture(
        heads, head_dim or 128, 2 * heads, vocab_size,
        mlp="swiglu", mlp_ratio=3, norm="rms", gated_attention=True, counts_norms=True,
    )  # fmt: skip


def _config(shape: Architecture) -> dict[str, Any]:
    kind = {"architectures": ["Qwen3NextForCausalLM"], "model_type": "qwen3_next", "hidden_act": "silu"}
    dense = {"layer_types": ["full_attention"] * shape.layers, "mlp_only_layers": list(range(shape.layers))}
    return kind | dense | {"num_key_value_heads": shape.heads, "head_dim": shape.head_dim, "rms_norm_eps": NORM_EPS}


def _tensors(shape: Architecture, read: Read) -> Tensors:
    """Its norms store the scale minus 1, and each head's gate follows that head's queries."""
    norms = {"norm1": "input_layernorm", "norm2": "post_attention_layernorm"}
    norms |= {"attention.query_norm": "self_attn.q_norm", "attention.key_norm": "self_attn.k_norm"}
    matrices = {"attention.out": "self_attn.o_proj", "mlp.gate": "mlp.gate_proj", "mlp.up": "mlp.up_proj"}
    matrices["mlp.out"] = "mlp.down_proj"
    yield "model.embed_tokens.weight", read("embedding")
    for layer in range(shape.layers):
        ours, theirs = f"blocks.{layer}", f"model.layers.{layer}"
        queries, keys, values = read(f"{ours}.attention.qkv").chunk(3)
        by_head = [part.view(shape.heads, shape.head_dim, -1) for part in (queries, read(f"{ours}.attention.gate"))]
        yield f"{theirs}.self_attn.q_proj.weight", torch.cat(by_head, dim=1).flatten(0, 1)
        yield f"{theirs}.self_attn.k_proj.weight", keys.clone()
        yield f"{theirs}.self_attn.v_proj.weight", values.clone()
        yield from ((f"{theirs}.{name}.weight", read(f"{ours}.{own}")) for own, name in matrices.items())
        yield from ((f"{theirs}.{name}.weight", read(f"{ours}.{own}") - 1) for own, name in norms.items())
    yield "model.norm.weight", read("norm") - 1
    yield "lm_head.weight", read("head")


LADDER = Ladder(_shape, Export(_config, _tensors))
