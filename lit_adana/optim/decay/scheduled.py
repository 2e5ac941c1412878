"""The paper's weight decay for torch's AdamW, and for any other package's optimizer."""

from typing import Any, TypeVar

import torch
from torch import optim
from torch.optim.optimizer import Optimizer, ParamsT

from lit_adana.errors import InputError
from lit_adana.migrations import pickles
from lit_adana.migrations.roles import regroup_for
from lit_adana.optim.decay.checks import DecayChecks
from lit_adana.optim.groups.roles import UNDECAYED_ROLES
from lit_adana.optim.options import HORIZON_RATIO, Group, check_options, note_peak, resolve_group
from lit_adana.optim.rules import MASTER, scheduled_decay
from lit_adana.optim.step import shards
from lit_adana.optim.step.hooks import before_each_update, is_schedule_free, note_step, refuse_graph_capture, unwrapped
from lit_adana.optim.step.precision import step_in_float32

AnyOptimizer = TypeVar("AnyOptimizer", bound=Optimizer)


def add_log_time_decay(
    optimizer: AnyOptimizer,
    total_steps: int,
    *,
    omega: float | None = None,
    horizon_ratio: float = HORIZON_RATIO,
    peak_lr: float | None = None,
) -> AnyOptimizer:
    """Make `optimizer` decay its parameters by s·ω/(max(T/Ω, 1) + t) a step, and return it.

    The symbols and the default ω are `ADana`'s.

    A hook shrinks the parameters before each update, and keeps the optimizer's own `weight_decay` at 0. Groups that had
    it at 0 while others did not stay without decay. An optimizer that keeps its own copy of the parameters, as a
    schedule-free one does, would undo the decay, and is refused. The schedule's position is kept in the groups, so
    `state_dict` saves it. torch does not pickle hooks: call this again on an unpickled or deep-copied optimizer.

    >>> import torch
    >>> weight = torch.nn.Parameter(torch.ones(1))
    >>> optimizer = add_log_time_decay(torch.optim.AdamW([weight], lr=0.01), total_steps=1000)
    >>> weight.grad = torch.zeros(1)
    >>> optimizer.step()
    >>> round(weight.item(), 4)
    0.98
    """
    options = {"total_steps": total_steps, "omega": omega, "horizon_ratio": horizon_ratio, "decay": "log-time"}
    options |= {} if peak_lr is None else {"peak_lr": peak_lr}
    check_options(options)
    target = unwrapped(optimizer)
    if is_schedule_free(target):
        raise _keeps_a_copy(target)
    for group in target.param_groups:
        if "omega" in group and "decay_step" not in group and "peak_lr" in group:
            raise InputError(f"{type(target).__name__} schedules its own decay. Set its omega and decay options.")
        if "weight_decay" not in group or group.get("lr") is None:
            raise InputError(f"{type(target).__name__} has no weight_decay and lr to schedule.")
    if not hasattr(target, "_decay_schedule"):
        _AddedSchedule(target, options)
    return optimizer


class _Schedule:
    """Hooks that set each group's `weight_decay` before a step, and count the step after it."""

    def __init__(self, optimizer: Any, checks: DecayChecks) -> None:
        self._checks, self._entered = checks, False
        self._stepped: dict[int, set[int]] = {}  # by a group's id, its first parameter in each call of its last step
        optimizer._decay_schedule = self
        # Given this flag, GradScaler calls `step` even after an overflow, and the hooks would count that.
        optimizer._step_supports_amp_scaling = False
        optimizer.register_step_pre_hook(self._before_step)
        optimizer.register_step_post_hook(self._after_step)
        optimizer.register_load_state_dict_pre_hook(checks.before_load)
        optimizer.register_load_state_dict_post_hook(checks.after_load)
        optimizer.register_load_state_dict_post_hook(lambda _: self._stepped.clear())
        step_in_float32(optimizer)

    def _weight_decay(self, group: Group) -> float:
        return _share(group) / float(group["lr"]) if _share(group) else 0.0

    @torch._disable_dynamo
    def _before_step(self, optimizer: Optimizer, *_: Any) -> None:
        refuse_graph_capture(optimizer)
        for group in optimizer.param_groups:
            if not self._entered and self._goes_on_with_its_step(group):
                group["decay_step"] -= 1
        self._checks.before_step(optimizer, [group["decay_step"] for group in optimizer.param_groups])
        for group in optimizer.param_groups:
            group["weight_decay"] = self._weight_decay(group)
        self._entered = True

    def _goes_on_with_its_step(self, group: Group) -> bool:
        """ZeRO-3 calls `step` several times a step, each with another part of the parameters in the groups."""
        if not group["params"]:
            return False
        first, stepped = id(group["params"][0]), self._stepped.setdefault(id(group), set())
        if first in stepped:
            stepped.clear()
        stepped.add(first)
        return len(stepped) > 1

    @torch._disable_dynamo
    def _after_step(self, optimizer: Optimizer, *_: Any) -> None:
        if self._entered:  # a `step` that calls its parent's runs the hooks twice
            for group in optimizer.param_groups:
                group["decay_step"] += bool(group["params"])
            note_step(optimizer)
        self._entered = False


