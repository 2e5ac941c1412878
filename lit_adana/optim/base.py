"""The torch optimizer that runs a `Rule`."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from lit_adana.errors import InputError
from lit_adana.optim import rules, shards
from lit_adana.optim.fused import Launch, launches
from lit_adana.optim.muon import muon_direction
from lit_adana.optim.options import Group, resolve_group
from lit_adana.optim.roles import BLOCK_ROLES
from lit_adana.optim.rules import Rule
from lit_adana.optim.schedules import NEED_TOTAL_STEPS


def state_dtype(param: Tensor) -> torch.dtype:
    """At least float32: late in a run, ρ·(g − m) is too small to change a bfloat16 `m`."""
    return torch.promote_types(param.dtype, torch.float32)


class RuleOptimizer(Optimizer):
    """Applies `rule` to every parameter, or `matrix_rule`, if given, to the blocks' matrices."""

    def __init__(self, params: ParamsT, rule: Rule, defaults: Group, matrix_rule: Rule | None = None) -> None:
        self._rules = (rule, matrix_rule)
        super().__init__(params, defaults)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_rules": self._rules}

    def add_param_group(self, param_group: Group) -> None:
        group = resolve_group(param_group, self.defaults)
        if self._rules[0].momentum in NEED_TOTAL_STEPS and group["total_steps"] is None:
            raise InputError("total_steps is needed: this optimizer's momentum depends on the run's length.")
        super().add_param_group(group)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        # torch has just cast the state to each weight's dtype, which rounds it for bfloat16 weights.
        saved_ids = chain.from_iterable(group["params"] for group in state_dict["param_groups"])
        params = chain.from_iterable(group["params"] for group in self.param_groups)
        for saved_id, param in zip(saved_ids, params, strict=True):
            for name, value in state_dict["state"].get(saved_id, {}).items():
                if name == "step":
                    self.state[param][name] = int(value)
                elif isinstance(value, Tensor):
                    self.state[param][name] = value.to(param.device, state_dtype(param), copy=True)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for group in self.param_groups:
            for param in group["params"]:
                if param.grad is not None:
                    _check_gradient(param)
        # All bookkeeping comes first: between passes over memory, Python would run from cold caches.
        for launch in [launch for group in self.param_groups for launch in self._plan_step(group)]:
            launch()
        return loss

    def _plan_step(self, group: Group) -> Iterator[Launch]:
        """Count the group's step, and give the calls that carry it out."""
        alike: dict[tuple[Any, ...], list[Any]] = {}
        for param in group["params"]:
            if param.grad is not None:
                rule = self._rule_for(group, param)
                state = self.state[param] = self._state_of(rule, param)
                alike.setdefault((rule, state["step"], param.device, param.dtype, param.grad.dtype), []).append(param)
        for (rule, t, *_), params in alike.items():
            packed = self._packed_coefficients(rule, group, params[0], t)
            if rule.orthogonal:  # Muon's directions are new tensors, so they are made and used up one at a time
                yield from (partial(self._update, rule, group, [param], packed) for param in params)
            else:
                yield from self._launches(rule, group, params, packed)
            for param in params:
                self.state[param]["step"] = t + 1

    def _update(self, rule: Rule, group: Group, params: list[Tensor], packed: Tensor) -> None:
        for launch in self._launches(rule, group, params, packed):
            launch()

    def _launches(self, rule: Rule, group: Group, params: list[Tensor], packed: Tensor) -> Iterator[Launch]:
        names = rule.state_names
        items = [self._operands(rule, group, param, names) for param in params]
        return launches(rule, items, packed, fused=group["fused"])

    def _operands(self, rule: Rule, group: Group, param: Any, names: tuple[str, ...]) -> list[Tensor]:
        """This rank's part of the weight, the gradient and the state."""
        state, grad = self.state[param], param.grad
        if rule.orthogonal:
            grad, state["momentum_buffer"] = self._muon_direction(group, param, state)
        tensors = [param, grad, *(state[name] for name in names)]
        return [shards.local(tensor) for tensor in tensors] if shards.is_sharded(param) else tensors

    def _rule_for(self, group: Group, param: Tensor) -> Rule:
        rule, matrix_rule = self._rules
        if matrix_rule and param.ndim >= 2 and group.get("role", BLOCK_ROLES[0]) in BLOCK_ROLES:
            return matrix_rule
        return rule

    def _state_of(self, rule: Rule, param: Tensor) -> dict[str, Any]:
        """The parameter's state, or the one it starts with."""
        if state := self.state.get(param):
            return state
        names = (*rule.state_names, *["momentum_buffer"] * rule.orthogonal)
        return {"step": 0} | {name: torch.zeros_like(param, dtype=state_dtype(param)) for name in names}

    def _packed_coefficients(self, rule: Rule, group: Group, param: Tensor, t: int) -> Tensor:
        # As a tensor the scalars cause no recompilation, and from pinned memory no wait for the device.
        host = torch.tensor(rules.coefficients(rule, group, t), dtype=state_dtype(param), device="cpu")
        packed = (host.pin_memory() if param.is_cuda else host).to(param.device, non_blocking=param.is_cuda)
        if (divisor := getattr(self, "grad_scale", None)) is not None and not rule.orthogonal:
            packed[0] /= divisor.to(param.device)
        return packed

    def _muon_direction(self, group: Group, param: Any, state: dict[str, Any]) -> tuple[Tensor, Tensor]:
        grad = param.grad.to(state_dtype(param))
        if (divisor := getattr(self, "grad_scale", None)) is not None:
            grad = grad / divisor.to(param.device)
        with torch.autocast(param.device.type, enabled=False):
            return muon_direction(grad, state["momentum_buffer"], group["momentum"], group["bfloat16"])


def _check_gradient(param: Any) -> None:
    if param.grad.layout != torch.strided:
        raise RuntimeError(
            f"Sparse gradients are not supported, and a parameter of shape {tuple(param.shape)} has one. "
            "Build the embedding with sparse=False."
        )
    if param.is_complex():
        raise RuntimeError("Complex parameters are not supported. Store them with torch.view_as_real.")
