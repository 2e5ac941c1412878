"""Finds each group's peak learning rate, and warns once for each way in which the decay would surprise."""

import gc
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CyclicLR

from lit_adana.optim import shards
from lit_adana.optim.options import Group
from lit_adana.optim.rules import decay_rate
from lit_adana.optim.schedules import DECAY_OVER_ADAMW, lr_over_adamw

# λ·rms(θ)/lr compares what the decay takes from a parameter with the most that an update can give back. It is 0.1
# for Enoki 6, 2 for the quickstart and 280 for a fine-tuning of distilgpt2. Random weights can shrink at no loss.
_OVERWHELMING_WHEN_FRESH, _OVERWHELMING_WHEN_TRAINED = 12.0, 1.0
_ADAMW_WEIGHT_DECAY = 0.01  # torch's default
_ABOVE, _FAR_BELOW = 1.01, 0.25
_WARMUP_IS_OVER = 1 / 3  # even a linear warm-up over the whole run is past _FAR_BELOW by then
_SAMPLE = 1 << 16


@dataclass
class _History:
    from_the_start: bool  # False after a resume, when the highest learning rate may lie in the past
    scheduler_marks: tuple[Any, Any] = (None, None)
    highest_lr: float = 0.0
    sized: bool = False
    loaded_lr: float = 0.0  # of a state that was loaded after some steps, until the next step


class DecayChecks:
    """`omega` is what the user asked for, and `weight_decay` that of the optimizer which they had before, if known."""

    reads_weight_decay = False  # as the drop-ins do, at every step
    peak_remedy = (
        "Give the schedule's highest learning rate as peak_lr: to the optimizer or, if the groups' rates differ, "
        "in each group."
    )

    def __init__(self, omega: float, weight_decay: float = 0.0) -> None:
        self._omega, self._weight_decay = omega, weight_decay or _ADAMW_WEIGHT_DECAY
        self._said: set[str] = set()
        self._histories: dict[int, _History] = {}

    def before_load(self, optimizer: Optimizer) -> None:
        self._planned = [group.get("total_steps") for group in optimizer.param_groups]
        self._given_peaks = [group["peak_lr"] if _has_given_peak(group) else None for group in optimizer.param_groups]

    def after_load(self, optimizer: Optimizer) -> None:
        for group, peak in zip(optimizer.param_groups, self._given_peaks, strict=False):
            if peak:  # perhaps after a warning in the run that saved this state
                group.update(peak_lr=peak, peak_lr_given=True)
        for index, (group, planned) in enumerate(zip(optimizer.param_groups, self._planned, strict=False)):
            if history := self._histories.get(index):
                history.from_the_start, history.scheduler_marks = False, (None, None)
                history.loaded_lr = float(group["lr"])
            if planned and (saved := group.get("total_steps") or planned) != planned:
                group["total_steps"] = max(saved, planned)  # a shorter one is more often the steps that are left
                self._warn(
                    f"length {saved} {planned}",
                    f"This state is of a run of {saved} steps, and the optimizer was made with total_steps={planned}. "
                    "The longer holds. To shorten a run, set each group's total_steps after loading.",
                )

    def before_step(self, optimizer: Optimizer, steps: list[int]) -> None:
        """`steps` are each group's completed updates."""
        if not self._histories:
            self._check_omega_is_used(optimizer.param_groups)
        unsized, peaks = [], None
        for index, (group, t) in enumerate(zip(optimizer.param_groups, steps, strict=True)):
            history = self._histories.get(index) or self._histories.setdefault(index, _History(from_the_start=t == 0))
            if history.loaded_lr and t == 0 and float(group["lr"]) != history.loaded_lr:
                _take_found_lr(group, history)
            history.loaded_lr = 0.0
            if group.get("weight_decay") and "decay_step" not in group and not self.reads_weight_decay:
                self._warn(
                    "weight_decay",
                    "A group's weight_decay was set after the optimizer was made, and has no effect. "
                    "The decay is already scheduled; change the group's omega to change its strength.",
                )
            if not group.get("omega") or not group["params"]:
                continue
            marks = (group.get("max_lr"), group.get("initial_lr"))
            if any(new is not old for new, old in zip(marks, history.scheduler_marks, strict=True)):
                history.scheduler_marks = marks
                peaks = peaks or scheduler_peaks(optimizer)
                if not _has_given_peak(group):
                    group["peak_lr"] = group["peak_lr_noted"] = float(peaks[index] or group["peak_lr"])
            self._check_schedule(group, t, history)
            if not history.sized and group["peak_lr"]:
                history.sized = True
                unsized.append((group, t))
        if unsized and "overwhelming" not in self._said:
            self._check_size(optimizer, unsized)

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            warnings.warn(message, stacklevel=2)

    def _check_omega_is_used(self, groups: list[Group]) -> None:
        turned_off = any(group.get("weight_decay") == 0 for group in groups)
        if self._omega and turned_off and not any(group.get("omega") and group["params"] for group in groups):
            self._warn(
                "unused",
                f"omega={self._omega:g} applies to no parameter, because weight_decay=0 turns the decay off in every "
                "group. For decay, leave weight_decay out of the groups that should have it; with transformers' "
                "Trainer, pass optimizers=(create_optimizer(...), None). For no decay, pass omega=0.",
            )

    def _check_schedule(self, group: Group, t: int, history: _History) -> None:
        lr, peak, total_steps = float(group["lr"]), group["peak_lr"], group["total_steps"]
        history.highest_lr = max(history.highest_lr, lr)
        remedy = self.peak_remedy
        if peak and lr > _ABOVE * peak:
            self._warn(
                "above",
                f"The learning rate has reached {lr:.3g}, above its peak of {peak:.3g}. The weight decay follows "
                f"lr/peak, so it now stays at full strength instead of following the schedule. {remedy}",
            )
        if history.from_the_start and t >= _WARMUP_IS_OVER * total_steps and 0 < history.highest_lr < _FAR_BELOW * peak:
            self._warn(
                "below",
                f"After {t} of {total_steps} steps the learning rate has never passed {history.highest_lr:.3g}, far "
                f"below its peak of {peak:.3g}. The weight decay follows lr/peak, so it is at most "
                f"{history.highest_lr / peak:.1%} of what omega asks for. {remedy}",
            )
        if t >= 2 * total_steps:
            self._warn(
                "overrun",
                f"The run has made {t} updates, and total_steps is {total_steps}, so the weight decay has been "
                "stronger than omega asks for. total_steps must count the calls of step(), not the epochs.",
            )

    @torch.no_grad()
    def _check_size(self, optimizer: Optimizer, groups: list[tuple[Group, int]]) -> None:
        """The checks' one read from the device. Each rank looks at a sample of its own shards."""
        decayed = [(group, t, _samples(group["params"])) for group, t in groups]
        decayed = [entry for entry in decayed if entry[2]]
        if not decayed:
            return
        vectors = _samples([p for group in optimizer.param_groups for p in group["params"] if p.ndim == 1])
        device = decayed[0][2][0].device
        measured = [_rms(samples, device) for _, _, samples in decayed]
        *sizes, trained = torch.stack([*measured, _has_trained_norms(vectors, device)]).tolist()
        for (group, t, _), rms in zip(decayed, sizes, strict=True):
            ratio = decay_rate(group, t) * rms / group["peak_lr"]
            if ratio > (_OVERWHELMING_WHEN_TRAINED if trained and t == 0 else _OVERWHELMING_WHEN_FRESH):
                self._warn("overwhelming", self._overwhelming(group, t, ratio))

    def _overwhelming(self, group: Group, t: int, ratio: float) -> str:
        steps, is_dana = group["total_steps"], "kappa" in group and "betas" not in group
        adamws_lr = group["peak_lr"] / (lr_over_adamw(steps, group["kappa"], group["alpha_scale"]) if is_dana else 1)
        omega = self._weight_decay * adamws_lr * steps * (DECAY_OVER_ADAMW if group["decay"] == "log-time" else 1)
        return (
            f"At omega={group['omega']:g} the weight decay will overwhelm the updates: at the peak learning rate it "
            f"takes {min(decay_rate(group, t), 1):.2%} of each parameter in a step, about {ratio:.0f} times what an "
            f"update can give back. That erases a pretrained model. Pass omega={omega:.2g} in place of "
            f"AdamW at weight_decay={self._weight_decay:g}, or omega=0 for no decay."
        )


