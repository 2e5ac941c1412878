"""A ladder at one size."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from lit_adana.analysis.compute import petaflop_hours
from lit_adana.errors import InputError
from lit_adana.models import Architecture, Transformer
from lit_adana.models.ladders import LADDERS
from lit_adana.models.layers import ROPE_BASE
from lit_adana.networks.description import Build, Network, Pass, PassBytes, Trained
from lit_adana.networks.exported_files import write_plain_json, write_tensors
from lit_adana.optim.step import shards

_FLOAT32 = 4


@dataclass(frozen=True)
class Rung(Network):
    ladder: str
    shape: Architecture
    seq_len: int

    gathers_in_bfloat16 = True
    is_static = True

    @property
    def label(self) -> str:
        return f"{self.ladder} {self.shape.heads}"

    @property
    def vocab_size(self) -> int:
        return self.shape.vocab_size

    @property
    def parameter_shapes(self) -> list[tuple[str, tuple[int, ...]]]:
        return self.shape.parameter_shapes

    @property
    def flops_per_token(self) -> int:
        return self.shape.flops_per_token(self.seq_len)

    def sizes(self) -> dict[str, Any]:
        names = ("heads", "width", "layers", "non_embedding_params", "total_params")
        return {"ladder": self.ladder} | {name: getattr(self.shape, name) for name in names}

    def petaflop_hours(self, tokens: int) -> float:
        return petaflop_hours(self.shape.non_embedding_params, self.shape.total_params, tokens)

    def pass_bytes(self, work: Pass) -> PassBytes:
        shape, wide, narrow = self.shape, work.wide, work.narrow
        head, per_block = shape.params_by_role["head"], shape.non_embedding_params // shape.layers
        stream = work.tokens * shape.width
        # For each token and channel: the residual stream, then queries, keys, values and the matrices' inputs.
        mlp_tensors = shape.mlp_ratio * (3 if shape.mlp == "swiglu" else 2)
        block = 2 * wide + narrow * (8 + 2 * shape.gated_attention + mlp_tensors)
        if not work.compiled:  # each operator keeps its own input
            gate = narrow * (2 + shape.mlp_ratio) if shape.gated_attention else 0
            block += gate + wide * (6 if shape.norm == "rms" else 2)
        kept = shape.layers * wide + block if work.recomputed else shape.layers * block
        cast_weights = narrow * shape.non_embedding_params * (narrow < wide and not work.sharded)
        logits = work.loss_chunk_tokens * shape.vocab_size * (narrow + 4 * _FLOAT32 * (not work.compiled))
        scores = work.keeps_scores * work.tokens * shape.heads * self.seq_len * _FLOAT32  # of one block
        besides = scores if work.recomputed else cast_weights + scores * shape.layers
        return PassBytes(
            kept=stream * (kept + 2 * wide) + besides,
            loss=logits + head * (_FLOAT32 + narrow * (2 - work.sharded)) + stream * 2 * narrow,
            backward=stream * narrow * 3 * shape.mlp_ratio + wide * (head + per_block) + 3 * scores,
            largest_unit=max(head, per_block),
        )

    def settings(self) -> dict[str, Any]:
        sizes = {name: getattr(self.shape, name) for name in ("heads", "head_dim", "vocab_size")}
        return {"ladder": self.ladder} | sizes

    def stored(self) -> dict[str, Any]:
        return {"architecture": asdict(self.shape)}

    def varied(self, seq_len: int, arguments: dict[str, Any]) -> "Rung":
        if arguments:
            raise InputError(f"model.network_args does not apply to {self.label}, which is of a ladder.")
        return replace(self, seq_len=seq_len)

    def build(self, options: Build) -> Transformer:
        with torch.device("meta"):
            model = Transformer(
                self.shape,
                seed=options.seed,
                z_loss=options.z_loss,
                activation_checkpointing=options.activation_checkpointing,
            )
        model.head.chunk_tokens = options.loss_chunk_tokens
        return model

    @torch.no_grad()
    def materialize(self, model: Transformer, device: torch.device, *, initialize: bool = True) -> None:
        """One whole tensor is held at a time."""
        model.to_empty(device=device)
        for name, weight in model.initial_weights() if initialize else ():
            param = model.get_parameter(name)
            param.copy_(shards.laid_out_like(weight, param))

    def sharded_units(self, model: Transformer) -> list[nn.Module]:
        return [model.embedding, *model.blocks, model.head]

    def compile(self, model: Transformer) -> None:
        model.compile_parts()

    def export(self, trained: Trained, folder: Path, token_ids: dict[str, int]) -> str:
        shape, export = self.shape, LADDERS[self.ladder].export
        if export is None:
            raise InputError(f"transformers has no class for the ladder {self.ladder}. Use load_model.")
        write_tensors(export.tensors(shape, lambda name: trained.tensor(f"{name}.weight")), folder)
        rope = {"rope_theta": ROPE_BASE, "partial_rotary_factor": 1.0}
        config: dict[str, Any] = export.config(shape) | {
            "vocab_size": shape.vocab_size,
            "hidden_size": shape.width,
            "intermediate_size": shape.mlp_ratio * shape.width,
            "num_hidden_layers": shape.layers,
            "num_attention_heads": shape.heads,
            "tie_word_embeddings": False,
            "max_position_embeddings": self.seq_len,
            "dtype": trained.content["dtype"],
            "rope_parameters": {"rope_type": "default"} | rope,
            **rope,  # where transformers 4 looks for them
        }
        write_plain_json(folder / "config.json", config | token_ids)
        return (
            f"`AutoModelForCausalLM` loads it as `{config['architectures'][0]}`, which computes the same function as "
            "the model that was trained.\nIt has no relation to the models published under that name."
        )
