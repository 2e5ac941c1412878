"""The rule by which a tuned AdamW's learning rates and decay become ADana's."""

import warnings

from torch.optim import AdamW, Optimizer

from lit_adana.optim.options import KAPPA, Group
from lit_adana.optim.schedules import DECAY_OVER_ADAMW, lr_over_adamw

_LONG_ENOUGH = 1000  # the rule of thumb of docs/results.md, "By batch and length"
_ADAMS_OWN = {"betas", "weight_decay", "amsgrad", "foreach", "capturable", "differentiable", "fused"}
_ADAMS_OWN |= {"decoupled_weight_decay", "max_lr", "min_lr", "base_momentum", "max_momentum", "initial_lr"}
_ADAMS_OWN |= {"total_steps", "decay_step", "decay", "omega", "horizon_ratio", "peak_lr", "peak_lr_given"}
_ADAMS_OWN |= {"peak_lr_noted"}


def short_run_warning(steps: int) -> str | None:
    if steps >= _LONG_ENOUGH:
        return None
    return (
        f"A run of {steps:,} steps is too short for from_adamw's rule: under {_LONG_ENOUGH:,} steps it has beaten the "
        "AdamW that it converted only at a tiny batch, and lost at a large one. Use ADanaW, which takes AdamW's own "
        "arguments, and is `adanaw` in `fit`."
    )


def lr_ratio(total_steps: int, options: Group) -> float:
    return lr_over_adamw(total_steps, options.get("kappa", KAPPA), options.get("alpha_scale", 1.0))


def converted_groups(
    adamw: Optimizer, peaks: list[float], total_steps: int, options: Group
) -> tuple[list[Group], Group]:
    """ADana's groups and its other arguments, for an AdamW whose groups have these peak learning rates."""
    ratio, groups = lr_ratio(total_steps, options), []
    for old, peak in zip(adamw.param_groups, peaks, strict=True):
        omega = _omega(adamw, old, peak, total_steps)
        group = {key: value for key, value in old.items() if key not in _ADAMS_OWN and key not in options}
        group |= {"params": list(old["params"]), "lr": ratio * peak}
        decay = {"omega": options.get("omega", omega)} if omega else {"omega": 0.0, "weight_decay": 0.0}
        groups.append(group | decay)
    options = options | {"omega": max(group["omega"] for group in groups)}
    return groups, options | {"lr": ratio * max(peaks), "total_steps": total_steps}


def _omega(adamw: Optimizer, group: Group, peak: float, total_steps: int) -> float:
    if "omega" in group:  # this package schedules its decay already
        return group["omega"] * (DECAY_OVER_ADAMW if group["decay"] == "constant" else 1)
    if group["weight_decay"] and not group.get("decoupled_weight_decay", isinstance(adamw, AdamW)):
        warnings.warn(
            "This Adam adds its weight_decay to the gradient, which ADana cannot do. It is converted as AdamW's "
            "would be, and is then much weaker. Tune omega.",
            stacklevel=4,
        )
    return DECAY_OVER_ADAMW * float(group["weight_decay"]) * peak * total_steps
