"""Dealing a matrix method's matrices out to the ranks, which the trainer does under DDP and FSDP2.

After this, only a matrix's owner has the method's state of it, so `state_dict` alone is no longer whole.
"""

from typing import Any, NamedTuple

from torch import Tensor
from torch.optim import Optimizer

from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.matrix import batch
from lit_adana.optim.matrix.owners import OneRank
from lit_adana.optim.rules import Rule


def _matrices(optimizer: Optimizer) -> dict[Tensor, Rule]:
    if not isinstance(optimizer, RuleOptimizer):
        return {}
    rules = {param: optimizer._rule_for(group, param) for group in optimizer.param_groups for param in group["params"]}
    return {param: rule for param, rule in rules.items() if rule.matrix_method}


def share_matrices(optimizer: Any) -> None:
    """From here on, one rank works on each matrix. Every rank must have the same gradients, or its shard of them."""
    if matrices := _matrices(optimizer):
        optimizer._owners = OneRank([p for p in group["params"] if p in matrices] for group in optimizer.param_groups)


def is_shared_out(optimizer: Any) -> bool:
    return bool(_matrices(optimizer)) and optimizer._owners.ranks > 1


class Holding(NamedTuple):
    """What this rank keeps of one matrix's state."""

    shared: tuple[str, ...]  # the names of what every rank has, laid out like the parameter
    is_owner: bool  # and so has all the rest, whole


def holdings(optimizer: Any) -> dict[Tensor, Holding]:
    return {
        param: Holding(batch.shared_names(rule), bool(optimizer._owners.owned([param])))
        for param, rule in _matrices(optimizer).items()
    }
