"""The paper's weight decay for optimizers that have a decoupled `weight_decay` of their own."""

from typing import Any, TypeVar

from torch import optim
from torch.optim.optimizer import Optimizer, ParamsT

from lit_adana.errors import InputError
from lit_adana.optim.options import HORIZON_RATIO, OMEGA, Group, check_options, resolve_group
from lit_adana.optim.roles import UNDECAYED_ROLES
from lit_adana.optim.schedules import scheduled_decay

AnyOptimizer = TypeVar("AnyOptimizer", bound=Optimizer)

_COUPLED = (optim.RMSprop, optim.Adagrad, optim.Adadelta, optim.Adamax, optim.ASGD)


def add_log_time_decay(
    optimizer: AnyOptimizer, total_steps: int, *, omega: float = OMEGA, horizon_ratio: float = HORIZON_RATIO
) -> AnyOptimizer:
    """Make `optimizer` decay its weights by s·ω/(max(T/Ω, 1) + t) a step, and return it.

    Each group's `weight_decay` is replaced before every step. Groups that have it at 0 while others
    do not stay without decay. The schedule's position is kept in the groups, so `state_dict` saves
    it. torch does not pickle hooks: call this again on an unpickled or deep-copied optimizer.

    >>> import torch
    >>> weight = torch.nn.Parameter(torch.ones(1))
    >>> optimizer = add_log_time_decay(torch.optim.AdamW([weight]), total_steps=1000)
    >>> weight.grad = torch.zeros(1)
    >>> optimizer.step()
    >>> round(weight.item(), 4)
    0.96
    """
    schedule = {
        "total_steps": total_steps,
        "omega": omega,
        "horizon_ratio": horizon_ratio,
        "decay": "log-time",
    }
    check_options(schedule)
    for group in optimizer.param_groups:
        _check_decoupled(optimizer, group)
    zero_opts_out = any(group["weight_decay"] for group in optimizer.param_groups)

    def adopt_new_groups() -> None:
        for group in optimizer.param_groups:
            if "decay_step" in group:
                continue
            if group.get("role") in UNDECAYED_ROLES or (zero_opts_out and not group["weight_decay"]):
                group.setdefault("omega", 0.0)
            group.update(schedule | group)
            group["peak_lr"] = float(group.get("max_lr", group.get("initial_lr", group["lr"])))
            steps = (optimizer.state.get(param, {}).get("step", 0) for param in group["params"])
            group["decay_step"] = max(map(int, steps), default=0)

    def before_step(*_: Any) -> None:
        adopt_new_groups()
        _set_weight_decay(optimizer)

    adopt_new_groups()
    if not hasattr(optimizer, "_decay_hook"):
        _hook_decay(optimizer, before_step)
    return optimizer


class ScheduledAdamW(optim.AdamW):
    """torch's AdamW, with its `weight_decay` set from ω before each step."""

    def __init__(self, params: ParamsT, options: Group) -> None:
        self._options = options
        own = {name: options[name] for name in ("lr", "betas", "eps", "fused")}
        check_options(own)
        super().__init__(params, **own, weight_decay=0.0)
        _hook_decay(self, _set_weight_decay)

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(resolve_group(param_group, self._options) | {"decay_step": 0})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_options": self._options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "_decay_hook"):
            _hook_decay(self, _set_weight_decay)


def _hook_decay(optimizer: Any, before_step: Any) -> None:
    optimizer._decay_hook = optimizer.register_step_pre_hook(before_step)
    optimizer.register_step_post_hook(_count_step)


def _set_weight_decay(optimizer: Optimizer, *_: Any) -> None:
    for group in optimizer.param_groups:
        # torch multiplies by 1 − lr·weight_decay, which must not fall below 0.
        shrink = min(scheduled_decay(group, group["decay_step"]), 1.0)
        group["weight_decay"] = shrink / float(group["lr"]) if shrink else 0.0


def _count_step(optimizer: Optimizer, *_: Any) -> None:
    for group in optimizer.param_groups:
        group["decay_step"] += 1


def _check_decoupled(optimizer: Optimizer, group: Group) -> None:
    name = type(optimizer).__name__
    if "omega" in group and "decay_step" not in group and "peak_lr" in group:
        raise InputError(f"{name} schedules its own decay. Set its omega and decay options instead.")
    if "weight_decay" not in group:
        raise InputError(f"{name} has no weight_decay to schedule.")
    with_momentum = isinstance(optimizer, optim.SGD) and group["momentum"]
    if with_momentum or isinstance(optimizer, _COUPLED) or group.get("decoupled_weight_decay") is False:
        raise InputError(
            f"{name} adds its weight_decay to the gradient, and the schedule needs decoupled decay. "
            "Use AdamW, or decoupled_weight_decay=True where the optimizer offers it."
        )