def _has_given_peak(group: Group) -> bool:
    """When the group was added, or by an assignment since."""
    return bool(group.get("peak_lr_given")) or group.get("peak_lr_noted") not in (None, group.get("peak_lr"))


def _take_found_lr(group: Group, history: _History) -> None:
    """A learning-rate finder takes some steps, loads the state from before them, and gives every group one `lr`."""
    group["lr"] = float(group["lr"]) * group.get("role_lr_scale", 1.0)
    if "peak_lr" in group and not _has_given_peak(group) and "max_lr" not in group:
        group["peak_lr"] = group["peak_lr_noted"] = group["peak_lr"] * group["lr"] / history.loaded_lr
        group |= {"peak_lr_given": True} if "initial_lr" in group else {}  # which still has the first guess
        history.from_the_start, history.highest_lr, history.sized = True, 0.0, False


def scheduler_peaks(optimizer: Optimizer) -> list[Any]:
    """torch's schedulers leave their base in each group as initial_lr, and OneCycleLR its maximum as max_lr."""
    groups, cyclic = optimizer.param_groups, dict(enumerate(_cyclic_maxima(optimizer)))
    return [group.get("max_lr") or cyclic.get(index) or group.get("initial_lr") for index, group in enumerate(groups)]


def _cyclic_maxima(optimizer: Optimizer) -> list[float]:
    """CyclicLR keeps each group's maximum to itself, and an optimizer has no link to its scheduler."""
    for found in gc.get_objects():
        if issubclass(type(found), CyclicLR):
            groups = getattr(getattr(found, "optimizer", None), "param_groups", None)
            if groups is optimizer.param_groups:
                return list(getattr(found, "max_lrs", ()))
    return []


def _samples(params: list[Tensor]) -> list[Tensor]:
    parts = [shards.local(param.detach()).flatten() for param in params if not param.is_meta]
    parts = [part for part in parts if not isinstance(part, torch._subclasses.FakeTensor)]  # which have no values
    return [part[:: len(part) // _SAMPLE | 1].float() for part in parts if len(part)]


def _rms(samples: list[Tensor], device: torch.device) -> Tensor:
    squares = torch.stack([sample.square().sum().to(device) for sample in samples])
    return (squares.sum() / sum(map(len, samples))).sqrt()


def _has_trained_norms(vectors: list[Tensor], device: torch.device) -> Tensor:
    """1 if there are norm scales, known by a mean far from 0, and most have left their constant start."""
    vectors = [vector for vector in vectors if len(vector) >= 8]
    if not vectors:
        return torch.zeros((), device=device)
    spread, mean = torch.stack([torch.stack(torch.std_mean(vector)).to(device) for vector in vectors]).unbind(1)
    is_scale = mean.abs() > 2 * spread
    return ((is_scale & (spread > 0)).sum() > (is_scale & (spread == 0)).sum()).float()
