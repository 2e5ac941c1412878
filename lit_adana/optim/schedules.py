"""The learning rate over a run, and how the paper's settings follow from the batch and from AdamW's."""

import math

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
