"""A parameter that was frozen when the optimizer was made joins it with its first gradient.

It joins a group that is already there, since a scheduler knows only those.
"""

import weakref
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from lit_adana.errors import InputError
from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.groups.roles import BLOCK_ROLES, NOT_MATRICES, UNDECAYED_ROLES, every_role, groups_by_role
from lit_adana.optim.options import Group
from lit_adana.optim.step.hooks import before_each_update

_JOINED = "joined"  # the names of a group's last parameters, by which a new optimizer can load its state


def train_once_unfrozen(
    optimizer: Optimizer,
    model: nn.Module,
    roles: Mapping[str, str] | None = None,
    lr_scales: Mapping[str, float] | None = None,
) -> None:
    named = dict(model.named_parameters())
    optimizer.register_load_state_dict_pre_hook(lambda loading, saved: rejoin(loading, named, saved["param_groups"]))
    frozen = {param: name for name, param in named.items() if not param.requires_grad and param.is_floating_point()}
    if frozen:
        known = {param: role for param, role in every_role(model, roles).items() if param in frozen and role}
        _Waiting(optimizer, frozen, groups_by_role(model, known, roles), lr_scales or {})


def rejoin(optimizer: Optimizer, named: Mapping[str, Tensor], saved_groups: list[Group]) -> None:
    """Put the parameters that joined a saved run where they stood in it, whether they are frozen now or not."""
    joined = [[named[name] for name in group.get(_JOINED, ())] for group in saved_groups]
    if not (moved := {param for params in joined for param in params}):
        return
    groups = optimizer.param_groups
    for group in groups:
        group["params"] = [param for param in group["params"] if param not in moved]
    groups[:] = [group for group in groups if group["params"]]
    for group, params in zip(groups, joined, strict=False):
        group["params"] += params


class _Waiting:
    """`own_groups` are those that the frozen parameters would have had."""

    def __init__(
        self, optimizer: Optimizer, names: dict[Any, str], own_groups: list[Group], lr_scales: Mapping[str, float]
    ) -> None:
        self._optimizer, self._names, self._lr_scales = weakref.ref(optimizer), names, lr_scales
        self._places = {param: (group, index) for group in own_groups for index, param in enumerate(group["params"])}
        before_each_update(optimizer, self._join_those_with_gradients)
        # A GradScaler and the clipping look at the groups before the step, so it joins during the backward pass.
        join = weakref.WeakMethod(self._join)
        for param in self._places:
            param.requires_grad_(True)
            param.register_post_accumulate_grad_hook(lambda thawed: (method := join()) and method(thawed))
            param.requires_grad_(False)

    @torch._disable_dynamo
    def _join_those_with_gradients(self, _: Optimizer) -> None:
        for param in [param for param in self._places if param.grad is not None and param.requires_grad]:
            self._join(param)

    def _join(self, param: Tensor) -> None:
        if param not in self._places or not (optimizer := self._optimizer()):
            return
        own, index = self._places[param]
        if not any(held is param for group in optimizer.param_groups for held in group["params"]):
            group = self._group_like(own, optimizer, self._names[param])
            for key in NOT_MATRICES:
                if index in own.get(key, ()):
                    group[key] = [*group.get(key, ()), len(group["params"])]
            group["params"].append(param)
            group[_JOINED] = [*group.get(_JOINED, ()), self._names[param]]
        del self._places[param]

    def _group_like(self, own: Group, optimizer: Optimizer, name: str) -> Group:
        has_matrix_rule = isinstance(optimizer, RuleOptimizer) and optimizer._rules[1] is not None

        def treatment(group: Group) -> tuple[Any, ...]:
            role = group["role"]
            matrices = (role in BLOCK_ROLES, group.get("stacked")) if has_matrix_rule else ()
            return role in UNDECAYED_ROLES, self._lr_scales.get(role, 1), matrices

        alike = [group for group in optimizer.param_groups if "role" in group and treatment(group) == treatment(own)]
        if not alike:
            raise InputError(
                f"{name} was frozen when the optimizer was made, and no group treats its parameters as the role "
                f"{own['role']} needs. Make the optimizer before you freeze it, or add it with add_param_group."
            )
        return next((group for group in alike if group["role"] == own["role"]), alike[0])