class _AddedSchedule(_Schedule):
    """The schedule on someone else's optimizer, whose groups may be added or replaced at any time."""

    def __init__(self, optimizer: Optimizer, options: Group) -> None:
        self._options, self._checks, self._is_due = options, DecayChecks(None), False
        self._zero_opts_out = any(group["weight_decay"] for group in optimizer.param_groups)
        self._adopt_new_groups(optimizer)
        optimizer.register_step_pre_hook(self._adopt_new_groups)
        super().__init__(optimizer, self._checks)
        before_each_update(optimizer, self._decay)
        self._first_step = optimizer.register_step_post_hook(self._check_for_a_copy)

    def _weight_decay(self, group: Group) -> float:
        self._is_due |= not self._entered
        return 0.0

    @torch._disable_dynamo
    @torch.no_grad()
    def _decay(self, optimizer: Optimizer) -> None:
        for group in optimizer.param_groups if self._is_due else ():  # once, however often a step calls its closure
            params = [shards.local(param) for param in group["params"] if param.grad is not None]
            if params and _share(group):
                torch._foreach_mul_(params, 1 - _share(group))
        self._is_due = False

    @torch._disable_dynamo
    def _check_for_a_copy(self, optimizer: Optimizer, *_: Any) -> None:
        self._first_step.remove()
        if any(_has_a_copy(param, state) for param, state in optimizer.state.items() if isinstance(state, dict)):
            raise _keeps_a_copy(optimizer)

    @torch._disable_dynamo
    def _adopt_new_groups(self, optimizer: Optimizer, *_: Any) -> None:
        for group in [group for group in optimizer.param_groups if "decay_step" not in group]:
            if group.get("role") in UNDECAYED_ROLES or (self._zero_opts_out and not group["weight_decay"]):
                group.setdefault("omega", 0.0)
            is_shared = "peak_lr" not in group
            group.update(self._options | group)
            note_peak(group, is_shared=is_shared)
            self._checks.add(group)
            group["decay_step"] = _steps_of_the_run(optimizer)


def _share(group: Group) -> float:
    return min(scheduled_decay(group, group["decay_step"]), 1.0)  # more would flip the parameters' signs


def _has_a_copy(param: Any, state: dict[str, Any]) -> bool:
    def is_near_it(other: Any) -> bool:
        if not isinstance(other, torch.Tensor) or other.shape != param.shape or other.is_sparse:
            return False
        first, second = (shards.local(each).detach().flatten()[:4096].cpu().float() for each in (param, other))
        return len(first) > 16 and bool((first - second).norm() < 0.5 * (first - first.mean()).norm())

    # SGD's first momentum is the gradient, which under a quadratic loss may be the parameter.
    return not is_near_it(param.grad) and any(is_near_it(value) for name, value in state.items() if name != MASTER)


def _keeps_a_copy(optimizer: Optimizer) -> InputError:
    return InputError(
        f"{type(optimizer).__name__} keeps its own copy of the parameters, which would undo a decay that is applied to "
        "them. Use its own weight_decay."
    )


def _steps_of_the_run(optimizer: Optimizer) -> int:
    """Where the decay of a new group begins."""
    if counted := [group["decay_step"] for group in optimizer.param_groups if "decay_step" in group]:
        return max(counted)
    return max((int(state.get("step", 0)) for state in optimizer.state.values() if isinstance(state, dict)), default=0)


class ScheduledAdamW(optim.AdamW):
    """torch's AdamW, with its `weight_decay` set from ω before each step."""

    def __init__(self, params: ParamsT, options: Group) -> None:
        self._options, self._checks = options, DecayChecks(options["omega"])
        own = {name: options[name] for name in ("lr", "betas", "eps", "fused")}
        check_options(own)
        super().__init__(params, **own, weight_decay=0.0)
        _Schedule(self, self._checks)

    def add_param_group(self, param_group: Group) -> None:
        group: Group = resolve_group(param_group, self._options, ignores=()) | {"decay_step": _steps_of_the_run(self)}
        super().add_param_group(group)
        self._checks.add(group)
        if len({shards.sharding(param) for param in group["params"]}) > 1:
            group.update(fused=False, foreach=False)  # one call cannot take plain and sharded tensors

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not all("decay_step" in group for group in state_dict["param_groups"]):
            raise InputError(
                "This state was saved by another kind of optimizer: it has no decay schedule. "
                "To go on from torch's AdamW, load the state into that, and call add_log_time_decay on it."
            )
        regroup_for(self, state_dict)
        super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_options": self._options, "_checks": self._checks}

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_a_pickle = not hasattr(self, "_decay_schedule")  # torch ends a load with this call too
        super().__setstate__(pickles.current_attributes(state) if is_a_pickle else state)
        if is_a_pickle:
            _Schedule(self, self._checks)
