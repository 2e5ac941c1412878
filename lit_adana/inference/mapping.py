"""Our two ladders as model classes that transformers ships, so that an export needs no code of ours."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lit_adana.models import Architecture
from lit_adana.models.layers import NORM_EPS, ROPE_BASE

Read = Callable[[str], Tensor]  # one of our parameters, by name
Tensors = Iterator[tuple[str, Tensor]]


class Target(NamedTuple):
    config: dict[str, Any]
    tensors: Callable[[Architecture, Read], Tensors]


def target_of(shape: Architecture) -> Target:
    rope = {"rope_type": "default", "rope_theta": ROPE_BASE, "partial_rotary_factor": 1.0}
    config = {
        "vocab_size": shape.vocab_size,
        "hidden_size": shape.width,
        "intermediate_size": shape.mlp_ratio * shape.width,
        "num_hidden_layers": shape.layers,
        "num_attention_heads": shape.heads,
        "tie_word_embeddings": False,
        "rope_parameters": rope,
        "partial_rotary_factor": 1.0,
    }
    if not shape.gated_attention:
        config |= {"architectures": ["PersimmonForCausalLM"], "model_type": "persimmon", "hidden_act": "gelu"}
        return Target(config | {"qk_layernorm": True, "layer_norm_eps": NORM_EPS}, _persimmon)
    config |= {"architectures": ["Qwen3NextForCausalLM"], "model_type": "qwen3_next", "hidden_act": "silu"}
    config |= {"num_key_value_heads": shape.heads, "head_dim": shape.head_dim, "rms_norm_eps": NORM_EPS}
    dense = {"layer_types": ["full_attention"] * shape.layers, "mlp_only_layers": list(range(shape.layers))}
    return Target(config | dense, _qwen3_next)


def _persimmon(shape: Architecture, read: Read) -> Tensors:
    """Enoki, with biases that are all zero."""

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


def _qwen3_next(shape: Architecture, read: Read) -> Tensors:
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
