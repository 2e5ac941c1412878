"""Finding a group's peak learning rate, at which the decay has its full strength."""

import gc
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import CyclicLR, LambdaLR, LRScheduler

from lit_adana.optim.options import Group

# Until the learning rate reaches the expected peak: its highest value so far, and the step of that.
HIGHEST = "highest_lr"
_NEAR = 0.99
_SCALE_ONLY = 1.0  # a base this high is no learning rate, and the scheduler's factor is
_LONGEST_PAUSE = 0.1  # of a warm-up that rises in stairs, as a share of the run


def is_given(group: Group) -> bool:
    """When the group was added, or by an assignment since."""
    return bool(group.get("peak_lr_given")) or group.get("peak_lr_noted") not in (None, group.get("peak_lr"))


def set_peak(group: Group, lr: float) -> None:
    group["peak_lr"] = group["peak_lr_noted"] = float(lr)


def follow_rate(group: Group, t: int, *, may_be_lower: bool) -> bool:
    """Raise the peak to the learning rate, or lower it to where the rate has stopped rising.

    `may_be_lower` says that every rate so far has been seen, and none was near the peak. Returns whether that holds on.
    """
    lr = float(group["lr"])
    if lr > group["peak_lr"]:
        set_peak(group, lr)
    if not may_be_lower and HIGHEST not in group:
        return False
    highest, reached_at = group.get(HIGHEST, (0.0, t))
    has_fallen = lr < _NEAR * highest
    # Under a scheduler, a long pause below its base is one of its phases.
    trusts_base = "initial_lr" in group and group["peak_lr"] < _SCALE_ONLY
    has_settled = lr <= highest and t - reached_at > _LONGEST_PAUSE * group["total_steps"] and not trusts_base
    if has_fallen or has_settled:
        set_peak(group, highest)
    if max(lr, highest) >= _NEAR * group["peak_lr"]:
        group.pop(HIGHEST, None)
        return False
    if lr > highest:
        group[HIGHEST] = (lr, t)
    return True


def schedulers_of(optimizer: Optimizer) -> list[Any]:
    """An optimizer has no link to them."""
    schedulers: list[Any] = [found for found in gc.get_objects() if issubclass(type(found), LRScheduler)]
    groups = optimizer.param_groups
    return [each for each in schedulers if getattr(getattr(each, "optimizer", None), "param_groups", None) is groups]


def scheduler_peaks(optimizer: Optimizer, total_steps: int) -> list[Any]:
    """Each group's, or None. torch's schedulers leave their base as initial_lr, and OneCycleLR its peak as max_lr."""
    peaks = [group.get("max_lr") or group.get("initial_lr") for group in optimizer.param_groups]
    if all(peak is None for peak in peaks):
        return peaks
    for scheduler in schedulers_of(optimizer):
        if isinstance(scheduler, CyclicLR):
            peaks[: len(scheduler.max_lrs)] = scheduler.max_lrs
        elif isinstance(scheduler, LambdaLR):
            for index, (base, factor) in enumerate(zip(scheduler.base_lrs, scheduler.lr_lambdas, strict=False)):
                if base >= _SCALE_ONLY:
                    peaks[index] = base * _highest_factor(factor, total_steps)
    return peaks


def _highest_factor(factor: Any, total_steps: int) -> float:
    """Up to its first fall, or to the end of a list that has one for each epoch."""
    highest = 0.0
    for t in range(total_steps):
        try:
            value = float(factor(t))
        except IndexError:
            break
        if value < highest:
            break
        highest = value
    return highest
