"""Looking inside an optimizer without changing it: its schedules, its next update, its memory."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from lit_adana.optim import rules, schedules, shards
from lit_adana.optim.base import RuleOptimizer, state_dtype
from lit_adana.optim.decay import ScheduledAdamW
from lit_adana.optim.options import Group
from lit_adana.optim.registry import create_optimizer
from lit_adana.optim.roles import ROLES
from lit_adana.optim.rules import Coefficients, Rule, Update

# `advance` holds about twenty temporaries, so a tensor is looked at in slices of this length.
_SLICE = 1 << 17


class Preview(NamedTuple):
    """A slice of a parameter, and what the coming step will make of it."""

    weight: Tensor
    update: Update
    coefficients: Coefficients


def rule_of(optimizer: Optimizer, group: Group, param: Tensor) -> Rule | None:
    """The rule that updates `param`, or None if the optimizer's arithmetic is not known here."""
    if isinstance(optimizer, RuleOptimizer):
        return optimizer._rule_for(group, param)
    return rules.ADAMW if isinstance(optimizer, ScheduledAdamW) else None


@torch.no_grad()
def preview(optimizer: Any, group: Group, param: Any) -> Iterator[Preview]:
    """The coming update of this rank's part of `param`, slice by slice. Needs a `rule_of`."""
    rule = rule_of(optimizer, group, param)
    assert rule is not None
    state, grad = optimizer.state.get(param, {}), param.grad
    c = rules.coefficients(rule, group, int(state.get("step", 0)))
    if rule.orthogonal:
        grad, _ = optimizer._muon_direction(group, param, optimizer._state_of(rule, param))
    else:
        c = c._replace(grad_factor=1 / float(getattr(optimizer, "grad_scale", 1.0)))
    stored_as = {"short": "exp_avg", "v": "exp_avg_sq"} if isinstance(optimizer, ScheduledAdamW) else {}

    for start in range(0, max(shards.local(param).numel(), 1), _SLICE):  # an empty shard takes part too
        weight, part = _slice(param, start), _slice(grad, start)
        old = {
            name: _slice(state[stored_as.get(name, name)], start) if state else torch.zeros_like(weight)
            for name in rule.state_names
        }
        yield Preview(weight, rules.advance(rule, weight, part, old, c), c)


def _slice(tensor: Tensor, start: int) -> Tensor:
    return shards.local(tensor).detach().reshape(-1)[start : start + _SLICE].to(state_dtype(tensor))


def schedule_values(optimizer: Optimizer, t: int) -> dict[str, float]:
    """lr, λ, α and β of the update that follows `t` completed ones, where the optimizer has them."""
    groups = optimizer.param_groups
    group = next((group for group in groups if group.get("role") == "mlp"), groups[0])
    values = {"lr": float(group["lr"])}
    if "omega" in group:
        values["lambda"] = schedules.decay_rate(group, t + (group.get("convention") == "released"))
    rule = rule_of(optimizer, group, group["params"][0])
    if rule and rule.momentum:
        c = rules.coefficients(rule, group, t)
        return values | {"alpha": c.alpha_scale * (c.boost + rule.clipped), "beta": 1 - c.m_rate}
    beta = group.get("momentum", group.get("betas", [None])[0])
    return values if beta is None else values | {"beta": float(beta)}


def state_bytes_per_weight(name: str, **options: Any) -> dict[str, float]:
    """The optimizer's state for a float32 weight of each role, measured by one step on a small model."""
    params = {role: torch.nn.Parameter(torch.ones((64,) if role == "norm" else (64, 64))) for role in ROLES}
    groups = [{"params": [param], "role": role} for role, param in params.items()]
    optimizer = create_optimizer(name, groups, lr=1e-3, **({"total_steps": 1000} | options))
    if isinstance(optimizer, RuleOptimizer):
        for group in optimizer.param_groups:
            group["fused"] = False
    for param in params.values():
        param.grad = torch.ones_like(param)
    optimizer.step()
    return {
        role: sum(s.nbytes for s in optimizer.state[param].values() if isinstance(s, Tensor) and s.ndim) / param.numel()
        for role, param in params.items()
    }
