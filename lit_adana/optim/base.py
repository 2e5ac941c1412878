"""The torch optimizer that runs a `Rule`."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from lit_adana.compat.old_releases import pickled_matrix_method
from lit_adana.compat.old_roles import regroup_for
from lit_adana.errors import InputError
from lit_adana.optim import rules, shards
from lit_adana.optim.decay.checks import DecayChecks
from lit_adana.optim.fused import Launch, launches
from lit_adana.optim.matrix import batch
from lit_adana.optim.matrix.layout import check_layouts
from lit_adana.optim.matrix.owners import EveryRank
from lit_adana.optim.options import Group, resolve_group, state_dtype, wants_decay
from lit_adana.optim.roles import BLOCK_ROLES
from lit_adana.optim.rules import MASTER, NEED_TOTAL_STEPS, Rule
from lit_adana.optim.stepping import note_step, refuse_graph_capture


class RuleOptimizer(Optimizer):
    """Applies `rule` to every parameter, or `matrix_rule`, if given, to the blocks' matrices."""

    _owners = EveryRank()
    _clip_divisor: Tensor | None = None  # set by `clipped_gradients`

    def __init__(self, params: ParamsT, rule: Rule, defaults: Group, matrix_rule: Rule | None = None) -> None:
        self._rules = (rule, matrix_rule)
        self._checks = DecayChecks(wants_decay(defaults))
        self._checks.reads_weight_decay = rule.is_drop_in and "omega" not in defaults
        # Generic code reads a key that exists as a number, and looks for it in the states of earlier releases.
        unset = [name for name in ("weight_decay", "peak_lr") if defaults.get(name) is None]
        unset += [] if defaults.get("split_qkv") else ["split_qkv"]
        super().__init__(params, {name: value for name, value in defaults.items() if name not in unset})
        if matrix_rule and not all("role" in group for group in self.param_groups):
            warnings.warn(
                "These parameters have no roles, so Muon or SOAP takes every matrix, embeddings and the head too. "
                "Pass the module itself, or groups with a 'role'.",
                stacklevel=3,
            )

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_rules": self._rules, "_checks": self._checks}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__.setdefault("_checks", DecayChecks(0.0))
        rule, matrix_rule = self._rules
        if matrix_rule and isinstance(name := matrix_rule.matrix_method, str | bool):  # as earlier releases pickled it
            self._rules = (rule, matrix_rule._replace(matrix_method=pickled_matrix_method(name)))

    def add_param_group(self, param_group: Group) -> None:
        group = self._resolved(param_group)
        if self._rules[0].momentum in NEED_TOTAL_STEPS and group["total_steps"] is None:
            raise InputError("total_steps is needed: this optimizer's momentum depends on the run's length.")
        super().add_param_group(group)
        if self._takes_matrices(group):
            try:
                shards.refuse_flattened(group["params"])
                check_layouts(group)
            except InputError:
                self.param_groups.pop()
                raise

    def _resolved(self, param_group: Group) -> Group:
        return resolve_group(param_group, self.defaults)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._check_own_kind(state_dict)
        regroup_for(self, state_dict)
        self._checks.before_load(self)
        super().load_state_dict(state_dict)
        self._checks.after_load(self)
        # torch has just cast the state to each parameter's dtype, which rounds it for bfloat16 ones.
        saved_ids = chain.from_iterable(group["params"] for group in state_dict["param_groups"])
        params = chain.from_iterable(group["params"] for group in self.param_groups)
        for saved_id, param in zip(saved_ids, params, strict=True):
            for name, value in state_dict["state"].get(saved_id, {}).items():
                if name == "step":
                    self.state[param][name] = int(value)
                elif isinstance(value, Tensor):
                    self.state[param][name] = value.to(param.device, state_dtype(param), copy=True)

    def _check_own_kind(self, state_dict: dict[str, Any]) -> None:
        needed = self.defaults.keys() & {"omega", "delta", "kappa", "betas", "momentum", "covariance_beta"}
        missing = {name for group in state_dict["param_groups"] for name in needed - group.keys()}
        for state in filter(None, state_dict["state"].values()):
            lacking = [set(batch.elementwise_names(rule)) - state.keys() for rule in self._rules if rule]
            missing |= lacking[0] if all(lacking) else set()
        if missing:
            raise InputError(
                f"This state was saved by another kind of optimizer: it has no {', '.join(sorted(missing))}. "
                "To change the optimizer, load the model's parameters alone and start the optimizer afresh."
            )

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._update_all()
        return loss

    # The step compiles its own kernel. An outer torch.compile would also trace the bookkeeping, and wrongly.
    @torch._disable_dynamo
    def _update_all(self) -> None:
        refuse_graph_capture(self)
        steps = []
        for group in self.param_groups:
            for param in group["params"]:
                if param.grad is not None:
                    _check_gradient(param)
                    shards.gradient(param)
            steps.append(max((self.state[p].get("step", 0) for p in group["params"] if p in self.state), default=0))
        self._checks.before_step(self, steps)
        # All bookkeeping comes first: between passes over memory, Python would run from cold caches.
        for launch in [launch for group in self.param_groups for launch in self._plan_step(group)]:
            launch()
        note_step(self, self._clip_divisor)

    def _plan_step(self, group: Group) -> Iterator[Launch]:
        """Count the group's step, and give the calls that carry it out."""
        alike: dict[tuple[Any, ...], list[Any]] = {}
        for param in group["params"]:
            if param.grad is not None:
                rule = self._rule_for(group, param)
                state = self.state[param] = self._state_of(rule, param)
                if param.dtype != state_dtype(param) and MASTER not in state:
                    state[MASTER] = param.to(state_dtype(param))
                t = batch.updates_done(rule, group, param, state["step"])
                alike.setdefault((rule, t, param.device, param.dtype, param.grad.dtype), []).append(param)
                state["step"] += 1
        for (rule, t, *_), params in alike.items():
            if rule.matrix_method:  # its directions are new tensors, so they are made and used up a batch at a time
                for equal in batch.batches(params, self._owners):
                    yield partial(self._update_matrices, rule, group, equal, t)
            else:
                grads = [shards.local(param.grad) for param in params]
                yield from self._launches(rule, group, params, grads, t, self._clip_divisor)

    def _update_matrices(self, rule: Rule, group: Group, params: list[Tensor], t: int) -> None:
        assert rule.matrix_method
        states = {param: self.state[param] for param in params}
        found = batch.directions(rule, group, states, t, owners=self._owners, divisor=self._clip_divisor)
        for name, stacked in found.elementwise_state.items():
            torch._foreach_copy_([shards.local(state[name]) for state in states.values()], stacked.unbind())
        for param, changed in found.matrix_state.items():
            states[param].update(changed)
        if t >= 0:
            final_rule = rule.matrix_method.final_rule(rule)
            for launch in self._launches(final_rule, group, params, list(found.directions), t, None):
                launch()

    def _launches(
        self, rule: Rule, group: Group, params: list[Tensor], grads: list[Tensor], t: int, divisor: Tensor | None
    ) -> Iterator[Launch]:
        # As a tensor the scalars cause no recompilation, and from pinned memory no wait for the device.
        like = params[0]
        names = rule.state_names if like.dtype == state_dtype(like) else (*rule.state_names, MASTER)
        host = torch.tensor(rules.coefficients(rule, group, t), dtype=state_dtype(like), device="cpu")
        packed = (host.pin_memory() if like.is_cuda else host).to(like.device, non_blocking=like.is_cuda)
        if divisor is not None:
            packed[:1].div_(divisor.to(like.device))
        items = [
            [shards.local(param), grad, *(shards.local(self.state[param][name]) for name in names)]
            for param, grad in zip(params, grads, strict=True)
        ]
        return launches(rule, items, packed, fused=group["fused"])

    def _takes_matrices(self, group: Group) -> bool:
        return self._rules[1] is not None and group.get("role", BLOCK_ROLES[0]) in BLOCK_ROLES

    def _rule_for(self, group: Group, param: Tensor) -> Rule:
        rule, matrix_rule = self._rules
        if not (matrix_rule and param.ndim >= 2 and param.numel() and self._takes_matrices(group)):
            return rule
        is_grouped_kernel = any(group["params"][index] is param for index in group.get("grouped_kernels", ()))
        return rule if is_grouped_kernel else matrix_rule

    def _state_of(self, rule: Rule, param: Tensor) -> dict[str, Any]:
        """The parameter's state, or the one it starts with."""
        if state := self.state.get(param):
            return state
        zeros = {name: torch.zeros_like(param, dtype=state_dtype(param)) for name in batch.elementwise_names(rule)}
        return {"step": 0} | zeros


def _check_gradient(param: Any) -> None:
    if param.grad.layout != torch.strided:
        raise RuntimeError(
            f"Sparse gradients are not supported, and a parameter of shape {tuple(param.shape)} has one. "
            "Build the embedding with sparse=False."
        )
    if param.is_complex():
        raise RuntimeError("Complex parameters are not supported. Store them with torch.view_as_real.")
