"""What each parameter does in the model, which decides its decay and whether Muon takes it."""

from torch import nn

from lit_adana.optim.options import Group

ROLES = ("embedding", "attention", "mlp", "head", "norm")
BLOCK_ROLES = ("attention", "mlp")
UNDECAYED_ROLES = ("embedding", "norm")

_HEAD_NAMES = {"head", "lm_head", "embed_out", "unembed", "classifier"}


def parameter_roles(model: nn.Module) -> dict[nn.Parameter, str]:
    """The role of each trainable parameter, from the type and the name of its module."""
    embeddings = {m.weight for m in model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag)}
    roles = {}
    for name, param in model.named_parameters():
        path = name.lower().split(".")[:-1]
        if not param.requires_grad:
            continue
        if param in embeddings:
            roles[param] = "embedding"
        elif param.ndim < 2:
            roles[param] = "norm"
        elif any("attn" in part or "attention" in part for part in path):
            roles[param] = "attention"
        elif _HEAD_NAMES.intersection(path) or path == ["output"]:
            roles[param] = "head"
        else:
            roles[param] = "mlp"
    return roles


def parameter_groups(model: nn.Module) -> list[Group]:
    """One group for each role, with no decay on embeddings, norm scales and biases.

    `nn.Embedding` weights are "embedding", vectors are "norm", matrices under a module named like
    `attn` or `attention` are "attention", those under `head`, `lm_head`, `embed_out`, `unembed`,
    `classifier` or a top-level `output` are "head", and all other matrices are "mlp".
    """
    roles = parameter_roles(model)
    groups = []
    for role in ROLES:
        if params := [param for param in roles if roles[param] == role]:
            no_decay = {"weight_decay": 0.0} if role in UNDECAYED_ROLES else {}
            groups.append({"params": params, "role": role, **no_decay})
    return groups
