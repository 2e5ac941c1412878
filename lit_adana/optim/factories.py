"""Optimizer factories whose signatures show their options, and the sets of options that many of them share."""

import inspect
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer

from lit_adana.optim import options
from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.options import Group
from lit_adana.optim.rules import Rule

Factory = Callable[..., Optimizer]

LOG_DECAY = {"omega": None, "decay": "log-time", "horizon_ratio": options.HORIZON_RATIO, "peak_lr": None}
CONSTANT_DECAY = LOG_DECAY | {"decay": "constant"}
ADAM = {"betas": options.BETAS, "eps": options.EPS}


def factory_of(build: Callable[[list[Group], Group], Optimizer], defaults: Group) -> Factory:
    """A factory whose signature shows `defaults`, as that of a plugin does."""

    def factory(params: list[Group], *, lr: float, total_steps: int | None = None, **chosen: Any) -> Optimizer:
        return build(params, {"lr": lr, "total_steps": total_steps} | defaults | chosen)

    fixed = list(inspect.signature(factory).parameters.values())[:-1]
    own = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults[name]) for name in defaults]
    factory.__signature__ = inspect.Signature(fixed + own)  # type: ignore[attr-defined]
    return factory


def rule_factory(rule: Rule, defaults: Group, matrix_rule: Rule | None = None) -> Factory:
    def build(groups: list[Group], settings: Group) -> Optimizer:
        return RuleOptimizer(groups, rule, settings, matrix_rule)

    return factory_of(build, defaults | {"fused": True})
