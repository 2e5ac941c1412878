"""`from_adamw`: a tuned AdamW's groups, learning rates, decay and state, carried over to ADana."""

import warnings
import weakref
from typing import Any

import torch
from torch.optim import Adam, AdamW, Optimizer

from lit_adana.errors import InputError, check_choice, check_range
from lit_adana.optim.adamw_settings import converted_groups, lr_ratio, short_run_warning
from lit_adana.optim.decay.checks import scheduler_peaks
from lit_adana.optim.drop_in import adanaw_state_from_adamw
from lit_adana.optim.notes import note
from lit_adana.optim.options import Group
from lit_adana.optim.registry import create_optimizer
from lit_adana.optim.schedules import alpha_scale_for
from lit_adana.optim.stepping import unwrapped

CONVERTIBLE = ("adana", "dana-mk4", "dana-star", "dana-star-mk4")
_LR_REMEDY = (
    "from_adamw has chosen a lower peak than AdamW's. If your loop sets lr, set it to group['peak_lr'] times the "
    "schedule's factor; and make any scheduler after from_adamw. Or use ADanaW, which takes AdamW's own lr."
)
_DENSE_TAU = 0.4  # where τ settles under noisy gradients that come at every step
_TORCHS_DEFAULT_LR = 1e-3


def from_adamw(
    adamw: Optimizer,
    total_steps: int,
    name: str = "adana",
    batch_tokens: int | None = None,
    *,
    peak_lr: float | None = None,
    **options: Any,
) -> Optimizer:
    """ADana in place of a tuned AdamW, before a run or during one. Make the scheduler for the result.

    Each group keeps its parameters. From its peak learning rate and its `weight_decay`, with T = `total_steps`:

        lr = 1.76·lr_AdamW/(1 + α̃·T^(1−κ))        ω = ½·weight_decay·lr_AdamW·T

    On runs of under 1,000 steps this can end above the AdamW, and warns. `ADanaW` is the safer swap.

    During a run, t is AdamW's count of steps, v its corrected second moment, and m starts from zero.

    >>> adamw = torch.optim.AdamW([torch.nn.Parameter(torch.ones(2, 2))], lr=3e-3, weight_decay=0.1)
    >>> group = from_adamw(adamw, total_steps=10_000).param_groups[0]
    >>> round(group["lr"], 5), round(group["omega"], 2)
    (0.00106, 1.5)

    Args:
        adamw: torch's AdamW or Adam. It is not changed.
        total_steps: T, the updates of the whole run, those already made included.
        name: "adana", or its variant "dana-mk4", "dana-star" or "dana-star-mk4".
        batch_tokens: The tokens of one update. Above 65,536 they raise α̃, as in the paper.
        peak_lr: AdamW's highest learning rate, if your loop sets `lr` by hand and has already lowered it.
        options: Further options of `ADana`.
    """
    adamw = unwrapped(adamw) if hasattr(adamw, "param_groups") else adamw
    if not isinstance(adamw, Adam | AdamW):
        raise InputError(
            f"from_adamw converts torch's AdamW or Adam, and not {type(adamw).__name__}. "
            "For any other, use create_optimizer, and tune its learning rate."
        )
    check_choice("optimizer for from_adamw:", name, CONVERTIBLE)
    check_range("total_steps", total_steps, "[1, inf)")
    if taken := options.keys() & {"lr", "weight_decay"}:
        raise InputError(f"from_adamw takes {min(taken)} from the AdamW. Set it there.")
    if batch_tokens is not None:
        check_range("batch_tokens", batch_tokens, "[1, inf)")
        options.setdefault("alpha_scale", alpha_scale_for(batch_tokens))
    switches = ("amsgrad", "capturable", "differentiable")
    if dropped := [key for key in switches if any(group.get(key) for group in adamw.param_groups)]:
        warnings.warn(f"This AdamW has {dropped[0]}=True, which ADana cannot honour, and goes without.", stacklevel=2)
    if "betas" not in adamw.param_groups[0]:
        return _restarted(adamw, total_steps, name, options)
    done = max((int(state["step"]) for state in adamw.state.values() if "step" in state), default=0)
    if done >= total_steps:
        raise InputError(f"This AdamW has made {done} steps. total_steps must count those too, and is {total_steps}.")

    peaks = _peaks(adamw, peak_lr, is_running=done > 0)
    groups, arguments = converted_groups(adamw, peaks, total_steps, options)
    optimizer = create_optimizer(name, groups, **arguments)
    if done:
        take_over_state(optimizer, adamw)
        ratio = lr_ratio(total_steps, options)
        for group, old in zip(optimizer.param_groups, adamw.param_groups, strict=True):
            # A scheduler that is made with `last_epoch` finds its base here.
            group["initial_lr"], group["lr"] = group["lr"], ratio * float(old["lr"])
    if doubt := short_run_warning(total_steps - done):
        warnings.warn(doubt, stacklevel=2)
    _watch_the_rates(adamw, optimizer)
    _log(name, optimizer.param_groups, peaks, done, has_scheduler="initial_lr" in adamw.param_groups[0])
    return optimizer


