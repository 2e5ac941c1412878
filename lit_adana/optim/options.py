"""Defaults and checks of the hyperparameters, shared by all optimizers."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lit_adana.errors import InputError, as_switch, check_choice, check_count, check_range

Group = dict[str, Any]

OMEGA = 4.0  # the paper's
_MOST_WEIGHT_DECAY = 0.2  # by default, in torch's convention
HORIZON_RATIO = 10.0
DELTA = 8.0
KAPPA = 0.85
EPS = 1e-8
CLIPSNR = 2.0
BETAS = (0.9, 0.999)
COVARIANCE_BETA = 0.95
REFRESH_EVERY = 10
MAX_ROTATED_SIDE = 10_000

_RANGES = {
    "lr": "[0, inf)",
    "omega": "[0, inf)",
    "horizon_ratio": "(0, inf]",
    "delta": "(0, inf)",
    "kappa": "[0, 1]",
    "alpha_scale": "[0, inf)",
    "eps": "(0, inf)",
    "clipsnr": "(0, inf]",
    "momentum": "[0, 1)",
    "covariance_beta": "[0, 1)",
}
_AS_TORCH = _RANGES | {"eps": "[0, inf)"}
_CHOICES = {"convention": ("paper", "released"), "decay": ("log-time", "constant")}
_SWITCHES = ("fused", "split_qkv", "bfloat16", "nesterov", "maximize", "correct_covariances")
_MUON_SCALINGS = ("original", "match_rms_adamw", "spectral_unclamped")


def step_dtype(param: Tensor) -> torch.dtype:
    """That of a step's arithmetic: at least float32."""
    return torch.promote_types(param.dtype, torch.float32)


def state_dtype(param: Tensor, group: Group) -> torch.dtype:
    """That of the averages."""
    is_narrow = group.get("state_dtype") == torch.bfloat16 and not param.is_complex()
    return torch.bfloat16 if is_narrow else step_dtype(param)


def default_omega(peak_lr: float, total_steps: int) -> float:
    """The paper's ω, unless that would take more than the updates can give back, and so erase a model."""
    return min(OMEGA, _MOST_WEIGHT_DECAY * peak_lr * total_steps)


def is_fused(group: Group) -> bool:
    """Either of torch's fast steps, or no preference, means ours. Neither means the plain one."""
    fused, foreach = group["fused"], group.get("foreach")
    return bool(fused or foreach or (fused is None and foreach is None))


def check_options(group: Group, *, as_torch: bool = False) -> None:
    """Check each hyperparameter that `group` has, and store it as a Python number, unless it is a tensor."""
    for name, interval in (_AS_TORCH if as_torch else _RANGES).items():
        if name in group and (name != "omega" or group[name] is not None):
            group[name] = _checked(name, group[name], interval)
    for name, choices in _CHOICES.items():
        if name in group:
            check_choice(name, group[name], choices)
    group |= {name: as_switch(name, group[name]) for name in _SWITCHES if isinstance(group.get(name), str)}
    if group.get("state_dtype") is not None:  # a config gives its name
        check_choice("state_dtype", name := str(group["state_dtype"]).removeprefix("torch."), ("float32", "bfloat16"))
        group["state_dtype"] = getattr(torch, name)
    if group.get("peak_lr") is not None:
        group["peak_lr"] = _number(group["peak_lr"])
        check_range("peak_lr", group["peak_lr"], "(0, inf)")
    for name, least in (("refresh_every", 1), ("max_rotated_side", 0), ("ns_steps", 0)):
        if name in group:
            check_count(name, group[name], least)
    if "betas" in group:
        group["betas"] = _numbers("betas", group["betas"], 2, "[0, 1)")
    if "ns_coefficients" in group:
        group["ns_coefficients"] = _numbers("ns_coefficients", group["ns_coefficients"], 3, "(-inf, inf)")
    if group.get("adjust_lr_fn") is not None:
        check_choice("adjust_lr_fn", group["adjust_lr_fn"], _MUON_SCALINGS)
    check_range("weight_decay", _number(group.get("weight_decay")), "[0, inf)", optional=True)
    if group.get("total_steps") is not None:
        check_range("total_steps", group["total_steps"], "[1, inf)")
        group["total_steps"] = int(group["total_steps"])
    elif group.get("omega", 0) != 0:
        raise InputError(
            "total_steps is needed to schedule the weight decay. "
            "Pass the planned number of updates, or omega=0 for no decay."
        )


