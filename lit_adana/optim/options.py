"""Defaults and checks of the hyperparameters, shared by all optimizers."""

from typing import Any

from torch import Tensor

from lit_adana.errors import InputError, check_choice, check_range

Group = dict[str, Any]

OMEGA = 4.0
HORIZON_RATIO = 10.0
DELTA = 8.0
KAPPA = 0.85
EPS = 1e-8
CLIPSNR = 2.0
BETAS = (0.9, 0.999)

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
}
_CHOICES = {"convention": ("paper", "released"), "decay": ("log-time", "constant")}


def check_options(group: Group) -> None:
    """Check each hyperparameter that `group` has, and store it as a plain Python number."""
    for name, interval in _RANGES.items():
        if name in group:
            value = group[name]
            check_range(name, float(value) if isinstance(value, Tensor) else value, interval)
            group[name] = value if isinstance(value, Tensor) else float(value)
    for name, choices in _CHOICES.items():
        if name in group:
            check_choice(name, group[name], choices)
    if "betas" in group:
        if not isinstance(group["betas"], list | tuple) or len(group["betas"]) != 2:
            raise InputError(f"betas must be two numbers, not {group['betas']!r}.")
        for beta in group["betas"]:
            check_range("each of betas", beta, "[0, 1)")
        group["betas"] = tuple(float(beta) for beta in group["betas"])
    if group.get("total_steps") is not None:
        check_range("total_steps", group["total_steps"], "[1, inf)")
        group["total_steps"] = int(group["total_steps"])
    elif group.get("omega"):
        raise InputError(
            "total_steps is needed to schedule the weight decay. "
            "Pass the planned number of updates, or omega=0 for no decay."
        )


def refuse_weight_decay(group: Group) -> None:
    """Refuse torch's coupled `weight_decay`: read as ω, its usual 0.1 would be almost no decay."""
    if not (weight_decay := group.get("weight_decay")):
        return
    conversion = "omega = weight_decay * lr * total_steps"
    check_range("weight_decay", weight_decay, "[0, inf)")
    if group.get("total_steps"):
        conversion += f" = {weight_decay * float(group['lr']) * group['total_steps']:.4g}"
    raise InputError(
        f"weight_decay={weight_decay} is not supported: the decay is set by omega (default {OMEGA:g}), "
        f"which the learning rate does not scale. The same constant decay is {conversion}, "
        "with decay='constant'. Only weight_decay=0, for no decay, is accepted."
    )


def resolve_group(group: Group, defaults: Group) -> Group:
    """A checked copy of `group`, with the defaults filled in and its peak learning rate noted."""
    if not isinstance(group, dict):
        raise TypeError(f"param_group must be a dict, not {type(group).__name__}.")
    resolved = defaults | group
    if resolved.get("weight_decay") == 0 and ("weight_decay" in group or "omega" not in group):
        resolved["omega"] = 0.0
    check_options(resolved)
    refuse_weight_decay(resolved)
    resolved["peak_lr"] = float(resolved["lr"])
    return resolved
