"""Opening optimizer states that the first release saved for models whose roles it found differently.

A saved state lists its parameters by position alone. So where today's groups differ from that
release's, each notes the positions that its parameters had then.
"""

import warnings
from typing import Any

from torch import nn
from torch.optim import Optimizer

Group = dict[str, Any]

_KEY = "released_positions"


def mark_changed_groups(model: nn.Module, groups: list[Group]) -> None:
    old: dict[str, list[nn.Parameter]] = {role: [] for role in ("embedding", "attention", "mlp", "head", "norm")}
    embeddings = {m.weight for m in model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag)}
    for name, param in model.named_parameters():
        if param.requires_grad:
            old["embedding" if param in embeddings else _old_role(name, param)].append(param)
    before = [(role, list(map(id, params))) for role, params in old.items() if params]
    if before != [(group["role"], list(map(id, group["params"]))) for group in groups]:
        position = {param: index for index, param in enumerate(p for params in old.values() for p in params)}
        for group in groups:
            group[_KEY] = [position[param] for param in group["params"]]


def mark_one_group(groups: list[Group], named: list[tuple[str, nn.Parameter]]) -> None:
    """Earlier releases made one group of `named_parameters()`, in their own order."""
    position = {param: index for index, (_, param) in enumerate(named)}
    for group in groups:
        group[_KEY] = [position[param] for param in group["params"]]


def _old_role(name: str, param: nn.Parameter) -> str:
    path = name.lower().split(".")[:-1]
    if param.ndim < 2:
        return "norm"
    if any("attn" in part or "attention" in part for part in path):
        return "attention"
    is_head = {"head", "lm_head", "embed_out", "unembed", "classifier"}.intersection(path) or path == ["output"]
    return "head" if is_head else "mlp"


def regroup_for(optimizer: Optimizer, state_dict: dict[str, Any]) -> None:
    """If `state_dict` is of that release, give the optimizer its groups, so that the run goes on as it began."""
    saved, current = state_dict["param_groups"], optimizer.param_groups
    if any(_KEY in group for group in saved):
        return
    marked = [group for group in current if len(group.get(_KEY, ())) == len(group["params"]) > 0]
    by_position = {index: p for group in marked for index, p in zip(group[_KEY], group["params"], strict=True)}
    later = current[len(marked) :]  # groups that were added by hand
    own = saved[: len(saved) - len(later)]
    if not marked or sum(len(group["params"]) for group in own) != len(by_position):
        _keep_layouts(saved, current)
        return
    warnings.warn(
        "This optimizer state is from a release that gave some of this model's parameters other roles. "
        "The run goes on with those roles; `print_roles` shows them.",
        stacklevel=3,
    )
    params = iter(by_position[index] for index in sorted(by_position))
    current[: len(marked)] = [group | {"params": [next(params) for _ in group["params"]]} for group in own]


def _keep_layouts(saved: list[Group], current: list[Group]) -> None:
    """That release did not note which parameters are stacks of matrices."""
    for old, new in zip(saved, current, strict=False):
        if "stacked" in new:
            old.setdefault("stacked", new["stacked"])


def keep_matrices(saved: list[Group], current: list[Group], keys: tuple[str, ...]) -> bool:
    """Earlier releases left fewer matrices out of Muon and SOAP, and their runs go on so. Returns whether any were."""
    has_changed = False
    for old, new in zip(saved, current, strict=False):
        for key in new.keys() & set(keys) - old.keys():
            del new[key]
            has_changed = True
    return has_changed
