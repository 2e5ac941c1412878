"""The memory that a run needs on each device."""

from lit_adana.models.loss import CHUNK_LOGITS
from lit_adana.optim.inspection import state_bytes
from lit_adana.training.recipe import Plan

_FLOAT32 = 4


def memory_per_device(plan: Plan, rows: int, *, shards: int, replicas: int, bfloat16: bool) -> dict[str, int]:
    """Bytes. Weights, gradients and optimizer state are counted; the rest is an estimate.

    `shards` devices share one copy of the model, and there are `replicas` copies.
    """
    shape, tokens = plan.shape, rows * plan.seq_len
    by_role = shape.params_by_role
    weights = _FLOAT32 * sum(by_role.values())
    state = state_bytes(plan.recipe.optimizer, shape.parameter_shapes, total_steps=plan.steps, **plan.optimizer_args)

    narrow = 2 if bfloat16 else _FLOAT32
    # For each token and channel: the residual stream, queries and keys in float32, then the matrices' inputs.
    mlp_tensors = shape.mlp_ratio * (4 if shape.mlp == "swiglu" else 2)
    block = 4 * _FLOAT32 + narrow * (8 + 2 * shape.gated_attention + mlp_tensors)
    kept = shape.layers * _FLOAT32 + block if plan.recipe.activation_checkpointing else shape.layers * block
    logits = min(tokens * shape.vocab_size, CHUNK_LOGITS) * (narrow + 3 * _FLOAT32 * (not plan.recipe.compile))
    head = by_role["head"] * (_FLOAT32 + 2 * narrow)

    if shards > 1:  # two gathered units, and the gradient of one
        buffers = 3 * _FLOAT32 * max(by_role["head"], shape.non_embedding_params // shape.layers)
    else:  # DDP's buckets
        buffers = weights * (replicas > 1)
    parts = {
        "weights": weights // shards,
        "gradients": weights // shards,
        "optimizer": state.elementwise // shards + state.matrices,
        "communication": buffers,
        "activations": tokens * shape.width * kept + logits + head,
    }
    return parts | {"total": sum(parts.values())}
