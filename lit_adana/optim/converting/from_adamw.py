"""`from_adamw`: a tuned AdamW's groups, learning rates, decay and state, carried over."""

import logging
import warnings
from typing import Any

import torch
from torch.optim import Adam, AdamW, Optimizer

from lit_adana.errors import InputError, check_range
from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.converting.following import Follower, has_scheduler
from lit_adana.optim.converting.settings import converted, lr_ratio
from lit_adana.optim.decay.peak import scheduler_peaks
from lit_adana.optim.options import Group
from lit_adana.optim.registry import create_optimizer
from lit_adana.optim.rules import MASTER
from lit_adana.optim.schedules import alpha_scale_for
from lit_adana.optim.step.hooks import unwrapped
from lit_adana.optim.step.precision import averages_for

_DENSE_TAU = 0.4  # where τ settles under noisy gradients that come at every step
_TORCHS_DEFAULT_LR = 1e-3


def from_adamw(
    adamw: Optimizer,
    total_steps: int,
    name: str | None = None,
    batch_tokens: int | None = None,
    *,
    peak_lr: float | None = None,
    **options: Any,
) -> Optimizer:
    """`ADanaW` with the paper's log-time decay, in place of a tuned AdamW, before a run or during one.

    Each group keeps its parameters, `lr` and `betas`, and a scheduler of the AdamW drives the result. From its peak
    learning rate and its `weight_decay`, with T = `total_steps`:

        ω = ½·weight_decay·lr_AdamW·T

    With a `name` it gives that rule of the paper, at lr = 1.76·lr_AdamW/(1 + α̃·T^(1−κ)). That can end above the AdamW
    on a short run with a large batch.

    During a run, t is AdamW's count of steps, v its corrected second moment, and m starts from zero.

    >>> adamw = torch.optim.AdamW([torch.nn.Parameter(torch.ones(2, 2))], lr=3e-3, weight_decay=0.1)
    >>> group = from_adamw(adamw, total_steps=10_000).param_groups[0]
    >>> group["lr"], round(group["omega"], 2)
    (0.003, 1.5)

    Args:
        adamw: torch's AdamW, or its Adam without an L2 penalty. Its state is copied.
        total_steps: T, the updates of the whole run, those already made included.
        name: "adana", "dana-mk4", "dana-star" or "dana-star-mk4".
        batch_tokens: The tokens of one update. Above 65,536 they raise α̃, as in the paper.
        peak_lr: AdamW's highest learning rate, if your loop has already lowered `lr` by hand, and goes on from each
            group's `peak_lr`.
        options: Further options of `ADanaW` and of the decay or, with a name, of `ADana`.
    """
    adamw = unwrapped(adamw) if hasattr(adamw, "param_groups") else adamw
    if not isinstance(adamw, Adam | AdamW):
        raise InputError(
            f"from_adamw converts torch's AdamW or Adam, and not {type(adamw).__name__}. "
            "For any other, use create_optimizer, and tune its learning rate."
        )
    check_range("total_steps", total_steps, "[1, inf)")
    if taken := options.keys() & {"lr", "weight_decay"}:
        raise InputError(f"from_adamw takes {min(taken)} from the AdamW. Set it there.")
    if batch_tokens is not None:
        check_range("batch_tokens", batch_tokens, "[1, inf)")
        options.setdefault("alpha_scale", alpha_scale_for(batch_tokens))
    if "betas" not in adamw.param_groups[0]:
        return _restarted(adamw, total_steps, name or "adana", options)
    done = max((int(state["step"]) for state in adamw.state.values() if "step" in state), default=0)
    if done >= total_steps:
        raise InputError(f"This AdamW has made {done} steps. total_steps must count those too, and is {total_steps}.")

    peaks, ratio = _peaks(adamw, peak_lr, total_steps), lr_ratio(name, total_steps, options)
    optimizer = converted(adamw, peaks, total_steps, name, options)
    take_over_state(optimizer, adamw)
    if done or has_scheduler(adamw) or peak_lr is None:
        for group, old in zip(optimizer.param_groups, adamw.param_groups, strict=True):
            if done or ratio * float(old["lr"]) != group["lr"]:  # a new scheduler finds its base here
                group["initial_lr"], group["lr"] = group["lr"], ratio * float(old["lr"])
    optimizer._follower = Follower(adamw, ratio)
    _log(name or "adanaw", optimizer.param_groups, peaks, done)
    return optimizer


