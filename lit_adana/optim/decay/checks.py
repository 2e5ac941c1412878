"""Before each step: keeps each group's peak learning rate and ω right, and refuses a decay that could not act."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch.optim import Optimizer

from lit_adana.errors import InputError
from lit_adana.optim.decay import peak
from lit_adana.optim.options import Group, default_omega

OmegaRule = Callable[[Group], float]


def _default_omega(group: Group) -> float:
    return default_omega(group["peak_lr"], group["total_steps"])


@dataclass
class _History:
    group: Group
    omega_rule: OmegaRule | None = None  # how ω follows from the peak, unless the user has chosen it
    omega: float | None = None  # what that gave last
    weight_decay: Any = None
    scheduler_marks: tuple[Any, Any] = (None, None)
    peak_may_be_lower: bool = True  # False once a high learning rate has been seen, or may lie in the past
    was_loaded: bool = False  # since the last step
    loaded_lr: float = 0.0


class DecayChecks:
    """`omega` is what the user gave the optimizer, if anything."""

    def __init__(self, omega: float | None) -> None:
        self._omega, self._has_begun, self._has_overrun = omega, False, False
        self._histories: list[_History] = []

    def add(self, group: Group) -> None:
        """A new group, whose ω is None for the default."""
        if group.get("omega", 0) is None:
            self.derive_omega(group, _default_omega)
        self._history(group)

    def derive_omega(self, group: Group, rule: OmegaRule) -> None:
        history = self._history(group)
        history.omega_rule = rule
        history.omega = group["omega"] = rule(group)

    def never_lower_peak(self, group: Group) -> None:
        self._history(group).peak_may_be_lower = False

    def _history(self, group: Group) -> _History:
        """By identity, since ZeRO shows `step` one group at a time."""
        for history in self._histories:
            if history.group is group:
                return history
        self._histories.append(_History(group, weight_decay=group.get("weight_decay")))
        return self._histories[-1]

    def before_load(self, optimizer: Optimizer, state_dict: dict[str, Any]) -> None:
        self._histories = [self._history(group) for group in optimizer.param_groups]
        self._loads_omega = all("omega" in group for group in state_dict["param_groups"])

    def after_load(self, optimizer: Optimizer) -> None:
        for history, group in zip(self._histories, optimizer.param_groups, strict=False):
            replaced, history.group = history.group, group
            history.weight_decay, history.loaded_lr = group.get("weight_decay"), float(group["lr"])
            history.was_loaded = True
            if "omega" not in group:
                continue
            if self._loads_omega:
                history.scheduler_marks = _scheduler_marks(group)
                if history.omega_rule and not (group.get("total_steps") and _is_derived(group, history.omega_rule)):
                    history.omega_rule = None  # a stored run keeps what it had
            history.omega = group["omega"]
            if peak.is_given(replaced):
                group.update(peak_lr=replaced["peak_lr"], peak_lr_given=True)
            _keep_the_longer_run(group, replaced.get("total_steps"))

    def before_step(self, optimizer: Optimizer, steps: list[int]) -> None:
        """`steps` are the run's completed steps, as each group has counted them."""
        if not self._has_begun:
            self._check_omega_can_act()
        peaks = None
        for index, (group, t) in enumerate(zip(optimizer.param_groups, steps, strict=True)):
            history = self._history(group)
            if history.was_loaded and t:
                history.peak_may_be_lower = False
            elif history.loaded_lr and self._has_begun and float(group["lr"]) != history.loaded_lr:
                _take_found_lr(group, history.loaded_lr)
            history.loaded_lr, history.was_loaded = 0.0, False
            if "omega" not in group or not group["params"]:
                continue
            if (group["omega"] or history.omega_rule) and not peak.is_given(group):
                marks = _scheduler_marks(group)
                if t == 0 or any(new is not old for new, old in zip(marks, history.scheduler_marks, strict=True)):
                    peaks = peaks or peak.scheduler_peaks(optimizer, group["total_steps"])
                    peak.set_peak(group, peaks[index] or group["peak_lr"])
                    history.scheduler_marks = marks
                history.peak_may_be_lower = peak.follow_rate(group, t, may_be_lower=history.peak_may_be_lower)
            _settle_omega(group, history)
            self._check_length(group, t)
        self._has_begun = True

    def _check_omega_can_act(self) -> None:
        groups = [history.group for history in self._histories]
        is_turned_off = any(group.get("weight_decay") == 0 and "role" not in group for group in groups)
        if self._omega and is_turned_off and not any(group.get("omega") and group["params"] for group in groups):
            raise InputError(
                f"omega={self._omega:g} applies to no parameter, because every group has weight_decay=0. For decay, "
                "leave weight_decay out of the groups that should have it; with transformers' Trainer, pass "
                "optimizers=(create_optimizer(...), None). For no decay, pass omega=0."
            )

    def _check_length(self, group: Group, t: int) -> None:
        if group["omega"] and t >= 2 * group["total_steps"] and not self._has_overrun:
            self._has_overrun = True
            warnings.warn(
                f"The run has made {t} updates, and total_steps is {group['total_steps']}. The weight decay is that "
                "of a run of total_steps, which must count the calls of step(), not the epochs.",
                stacklevel=2,
            )


def _scheduler_marks(group: Group) -> tuple[Any, Any]:
    return group.get("max_lr"), group.get("initial_lr")


def _is_derived(group: Group, rule: OmegaRule) -> bool:
    return math.isclose(group["omega"], rule(group))


def _settle_omega(group: Group, history: _History) -> None:
    if group["omega"] != history.omega:  # the user has set it
        history.omega_rule = None
    before = group["omega"]
    if history.omega_rule:
        history.omega = group["omega"] = history.omega_rule(group)
    weight_decay = group.get("weight_decay")
    is_new = weight_decay and weight_decay != history.weight_decay and "decay_step" not in group
    if is_new and group["omega"] == before:
        raise InputError(
            "A group's weight_decay was set after the optimizer was made, and would have no effect. "
            "The decay is already scheduled; change the group's omega to change its strength."
        )
    history.weight_decay = weight_decay


def _keep_the_longer_run(group: Group, planned: int | None) -> None:
    """A shorter one is more often the steps that are left."""
    saved = group.get("total_steps") or planned
    if planned and saved and saved != planned:
        group["total_steps"] = max(saved, planned)
        warnings.warn(
            f"This state is of a run of {saved} steps, and the optimizer was made with total_steps={planned}. "
            "The longer holds. To shorten a run, set each group's total_steps after loading.",
            stacklevel=2,
        )


def _take_found_lr(group: Group, loaded_lr: float) -> None:
    """A learning-rate finder takes some steps, loads the state from before them, and gives every group one `lr`."""
    if scale := group.get("role_lr_scale"):
        group["lr"] = float(group["lr"]) * scale
    if "peak_lr" in group and not peak.is_given(group) and "max_lr" not in group:
        peak.set_peak(group, group["peak_lr"] * float(group["lr"]) / loaded_lr)
        if "initial_lr" in group:  # which still has the first guess
            group["peak_lr_given"] = True
