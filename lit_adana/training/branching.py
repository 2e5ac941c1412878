"""A branch's first step: what has changed since its parent, and what becomes of the parent's optimizer state."""

from typing import Any

from torch import nn
from torch.optim import Optimizer

from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.converting.from_adamw import take_over_state
from lit_adana.optim.registry import create_optimizer
from lit_adana.optim.rules import MISSED
from lit_adana.planning.recipe import Plan
from lit_adana.run_folder.checkpoints import Checkpoint
from lit_adana.run_folder.origins import is_converted
from lit_adana.run_folder.results import changed_settings

_OPTION = "optimizer_args."
_WITH_ADAMWS_STATE = ("adamw", "adamw-dw", "adanaw", "from-adamw")
_OF_THE_SCHEDULE = ("lr", "initial_lr", "peak_lr", "peak_lr_given", "peak_lr_noted", "role_lr_scale", "total_steps")
_SHAPING_THE_STATE = ("roles", "split_qkv", "max_rotated_side", "rule")


def changes(parent: dict[str, Any], settings: dict[str, Any]) -> dict[str, str]:
    return {name: words for name, words in changed_settings(parent, settings).items() if name != "branch"}


def _keeps_state(parent: dict[str, Any], settings: dict[str, Any]) -> bool:
    is_same_rule = parent["optimizer"].removesuffix("-dw") == settings["optimizer"].removesuffix("-dw")
    return is_same_rule and not any(_OPTION + name in changes(parent, settings) for name in _SHAPING_THE_STATE)


def _is_swapped(parent: dict[str, Any], settings: dict[str, Any]) -> bool:
    return _has_adamws_state(parent) and _has_adamws_state(settings) and not _keeps_state(parent, settings)


def _has_adamws_state(settings: dict[str, Any]) -> bool:
    is_papers_rule = settings["optimizer"] == "from-adamw" and settings.get(f"{_OPTION}rule") != "adanaw"
    return settings["optimizer"] in _WITH_ADAMWS_STATE and not is_papers_rule


def described(plan: Plan, settings: dict[str, Any]) -> list[str]:
    branch = plan.parent
    parent, changed = branch["settings"], changes(branch["settings"], settings)
    in_both = [name for name in changed if None not in (parent.get(name), settings.get(name))]
    shown = [changed[name] for name in (in_both if "optimizer" in changed else changed)]
    what = "; ".join(shown) or "nothing changed"
    lines = [f"Branching after step {branch['step']} from {branch['checkpoint']}: {what}."]
    old, new = parent["optimizer"], settings["optimizer"]
    if is_converted(old, new):
        lines.append("AdamW's state is converted as by from_adamw, as are its lr and omega unless you changed them.")
    elif _is_swapped(parent, settings):
        lines.append(f"{new} goes on from the step count and the averages of {old}.")
    elif not _keeps_state(parent, settings):
        lines.append(f"The state of {old} cannot be converted, so {new} starts a fresh one.")
    if changed.keys() & {"corpus", "data_seed"}:
        lines.append("The data is in a new order, so text that the parent saw may come again.")
    return lines


def load_parents_optimizer(
    checkpoint: Checkpoint, optimizer: Optimizer, model: nn.Module, plan: Plan, settings: dict[str, Any]
) -> None:
    parent = checkpoint.content["settings"]
    if _keeps_state(parent, settings):
        options = [name.removeprefix(_OPTION) for name in changes(parent, settings) if name.startswith(_OPTION)]
        checkpoint.load_optimizer(optimizer, model, keep=(*_OF_THE_SCHEDULE, *options))
    elif is_converted(parent["optimizer"], settings["optimizer"]) or _is_swapped(parent, settings):
        params = dict(model.named_parameters())
        saved = checkpoint.content["optimizer"]["param_groups"]
        groups = [{"params": [params[name] for name in group["params"]]} for group in saved]
        old = create_optimizer(parent["optimizer"], groups, lr=parent["lr"], total_steps=parent["steps"])
        checkpoint.load_optimizer(old, model)
        if isinstance(optimizer, RuleOptimizer):
            take_over_state(optimizer, old)
        else:
            _back_to_adamw(optimizer, old, checkpoint.content["global_step"])
    else:  # its own count starts at 0, and the decay must not return to the strength that erases a random start
        for group in (group for group in optimizer.param_groups if group.get("decay") == "log-time"):
            steps = group["total_steps"]
            horizon = max(steps / group["horizon_ratio"], 1) + checkpoint.content["global_step"]
            group["horizon_ratio"] = steps / horizon


def _back_to_adamw(adamw: Optimizer, adanaw: Optimizer, step: int) -> None:
    saved = adamw.state_dict()
    for numbered, group in zip(saved["param_groups"], adamw.param_groups, strict=True):
        numbered["decay_step"] = step
        for key, param in zip(numbered["params"], group["params"], strict=True):
            state = adanaw.state.get(param, {})
            saved["state"][key] = {name: value for name, value in state.items() if name not in ("long_avg", MISSED)}
    adamw.load_state_dict(saved)
