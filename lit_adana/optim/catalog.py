"""Every named optimizer, as a line that combines the shared parts."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch.optim import Optimizer

from lit_adana.errors import InputError
from lit_adana.optim import options
from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.dana import ADana, DanaMK4, DanaStar, DanaStarMK4, SoapDana
from lit_adana.optim.decay import ScheduledAdamW
from lit_adana.optim.matrix.method import MatrixMethod
from lit_adana.optim.matrix.muon import Muon
from lit_adana.optim.matrix.soap import Soap
from lit_adana.optim.matrix.soap_muon import SoapMuon
from lit_adana.optim.options import Group
from lit_adana.optim.rules import ADAMW, Rule

Factory = Callable[..., Optimizer]

_LOG_DECAY = {"omega": options.OMEGA, "decay": "log-time", "horizon_ratio": options.HORIZON_RATIO, "peak_lr": None}
_CONSTANT_DECAY = _LOG_DECAY | {"decay": "constant"}
_ADAM = {"betas": options.BETAS, "eps": options.EPS}
_LOG_ADAM = {"delta": options.DELTA, "eps": options.EPS}
_DAMPED = {"delta": options.DELTA, "kappa": options.KAPPA, "alpha_scale": 1.0}
_MUON = {"momentum": 0.95, "bfloat16": False, "split_qkv": False}
_SOAP = {
    "betas": (0.95, 0.99),
    "eps": options.EPS,
    "covariance_beta": options.COVARIANCE_BETA,
    "refresh_every": options.REFRESH_EVERY,
    "max_rotated_side": options.MAX_ROTATED_SIDE,
    "split_qkv": False,
}
_SOAP_MUON = _SOAP | _MUON | _ADAM | {"covariance_beta": 0.9}


def _factory(build: Callable[[list[Group], Group], Optimizer], defaults: Group) -> Factory:
    """A factory whose signature shows `defaults`, as that of a plugin does."""

    def factory(params: list[Group], *, lr: float, total_steps: int | None = None, **chosen: Any) -> Optimizer:
        return build(params, {"lr": lr, "total_steps": total_steps} | defaults | chosen)

    fixed = list(inspect.signature(factory).parameters.values())[:-1]
    own = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults[name]) for name in defaults]
    factory.__signature__ = inspect.Signature(fixed + own)  # type: ignore[attr-defined]
    return factory


def _ruled(rule: Rule, defaults: Group, matrix_rule: Rule | None = None) -> Factory:
    def build(groups: list[Group], settings: Group) -> Optimizer:
        return RuleOptimizer(groups, rule, settings, matrix_rule)

    return _factory(build, defaults | {"fused": True})


def matrix_factory(method: MatrixMethod, defaults: Group) -> Factory:
    """`method` on the blocks' matrices, and AdamW on the rest."""
    rule = Rule(momentum=None, variance=None, matrix_method=method)
    factory = _ruled(ADAMW, {"split_qkv": False} | _ADAM | _CONSTANT_DECAY | defaults, rule)
    factory.__module__ = type(method).__module__  # where a sweep looks for the user's code
    return factory


def _sgd(groups: list[Group], settings: Group) -> Optimizer:
    options.check_options(settings)
    del settings["total_steps"]
    return torch.optim.SGD(groups, **settings)


def _from_adamw(groups: list[Group], settings: Group) -> Optimizer:
    from lit_adana.optim.conversion import converted  # which is built on this module

    if settings["total_steps"] is None:
        raise InputError("total_steps is needed: the converted learning rate depends on the run's length.")
    passed_on = {name: settings.pop(name) for name in ("alpha_scale", "fused")}
    adamw = ScheduledAdamW(groups, settings | {"fused": False})
    peaks = [float(group["peak_lr"]) for group in adamw.param_groups]
    return converted(adamw, peaks, settings["total_steps"], "adana", passed_on)


def _ablation(rule: Rule) -> Factory:
    uses_betas = rule.gradient_term == "average" or rule.variance == "constant"
    return _ruled(rule, _DAMPED | (_ADAM if uses_betas else _LOG_ADAM) | _LOG_DECAY)


_ADEMAMIX = Rule(gradient_term="average", momentum="ademamix", variance="constant")
_ORTHOGONAL = Rule(momentum=None, variance=None, matrix_method=Muon())
_ROTATED = ADAMW._replace(matrix_method=Soap())

BUILT_IN: dict[str, Factory] = {
    "adana": ADana,
    "dana-mk4": DanaMK4,
    "dana-star": DanaStar,
    "dana-star-mk4": DanaStarMK4,
    "adamw": _factory(ScheduledAdamW, _ADAM | _CONSTANT_DECAY | {"fused": True}),
    "adamw-dw": _factory(ScheduledAdamW, _ADAM | _LOG_DECAY | {"fused": True}),
    "from-adamw": _factory(_from_adamw, _ADAM | _CONSTANT_DECAY | {"alpha_scale": 1.0, "fused": True}),
    "log-adamw": _ruled(Rule(gradient_term="none", momentum="one"), _LOG_ADAM | _LOG_DECAY),
    "log-nadamw": _ruled(Rule(momentum="nesterov"), _LOG_ADAM | _LOG_DECAY),
    "adana-no-gradient": _ablation(Rule(gradient_term="none")),
    "adana-2": _ablation(Rule(momentum="horizon")),
    "adana-3": _ablation(Rule(variance="constant")),
    "adana-4": _ablation(Rule(momentum="horizon", variance="constant")),
    "adana-5": _ablation(Rule(gradient_term="average", momentum="horizon")),
    "adana-6": _ablation(Rule(gradient_term="average", momentum="horizon", variance="constant")),
    "adana-7": _ablation(Rule(gradient_term="average")),
    "ademamix": _ruled(_ADEMAMIX, _DAMPED | _ADAM | _CONSTANT_DECAY),
    "ademamix-dw": _ruled(_ADEMAMIX, _DAMPED | _ADAM | _LOG_DECAY),
    "muon": _ruled(ADAMW, _MUON | _ADAM | _CONSTANT_DECAY, _ORTHOGONAL),
    "muon-dw": _ruled(ADAMW, _MUON | _ADAM | _LOG_DECAY, _ORTHOGONAL),
    "muon-dana": _ruled(Rule(), _MUON | _DAMPED | _LOG_ADAM | _LOG_DECAY, _ORTHOGONAL._replace(momentum="damped")),
    "soap": _ruled(ADAMW, _SOAP | _CONSTANT_DECAY, _ROTATED),
    "soap-dw": _ruled(ADAMW, _SOAP | _LOG_DECAY, _ROTATED),
    "soap-dana": SoapDana,
    "soap-muon": _ruled(ADAMW, _SOAP_MUON | _CONSTANT_DECAY, _ORTHOGONAL._replace(matrix_method=SoapMuon())),
    "sgd": _factory(_sgd, {}),
    "sgd-momentum": _factory(_sgd, {"momentum": 0.9}),
    "nesterov": _ruled(Rule(momentum="nesterov", variance=None), {"delta": options.DELTA}),
    "dana-decaying": _ruled(Rule(variance=None), _DAMPED),
    "dana-constant": _ruled(Rule(momentum="horizon+1", variance=None), _DAMPED),
}

REMARKS = {
    "muon-dana": "experimental; this project's own, not in the paper",
    "soap-dana": "this project's own, not in the paper",
    "from-adamw": "adana, from AdamW's own lr and omega",
    "log-nadamw": "meant to diverge",
}
