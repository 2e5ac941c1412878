"""Everything that depends on the step count alone. `t` counts completed updates, from 0."""

import math
from collections.abc import Callable

from lit_adana.errors import InputError
from lit_adana.optim.options import Group

WARMUP_START = 0.01
SCHEDULES = ("cosine", "linear", "wsd", "constant")
PAPER_BATCH_TOKENS = 32 * 2048
DECAY_OVER_ADAMW = 0.5  # the ω of log-time decay, over that of the constant decay which it replaces


def lr_factor(t: int, total_steps: int, *, schedule: str, warmup_steps: int, final: float, cooldown: float) -> float:
    """s, the learning rate over its peak. `cooldown` is the share of the run over which `wsd` falls."""
    if t < warmup_steps:
        return WARMUP_START + (1 - WARMUP_START) * t / warmup_steps
    if schedule == "constant":
        return 1.0
    start = max(warmup_steps, total_steps * (1 - cooldown)) if schedule == "wsd" else warmup_steps
    progress = min(max((t - start) / max(total_steps - start, 1), 0.0), 1.0)
    left = (1 + math.cos(math.pi * progress)) / 2 if schedule == "cosine" else 1 - progress
    return final + (1 - final) * left


def alpha_scale_for(batch_tokens: float) -> float:
    """The paper's α̃, which grows with a batch beyond its own."""
    return round(max(batch_tokens / PAPER_BATCH_TOKENS, 1) ** 0.33, 2)


def lr_over_adamw(total_steps: int, kappa: float, alpha_scale: float) -> float:
    """ADana's best learning rate over AdamW's. It keeps the size of a late step, and 1.76 is fitted."""
    return 1.76 / (1 + alpha_scale * total_steps ** (1 - kappa))


def decay_rate(group: Group, t: int) -> float:
    """λ(t)."""
    if not group.get("omega"):
        return 0.0
    if group["decay"] == "constant":
        return group["omega"] / group["total_steps"]
    return group["omega"] / (max(group["total_steps"] / group["horizon_ratio"], 1) + t)


def scheduled_decay(group: Group, t: int) -> float:
    """s·λ(t), the share of each parameter that this update takes away."""
    rate, lr = decay_rate(group, t), float(group["lr"])
    if rate == 0 or lr == 0:
        return 0.0
    if group["peak_lr"] == 0:
        raise InputError(
            "This group was added with lr=0, so its decay has no peak learning rate to follow. "
            "Pass the schedule's highest learning rate as peak_lr."
        )
    return min(lr / group["peak_lr"], 1.0) * rate


def log_time_rate(group: Group, t: int) -> float:
    """ρ = 1 − β of the logarithmic-time averages."""
    return group["delta"] / (group["delta"] + t)


def _ademamix_warmup(group: Group, t: int) -> float:
    return min((t + 1) / group["total_steps"], 1.0)


def ademamix_rate(group: Group, t: int) -> float:
    """1 − β of AdEMAMix's slow average, whose half-life grows linearly over the run."""
    start, end = (
        math.log(0.5) / math.log(beta) - 1 if beta > 0 else -1.0
        for beta in (group["betas"][0], 1 - group["delta"] / group["total_steps"])
    )
    half_life = start + _ademamix_warmup(group, t) * (end - start)
    return 1 - 0.5 ** (1 / (half_life + 1)) if half_life > -1 else 1.0


# The factor on the long average `m`, before `alpha_scale`.
MOMENTUM_FACTORS: dict[str, Callable[[Group, int], float]] = {
    "one": lambda group, t: 1.0,
    "nesterov": lambda group, t: 1 / log_time_rate(group, t),
    "damped": lambda group, t: (1 + t) ** (1 - group["kappa"]),
    "horizon": lambda group, t: t * group["total_steps"] ** -group["kappa"],
    "horizon+1": lambda group, t: (1 + t) * group["total_steps"] ** -group["kappa"],
    "ademamix": lambda group, t: group["total_steps"] ** (1 - group["kappa"]) * _ademamix_warmup(group, t),
}
NEED_TOTAL_STEPS = ("horizon", "horizon+1", "ademamix")