def _number(value: Any) -> Any:
    """The number in a tensor or an array of one element."""
    return value.item() if hasattr(value, "shape") and math.prod(value.shape) == 1 else value


def _checked(name: str, value: Any, interval: str) -> Any:
    """A tensor stays the one that was given, since a scheduler may change it in place."""
    check_range(name, _number(value), interval)
    return value if isinstance(value, Tensor) else float(_number(value))


def _numbers(name: str, values: Any, count: int, interval: str) -> tuple[Any, ...]:
    """From any sequence: a list of Hydra's, an array or a tensor too."""
    is_sequence = (
        hasattr(values, "__len__") and getattr(values, "ndim", None) != 0 and not isinstance(values, str | Mapping)
    )
    if not is_sequence or len(values) != count:
        raise InputError(f"{name} must be {({2: 'two', 3: 'three'})[count]} numbers, not {values!r}.")
    return tuple(_checked(f"each of {name}", value, interval) for value in values)


def arguments_of(constructors_locals: dict[str, Any]) -> Group:
    """A constructor's options, from its `locals()`."""
    return {name: value for name, value in constructors_locals.items() if name not in ("self", "params", "__class__")}


def refuse_weight_decay(group: Group) -> None:
    """Refuse torch's coupled `weight_decay`: read as ω, its usual 0.1 would be almost no decay."""
    if not (weight_decay := group.get("weight_decay")):
        return
    conversion = "omega = weight_decay * lr * total_steps"
    check_range("weight_decay", weight_decay, "[0, inf)")
    if group.get("total_steps"):
        conversion += f" = {weight_decay * float(group['lr']) * group['total_steps']:.4g}"
    raise InputError(
        f"weight_decay={weight_decay} is not supported: the decay is set by omega (at most {OMEGA:g} by default), "
        f"which the learning rate does not scale. The same constant decay is {conversion}, "
        "with decay='constant'. Only weight_decay=0, for no decay, is accepted. from_adamw converts an AdamW."
    )


def resolve_group(group: Group, defaults: Group, ignores: tuple[str, ...] = ("maximize", "amsgrad")) -> Group:
    """A checked copy of `group`, with the defaults filled in and its peak learning rate noted."""
    resolved = defaults | group
    # An ω beside weight_decay=0 was asked for, and acts. A group's own weight_decay=0 exempts it from the optimizer's.
    source = group if "weight_decay" in group else resolved
    if source.get("weight_decay") == 0 and source.get("omega") is None:
        resolved["omega"] = 0.0
    check_options(resolved)
    refuse_weight_decay(resolved)
    if ignored := [name for name in ignores if resolved.get(name)]:
        raise InputError(f"This optimizer has no {ignored[0]} option, and a group sets it.")
    note_peak(resolved, is_shared="peak_lr" not in group)
    return resolved


def note_peak(group: Group, *, is_shared: bool) -> None:
    """A `peak_lr` that the user gave is final. Otherwise it is the group's `lr`, until a scheduler says more.

    One that all groups share is the schedule's, which timm multiplies by each group's `lr_scale`.
    """
    if given := group.get("peak_lr"):
        given *= group.get("lr_scale", 1.0) if is_shared else 1.0
        group["peak_lr_given"] = True
    group["peak_lr"] = group["peak_lr_noted"] = float(given or group["lr"])
