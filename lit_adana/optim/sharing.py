"""Dealing a matrix method's matrices out to the ranks, which the trainer does under DDP and FSDP2.

After this, only a matrix's owner has the method's state of it, so `state_dict` alone is no longer whole.
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim import Optimizer

from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.matrix import batch
from lit_adana.optim.matrix.owners import OneRank
from lit_adana.optim.rules import MASTER, Rule, State


def _matrices(optimizer: Optimizer) -> dict[Tensor, Rule]:
    if not isinstance(optimizer, RuleOptimizer):
        return {}
    rules = {param: optimizer._rule_for(group, param) for group in optimizer.param_groups for param in group["params"]}
    return {param: rule for param, rule in rules.items() if rule.matrix_method}


def share_matrices(optimizer: Any) -> None:
    """From here on, one rank works on each matrix. Every rank must have the same gradients, or its shard of them."""
    if matrices := _matrices(optimizer):
        optimizer._owners = OneRank([p for p in group["params"] if p in matrices] for group in optimizer.param_groups)


def names_held(optimizer: Any) -> dict[Tensor, tuple[str, ...]]:
    """For each matrix that another rank owns, the state that this rank has all the same."""
    return {
        param: ("step", MASTER, *batch.elementwise_names(rule))
        for param, rule in _matrices(optimizer).items()
        if not optimizer._owners.owned([param])
    }


def others_state(optimizer: Any) -> dict[Tensor, State]:
    """On rank 0, the state that only other ranks hold, in host memory. Every rank must call this."""
    matrices = _matrices(optimizer)
    if not matrices or optimizer._owners.ranks == 1:
        return {}
    own = [batch.matrix_state(rule, optimizer.state.get(param, {})) for param, rule in matrices.items()]
    described: list[Any] = [[]] * dist.get_world_size()
    dist.all_gather_object(described, [{name: (t.shape, t.dtype) for name, t in state.items()} for state in own])
    collected: dict[Tensor, State] = {}
    for owner, layouts in list(enumerate(described))[1:]:
        for param, state, layout in zip(matrices, own, layouts, strict=True):
            for name, (shape, dtype) in layout.items():
                # One tensor at a time: a gather would take room for as many copies as there are ranks.
                is_own = owner == dist.get_rank()
                tensor = state[name].contiguous() if is_own else torch.empty(shape, dtype=dtype, device=param.device)
                dist.broadcast(tensor, owner)
                if dist.get_rank() == 0:
                    collected.setdefault(param, {})[name] = tensor.cpu()
    return collected