def _restarted(adamw: Optimizer, total_steps: int, name: str, options: Group) -> Optimizer:
    """From an AdamW into which a script has loaded the checkpoint of a run with one of the paper's rules."""
    groups = [{"params": list(group["params"])} for group in adamw.param_groups]
    if any(param.element_size() < 4 for group in groups for param in group["params"]):
        warnings.warn(
            "This AdamW has rounded ADana's saved state to its 16-bit parameters' precision. For an exact restart, "
            "load that state into the result of from_adamw too.",
            stacklevel=3,
        )
    optimizer: Any = create_optimizer(name, groups, lr=float(adamw.defaults["lr"]), total_steps=total_steps, **options)
    optimizer._follower = Follower(adamw, lr_ratio(name, total_steps, options))
    optimizer.load_state_dict(adamw.state_dict())
    _note(f"from_adamw: this AdamW holds the state of a run that was converted before, so {name} goes on from that.")
    return optimizer


def _peaks(adamw: Optimizer, given: float | None, total_steps: int) -> list[float]:
    """The decay of a step is in proportion to its `lr` whatever these are. They are the base of a new schedule."""
    groups, default = adamw.param_groups, float(adamw.defaults["lr"])
    marks = scheduler_peaks(adamw, total_steps)
    marked = [mark or group.get("peak_lr") for mark, group in zip(marks, groups, strict=True)]
    peaks = [float(mark or group["lr"]) for mark, group in zip(marked, groups, strict=True)]
    highest = max(peaks)
    if given is not None:
        check_range("peak_lr", given, "(0, inf)")
        return [given * (peak / highest if highest else 1) for peak in peaks]
    # With no scheduler, a rate that is not the constructor's was either given to the group, or lowered by hand.
    is_the_groups_own = default == _TORCHS_DEFAULT_LR and not adamw.state and highest > 0
    if not any(marked) and highest < default and len(set(peaks)) == 1 and not is_the_groups_own:
        return [default] * len(peaks)
    if not highest:
        raise InputError("This AdamW's learning rate is 0, and nothing tells its peak. Pass peak_lr to from_adamw.")
    return peaks


@torch.no_grad()
def take_over_state(optimizer: RuleOptimizer, adamw: Optimizer) -> None:
    """Give an elementwise optimizer the count of steps and the averages of an AdamW."""
    beta2 = {param: float(group["betas"][1]) for group in adamw.param_groups for param in group["params"]}
    for group in optimizer.param_groups:
        for param in group["params"]:
            before, rule = adamw.state.get(param, {}), optimizer._rule_for(group, param)
            if not (steps := int(before.get("step", 0))):
                continue
            wanted = rule.state_keys if rule.is_drop_in else ("exp_avg_sq",)
            state = averages_for(param, {key: before[key] for key in (*wanted, MASTER) if key in before})
            if not rule.is_drop_in:  # a ten-step average is too noisy to amplify, so `m` is left to start from zero
                state["v"] = state.pop("exp_avg_sq").div_(1 - beta2[param] ** steps)
            if rule.star:
                state["tau"] = torch.full_like(state["v"], _DENSE_TAU)
            optimizer.state[param] = {"step": optimizer._step_count(steps)} | state
            optimizer._state_of(rule, group, param)


def _log(name: str, groups: list[Group], peaks: list[float], done: int) -> None:
    def span(values: Any) -> str:
        return " to ".join(dict.fromkeys(f"{end(values):.3g}" for end in (min, max)))

    first, rates = groups[0], [group["peak_lr"] for group in groups]
    _note(
        f"from_adamw: {name} at a peak lr of {span(rates)} (AdamW's was {span(peaks)}), "
        f"omega {span([group['omega'] for group in groups if group['omega']] or [0])}, alpha_scale "
        f"{first['alpha_scale']:g}, from step {done:,} of {first['total_steps']:,}."
    )


def _note(line: str) -> None:
    """What was chosen, which is no warning. On rank 0, and at the lowest level that Python shows by default."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized() and torch.distributed.get_rank()):
        logging.getLogger("lit_adana").warning(line)
