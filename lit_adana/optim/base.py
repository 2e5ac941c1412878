"""The torch optimizer that runs a `Rule`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from lit_adana.errors import InputError
from lit_adana.migrations import optimizer_states, pickles
from lit_adana.migrations.roles import regroup_for
from lit_adana.optim import rules
from lit_adana.optim.converting.following import Follower
from lit_adana.optim.decay.checks import DecayChecks
from lit_adana.optim.groups.roles import BLOCK_ROLES, NOT_MATRICES
from lit_adana.optim.matrix import batch
from lit_adana.optim.matrix.layout import check_layouts, flattened_error
from lit_adana.optim.matrix.owners import EveryRank
from lit_adana.optim.options import Group, is_fused, resolve_group, state_dtype
from lit_adana.optim.rules import MASTER, MISSED, NEED_TOTAL_STEPS, Coefficients, Rule
from lit_adana.optim.step import shards
from lit_adana.optim.step.fused import Launch, launches
from lit_adana.optim.step.hooks import note_step, refuse_graph_capture
from lit_adana.optim.step.precision import averages_for, saved_states


class RuleOptimizer(Optimizer):
    """Applies `rule` to every parameter, or `matrix_rule`, if given, to the blocks' matrices."""

    _owners = EveryRank()
    _clip_divisor: Tensor | None = None  # set by `clipped_gradients`
    _follower: Follower | None = None  # set by `from_adamw`

    def __init__(self, params: ParamsT, rule: Rule, defaults: Group, matrix_rule: Rule | None = None) -> None:
        self._rules = (rule, matrix_rule)
        self._checks = DecayChecks(defaults.get("omega"))
        self._vectors: set[Tensor] = set()  # those that were given as such, unlike the flat tensors of ZeRO
        # Generic code reads a key that exists as a number, and looks for it in a saved state.
        unset = [name for name in ("weight_decay", "peak_lr") if defaults.get(name) is None]
        unset += [] if defaults.get("split_qkv") else ["split_qkv"]
        super().__init__(params, {name: value for name, value in defaults.items() if name not in unset})

    @property
    def param_groups(self) -> list[Group]:
        """With what a scheduler has set since in the AdamW that this was converted from, if any."""
        if "param_groups" not in vars(self):  # in Lightning's wrapper, which is of this class and passes the name on
            raise AttributeError("param_groups")
        if self._follower:
            self._follower.pass_on(self, vars(self)["param_groups"])
        return vars(self)["param_groups"]

    @param_groups.setter
    def param_groups(self, groups: list[Group]) -> None:
        vars(self)["param_groups"] = groups

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_rules": self._rules, "_checks": self._checks, "_vectors": self._vectors}

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_a_pickle = "_rules" in state  # torch ends a load with this call too
        super().__setstate__(pickles.current_attributes(state) if is_a_pickle else state)
        if is_a_pickle and self._rules[0].is_drop_in:
            self.state.update(optimizer_states.drop_in_states(self.state, self.param_groups))

    def add_param_group(self, param_group: Group) -> None:
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, not {type(param_group).__name__}.")
        group = self._resolved(param_group)
        if self._rules[0].momentum in NEED_TOTAL_STEPS and group["total_steps"] is None:
            raise InputError("total_steps is needed: this optimizer's momentum depends on the run's length.")
        super().add_param_group(group)
        try:
            self._check_parameters(group)
        except InputError:
            self.param_groups.pop()
            raise
        self._vectors.update(param for param in group["params"] if param.ndim < 2)
        self._checks.add(group)

    def _resolved(self, param_group: Group) -> Group:
        return resolve_group(param_group, self.defaults)

    def _check_parameters(self, group: Group) -> None:
        if self._takes_matrices(group):
            check_layouts(group)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Our part of a load comes after the user's pre-hooks, and before their post-hooks."""
        adopted: dict[str, Any] = {}

        def before(_: Optimizer, given: dict[str, Any]) -> dict[str, Any]:
            adopted.update(self._adopted(given))
            self._checks.before_load(self, given)
            return adopted

        def after(_: Optimizer) -> None:
            if self._follower:
                self._follower.pass_back(vars(self)["param_groups"])
            for param, saved in saved_states(self, adopted):
                self.state[param].update(averages_for(param, saved), step=self._step_count(int(saved.get("step", 0))))
            for group in self.param_groups:  # torch's distributed checkpoint reads every key that a step would make
                for param in filter(self.state.get, group["params"]):
                    self._state_of(self._rule_for(group, param), param)
            self._checks.after_load(self)

        with (
            self.register_load_state_dict_pre_hook(before),
            self.register_load_state_dict_post_hook(after, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _adopted(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        """The state as this optimizer keeps it. Another kind's is refused."""
        needed = self.defaults.keys() & {"omega", "delta", "kappa", "betas", "momentum", "covariance_beta"}
        self._check_own_kind(state_dict, needed)
        regroup_for(self, state_dict)
        return state_dict

    def _check_own_kind(self, state_dict: dict[str, Any], options: set[str], optional: tuple[str, ...] = ()) -> None:
        missing = {name for group in state_dict["param_groups"] for name in options - group.keys()}
        for state in filter(None, state_dict["state"].values()):
            lacking = [set(batch.elementwise_names(rule)) - {*state, *optional} for rule in self._rules if rule]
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
        groups = self.param_groups
        for group in groups:
            self._check_before_step(group)
        clock = None
        if any("omega" in group or "role_lr_scale" in group for group in groups):
            clock = self._steps_of_the_run()
            self._checks.before_step(self, [clock] * len(groups))
        # All bookkeeping comes first: between passes over memory, Python would run from cold caches.
        for launch in [launch for group in groups for launch in self._plan_step(group, clock)]:
            launch()
        note_step(self, self._clip_divisor)

    def _check_before_step(self, group: Group) -> None:
        params, takes_matrices = group["params"], self._takes_matrices(group)
        if takes_matrices and all(p.ndim < 2 for p in params) and not self._vectors.issuperset(params):
            raise flattened_error()
        for param in params:
            if param.grad is None:
                continue
            if param.grad.layout != torch.strided:
                raise RuntimeError(
                    f"Sparse gradients are not supported, and a parameter of shape {tuple(param.shape)} has one. "
                    "Build the embedding with sparse=False."
                )
            if param.is_complex() and self._rule_for(group, param).matrix_method:
                raise RuntimeError("Muon and SOAP do not support complex parameters. Give those to ADanaW.")
            shards.gradient(param)

    def _steps_of_the_run(self) -> int:
        """By the parameters that are in the groups now, since ZeRO calls `step` for a few of them at a time."""
        states = (self.state.get(param, {}) for group in self.param_groups for param in group["params"])
        return max((int(state.get("step", 0)) + state.get(MISSED, 0) for state in states), default=0)

    def _plan_step(self, group: Group, clock: int | None) -> Iterator[Launch]:
        """Count the group's step, and give the calls that carry it out."""
        alike: dict[tuple[Any, ...], list[Any]] = {}
        for param in group["params"]:
            if param.grad is None:
                continue
            rule = self._rule_for(group, param)
            state = self.state[param] = self._state_of(rule, param)
            if param.dtype != state_dtype(param) and MASTER not in state:
                state[MASTER] = param.to(state_dtype(param))
            seen = int(state["step"])
            if clock is not None and clock > seen and group.get("omega"):
                state[MISSED] = clock - seen
            times = batch.updates_done(rule, group, param, seen), state.get(MISSED, 0)
            alike.setdefault((rule, times, param.device, param.dtype, param.grad.dtype), []).append(param)
            state["step"] += 1
        for (rule, (t, missed), *_), params in alike.items():
            if rule.matrix_method:  # its directions are new tensors, so they are made and used up a batch at a time
                for equal in batch.batches(params, self._owners):
                    yield partial(self._update_matrices, rule, group, equal, t, missed)
            else:
                grads, c = [shards.local(param.grad) for param in params], rules.coefficients(rule, group, t, missed)
                yield from self._launches(rule, group, params, grads, c, self._clip_divisor)

    def _update_matrices(self, rule: Rule, group: Group, params: list[Tensor], t: int, missed: int) -> None:
        assert rule.matrix_method
        states = {param: self.state[param] for param in params}
        found = batch.directions(rule, group, states, t, owners=self._owners, divisor=self._clip_divisor)
        for name, stacked in found.elementwise_state.items():
            torch._foreach_copy_([shards.local(state[name]) for state in states.values()], stacked.unbind())
        for param, changed in found.matrix_state.items():
            states[param].update(changed)
        if t >= 0:
            final_rule = rule.matrix_method.final_rule(rule)
            c = rules.coefficients(final_rule, group, t, missed)
            for launch in self._launches(final_rule, group, params, list(found.directions), c, None):
                launch()

    def _launches(
        self, rule: Rule, group: Group, params: list[Tensor], grads: list[Tensor], c: Coefficients, divisor: Any
    ) -> Iterator[Launch]:
        # As a tensor the scalars cause no recompilation, and from pinned memory no wait for the device.
        like = shards.local(params[0])
        keys = rule.state_keys if like.dtype == state_dtype(like) else (*rule.state_keys, MASTER)
        host = torch.tensor(c, dtype=state_dtype(like), device="cpu")
        packed = (host.pin_memory() if like.is_cuda else host).to(like.device, non_blocking=like.is_cuda)
        if divisor is not None:
            packed[:1].div_(divisor.to(like.device))
        items = [
            [shards.local(param), grad, *(shards.local(self.state[param][key]) for key in keys)]
            for param, grad in zip(params, grads, strict=True)
        ]
        return launches(rule, items, packed, fused=is_fused(group))

    def _takes_matrices(self, group: Group) -> bool:
        return self._rules[1] is not None and group.get("role", BLOCK_ROLES[0]) in BLOCK_ROLES

    def _rule_for(self, group: Group, param: Tensor) -> Rule:
        rule, matrix_rule = self._rules
        if not (matrix_rule and param.ndim >= 2 and param.numel() and self._takes_matrices(group)):
            return rule
        is_left_out = any(group["params"][index] is param for key in NOT_MATRICES for index in group.get(key, ()))
        return rule if is_left_out else matrix_rule

    def _step_count(self, steps: int) -> Any:
        """A drop-in counts in a tensor on the host, as torch's optimizers do."""
        return torch.tensor(float(steps), dtype=torch.float32, device="cpu") if self._rules[0].is_drop_in else steps

    def _state_of(self, rule: Rule, param: Tensor) -> dict[str, Any]:
        """The parameter's state. What it lacks starts from zero, as `long_avg` does after AdamW's steps."""
        state = self.state.get(param, {})
        if "step" not in state:
            state["step"] = self._step_count(0)
        for key in batch.elementwise_names(rule):
            if key not in state:
                state[key] = torch.zeros_like(param, dtype=state_dtype(param))
        return state