def _restarted(adamw: Optimizer, total_steps: int, name: str, options: Group) -> Optimizer:
    """From an AdamW into which a script has loaded the checkpoint of a run that it had already switched."""
    groups = [{"params": list(group["params"])} for group in adamw.param_groups]
    if any(param.element_size() < 4 for group in groups for param in group["params"]):
        warnings.warn(
            "This AdamW has rounded ADana's saved state to its 16-bit parameters' precision. For an exact restart, "
            "load that state into the result of from_adamw too.",
            stacklevel=3,
        )
    optimizer = create_optimizer(name, groups, lr=float(adamw.defaults["lr"]), total_steps=total_steps, **options)
    optimizer.load_state_dict(adamw.state_dict())
    _watch_the_rates(adamw, optimizer)
    note(f"from_adamw: this AdamW holds the state of a run that was converted before, so {name} goes on from that.")
    return optimizer


def _watch_the_rates(adamw: Optimizer, optimizer: Any) -> None:
    optimizer._checks.peak_remedy = _LR_REMEDY
    optimizer.register_step_pre_hook(_Handover(adamw, optimizer))


def _peaks(adamw: Optimizer, given: float | None, *, is_running: bool) -> list[float]:
    groups, default = adamw.param_groups, float(adamw.defaults["lr"])
    marked = [mark or group.get("peak_lr") for mark, group in zip(scheduler_peaks(adamw), groups, strict=True)]
    peaks = [float(mark or group["lr"]) for mark, group in zip(marked, groups, strict=True)]
    highest = max(peaks)
    if given is not None:
        check_range("peak_lr", given, "(0, inf)")
        return [given * (peak / highest if highest else 1) for peak in peaks]
    # With no scheduler, a rate that is not the constructor's was either given to the group, or lowered by hand.
    is_own = default == _TORCHS_DEFAULT_LR and not is_running and highest > 0
    if not any(marked) and default not in peaks and not (is_own and len(set(peaks)) > 1):
        if highest < default and not is_own and len(set(peaks)) == 1:
            peaks = [default] * len(peaks)
        warnings.warn(
            f"This AdamW was made with lr={default:g}, is now at {highest:g}, and has no scheduler. "
            f"{max(peaks):g} is taken for its peak. If that is wrong, pass peak_lr to from_adamw.",
            stacklevel=3,
        )
    if not max(peaks):
        raise InputError("This AdamW's learning rate is 0, and nothing tells its peak. Pass peak_lr to from_adamw.")
    return peaks


@torch.no_grad()
def take_over_state(optimizer: Any, adamw: Optimizer) -> None:
    """Give an optimizer of ADana's family the count of steps and the averages of an AdamW."""
    betas = {param: group["betas"] for group in adamw.param_groups for param in group["params"]}
    for group in optimizer.param_groups:
        for param in group["params"]:
            if int((before := adamw.state.get(param, {})).get("step", 0)):
                rule = optimizer._rule_for(group, param)
                taken = adanaw_state_from_adamw(before, betas[param], group.get("betas", betas[param])[0])
                taken |= {"tau": torch.full_like(taken["m"], _DENSE_TAU)} if rule.star else {}
                optimizer.state[param] = {name: taken[name] for name in ("step", *rule.state_names)}


class _Handover:
    """Warns once if the learning rate is still steered as though the old optimizer were in use."""

    def __init__(self, old: Optimizer, new: Optimizer) -> None:
        self._old, self._has_warned = weakref.ref(old), False
        self._before = _rates(old), _rates(new)

    @torch._disable_dynamo
    def __call__(self, new: Optimizer, *_: Any) -> None:
        if self._has_warned:
            return
        (old_before, new_before), old = self._before, self._old()
        self._before = old_now, new_now = _rates(old) if old else old_before, _rates(new)
        if old_now != old_before and new_now == new_before:
            fault = "A scheduler is still steering the old AdamW, so ADana's learning rate stands still."
        elif any(float(group["lr"]) > 1.5 * group["peak_lr"] and "max_lr" not in group for group in new.param_groups):
            fault = "ADana's learning rate has been set far above the peak that from_adamw chose, as AdamW's would be."
        else:
            return
        self._has_warned = True
        warnings.warn(f"{fault} {_LR_REMEDY}", stacklevel=2)


def _rates(optimizer: Optimizer) -> list[float]:
    return [float(group["lr"]) for group in optimizer.param_groups]


def _log(name: str, groups: list[Group], peaks: list[float], done: int, *, has_scheduler: bool) -> None:
    def span(values: Any) -> str:
        return " to ".join(dict.fromkeys(f"{end(values):.3g}" for end in (min, max)))

    first, rates = groups[0], [group["peak_lr"] for group in groups]
    line = (
        f"from_adamw: {name} at a peak lr of {span(rates)} (AdamW's was {span(peaks)}), "
        f"omega {span([group['omega'] for group in groups if group['omega']] or [0])}, alpha_scale "
        f"{first['alpha_scale']:g}, from step {done:,} of {first['total_steps']:,}."
    )
    note(f"{line} It needs a scheduler of its own." if has_scheduler else line)
