"""How a tuned AdamW's groups become those of ADanaW with log-time decay, or of one of the paper's rules."""

from functools import partial
from typing import Any

from torch.optim import AdamW, Optimizer

from lit_adana.errors import InputError, check_choice
from lit_adana.migrations import optimizer_states
from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.dana import ADana, DanaMK4, DanaStar, DanaStarMK4
from lit_adana.optim.decay.peak import schedulers_of
from lit_adana.optim.drop_in import ADanaW, DropIn, refuse_l2_penalty
from lit_adana.optim.factories import LOG_DECAY
from lit_adana.optim.options import DELTA, KAPPA, Group, note_peak
from lit_adana.optim.rules import ADANAW
from lit_adana.optim.schedules import DECAY_OVER_ADAMW, lr_over_adamw

PAPERS_RULES: dict[str, Any] = {
    "adana": ADana,
    "dana-mk4": DanaMK4,
    "dana-star": DanaStar,
    "dana-star-mk4": DanaStarMK4,
}

_OWN_DEFAULTS = {"kappa": KAPPA, "delta": DELTA, "alpha_scale": 1.0, "fused": None, "state_dtype": None} | LOG_DECAY
_KEPT_BY_DEFAULT = {"betas", "weight_decay", "amsgrad", "differentiable", "decoupled_weight_decay"}
_NEVER_KEPT = {"foreach", "capturable", "fused", "max_lr", "min_lr", "base_momentum", "max_momentum", "initial_lr"}
_NEVER_KEPT |= {"total_steps", "decay_step", "decay", "omega", "horizon_ratio", "peak_lr", "peak_lr_given"}
_NEVER_KEPT |= {"peak_lr_noted", "highest_lr"}


class ConvertedAdamW(ADanaW):
    """ADanaW whose decay is in log-time, and half as strong as its `weight_decay` would be over the whole run."""

    def __init__(self, groups: list[Group], defaults: Group) -> None:
        DropIn.__init__(self, groups, ADANAW, defaults)

    def _resolved(self, param_group: Group) -> Group:
        group = self._honoured(self.defaults | param_group)
        if param_group.get("weight_decay") == 0 and group["omega"] is not None:
            group["omega"] = param_group.get("omega", 0.0)
        note_peak(group, is_shared=False)
        return group

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        if param_group.get("omega", self.defaults["omega"]) is None:
            self._checks.derive_omega(self.param_groups[-1], _omega_of_weight_decay)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if optimizer_states.is_of_adana(state_dict["param_groups"]):
            self._go_on_as_adana(state_dict)
        else:
            super().load_state_dict(state_dict)

    def _go_on_as_adana(self: Any, state_dict: dict[str, Any]) -> None:
        """The script holds this very object, and so do its schedulers."""
        saved = state_dict["param_groups"]
        lr, omega = (max(group[name] for group in saved) for name in ("peak_lr", "omega"))
        groups = [{"params": group["params"]} for group in self.param_groups]
        adana = ADana(groups, lr, self.defaults["total_steps"], omega=omega)
        self.__class__, self._follower = ADana, None
        self._rules, self._checks, self.defaults = adana._rules, adana._checks, adana.defaults
        self.load_state_dict(state_dict)
        for scheduler in schedulers_of(self):  # which took AdamW's rates for their base
            scheduler.base_lrs = [group.get("initial_lr", group["peak_lr"]) for group in saved]


def lr_ratio(name: str | None, total_steps: int, options: Group) -> float:
    if name is None:
        return 1.0
    return lr_over_adamw(total_steps, options.get("kappa", KAPPA), options.get("alpha_scale", 1.0))


def converted(
    adamw: Optimizer, peaks: list[float], total_steps: int, name: str | None, options: Group
) -> RuleOptimizer:
    """Without its state, and at the peak of its learning rates, which are `peaks`."""
    if name is not None:
        check_choice("optimizer for from_adamw:", name, PAPERS_RULES)
    ratio, groups = lr_ratio(name, total_steps, options), []
    asked, has_decay = options.get("omega"), any(_omega(old, 1.0, 1) for old in adamw.param_groups)
    dropped = _NEVER_KEPT | options.keys() | (_KEPT_BY_DEFAULT if name else set())
    for old, peak in zip(adamw.param_groups, peaks, strict=True):
        refuse_l2_penalty({"decoupled_weight_decay": isinstance(adamw, AdamW)} | old)
        group = {key: value for key, value in old.items() if key not in dropped}
        group |= {"params": list(old["params"]), "lr": ratio * peak}
        omega = _omega(old, peak, total_steps)
        if asked is not None:
            group["omega"] = asked if omega or not has_decay else 0.0
        elif name or "omega" in old:
            group["omega"] = omega
        if not name and "omega" in old and peak:  # its weight_decay is that of one step
            group["weight_decay"] = omega / (DECAY_OVER_ADAMW * peak * total_steps)
        if name and not group["omega"]:
            group["weight_decay"] = 0.0
        groups.append(group)
    options = options | {"lr": ratio * max(peaks), "total_steps": total_steps}
    if name:
        optimizer = PAPERS_RULES[name](groups, **options | {"omega": max(group["omega"] for group in groups)})
    else:
        optimizer = _of_adanaw(adamw, groups, options)
    for group in optimizer.param_groups:
        optimizer._checks.never_lower_peak(group)  # a loop may scale from it
        if name and asked is None and group["omega"] and group["peak_lr"]:
            optimizer._checks.derive_omega(group, partial(_in_proportion, group["omega"], group["peak_lr"]))
    return optimizer


def _of_adanaw(adamw: Optimizer, groups: list[Group], options: Group) -> RuleOptimizer:
    kept = {name: adamw.defaults[name] for name in ("betas", "eps", "weight_decay", "amsgrad", "maximize")}
    if foreign := options.keys() - {"lr", "total_steps", *_OWN_DEFAULTS, *kept}:
        raise InputError(f"ADanaW has no option {min(foreign)}. For the paper's rule, give a name, such as 'adana'.")
    given = [group["omega"] for group in groups if "omega" in group]
    return ConvertedAdamW(groups, kept | _OWN_DEFAULTS | {"omega": max(given, default=None)} | options)


def _omega(adamws: Group, peak: float, total_steps: int) -> float:
    if "omega" in adamws:  # this package schedules its decay already
        return adamws["omega"] * (DECAY_OVER_ADAMW if adamws["decay"] == "constant" else 1)
    return DECAY_OVER_ADAMW * float(adamws["weight_decay"]) * peak * total_steps


def _omega_of_weight_decay(group: Group) -> float:
    return DECAY_OVER_ADAMW * float(group["weight_decay"]) * group["peak_lr"] * group["total_steps"]


def _in_proportion(omega: float, peak: float, group: Group) -> float:
    return omega * (group["peak_lr"] / peak)
