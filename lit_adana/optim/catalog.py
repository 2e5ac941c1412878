"""Every named optimizer, as a line that combines the shared parts."""

import torch
from torch.optim import Optimizer

from lit_adana.errors import InputError
from lit_adana.optim import options
from lit_adana.optim.converting.settings import PAPERS_RULES, converted
from lit_adana.optim.dana import SoapDana
from lit_adana.optim.decay import ScheduledAdamW
from lit_adana.optim.drop_in import MUON_DANAW, ADanaW, DropIn
from lit_adana.optim.factories import ADAM, CONSTANT_DECAY, LOG_DECAY, Factory, factory_of, rule_factory
from lit_adana.optim.matrix.muon import ITERATIONS, QUINTIC, Muon
from lit_adana.optim.matrix.soap import Soap
from lit_adana.optim.matrix.soap_muon import SoapMuon
from lit_adana.optim.options import Group
from lit_adana.optim.rules import ADAMW, ADANAW, Rule

TORCHS_WEIGHT_DECAY = {"adanaw": 0.01, "muon-danaw": 0.1}

_OF_THE_CONVERTED = {"alpha_scale": 1.0, "fused": True, "state_dtype": None}
_LOG_ADAM = {"delta": options.DELTA, "eps": options.EPS}
_DAMPED = {"delta": options.DELTA, "kappa": options.KAPPA, "alpha_scale": 1.0}
_MUON = {"momentum": 0.95, "bfloat16": False, "split_qkv": False}
_AS_OUR_MUON = {"nesterov": True, "ns_coefficients": QUINTIC, "ns_steps": ITERATIONS, "adjust_lr_fn": "match_rms_adamw"}
_SOAP = {
    "betas": (0.95, 0.99),
    "eps": options.EPS,
    "covariance_beta": options.COVARIANCE_BETA,
    "refresh_every": options.REFRESH_EVERY,
    "max_rotated_side": options.MAX_ROTATED_SIDE,
    "split_qkv": False,
}
_SOAP_MUON = _SOAP | _MUON | ADAM | {"covariance_beta": 0.9}
_SOAP |= {"correct_covariances": True}  # which SOAP-Muon's, at 10% a step, are not


def _sgd(groups: list[Group], settings: Group) -> Optimizer:
    options.check_options(settings)
    del settings["total_steps"]
    return torch.optim.SGD(groups, **settings)


def _from_adamw(groups: list[Group], settings: Group) -> Optimizer:
    if settings["total_steps"] is None:
        raise InputError("total_steps is needed: the converted decay depends on the run's length.")
    name, passed_on = settings.pop("rule"), {option: settings.pop(option) for option in _OF_THE_CONVERTED}
    adamw = ScheduledAdamW(groups, settings | {"fused": False})
    peaks = [float(group["peak_lr"]) for group in adamw.param_groups]
    return converted(adamw, peaks, settings["total_steps"], name, passed_on)


def _drop_in(name: str, defaults: Group, matrix_rule: Rule | None = None) -> Factory:
    """With torch's `weight_decay` or, where `omega` or `decay` is given, with the very decay of `adamw` and `muon`."""

    def build(groups: list[Group], settings: Group) -> Optimizer:
        settings = {name: value for name, value in settings.items() if value is not None}
        if matrix_rule:
            settings |= _AS_OUR_MUON
        if of_the_paper := settings.keys() & CONSTANT_DECAY.keys():
            if "weight_decay" in settings:
                raise InputError(f"weight_decay is torch's decay, and {min(of_the_paper)} is the paper's. Give one.")
            return DropIn(groups, ADANAW, CONSTANT_DECAY | {"total_steps": None} | settings, matrix_rule)
        groups = [dict(group) for group in groups]  # the user's stay as they are, as under every other name
        settings.pop("total_steps", None)
        settings.setdefault("weight_decay", TORCHS_WEIGHT_DECAY[name])
        return DropIn(groups, ADANAW, settings, matrix_rule) if matrix_rule else ADanaW(groups, **settings)

    unset = dict.fromkeys(["weight_decay", "state_dtype", *CONSTANT_DECAY])
    return factory_of(build, defaults | ADAM | _DAMPED | unset | {"fused": True})


def _ablation(rule: Rule) -> Factory:
    uses_betas = rule.gradient_term == "average" or rule.variance == "constant"
    return rule_factory(rule, _DAMPED | (ADAM if uses_betas else _LOG_ADAM) | LOG_DECAY)


_ADEMAMIX = Rule(gradient_term="average", momentum="ademamix", variance="constant")
_ORTHOGONAL = Rule(momentum=None, variance=None, matrix_method=Muon())
_ROTATED = ADAMW._replace(matrix_method=Soap())

BUILT_IN: dict[str, Factory] = {
    **PAPERS_RULES,
    "adamw": factory_of(ScheduledAdamW, ADAM | CONSTANT_DECAY | {"fused": True}),
    "adamw-dw": factory_of(ScheduledAdamW, ADAM | LOG_DECAY | {"fused": True}),
    "from-adamw": factory_of(_from_adamw, ADAM | CONSTANT_DECAY | {"rule": None} | _OF_THE_CONVERTED),
    "adanaw": _drop_in("adanaw", {}),
    "log-adamw": rule_factory(Rule(gradient_term="none", momentum="one"), _LOG_ADAM | LOG_DECAY),
    "log-nadamw": rule_factory(Rule(momentum="nesterov"), _LOG_ADAM | LOG_DECAY),
    "adana-no-gradient": _ablation(Rule(gradient_term="none")),
    "adana-2": _ablation(Rule(momentum="horizon")),
    "adana-3": _ablation(Rule(variance="constant")),
    "adana-4": _ablation(Rule(momentum="horizon", variance="constant")),
    "adana-5": _ablation(Rule(gradient_term="average", momentum="horizon")),
    "adana-6": _ablation(Rule(gradient_term="average", momentum="horizon", variance="constant")),
    "adana-7": _ablation(Rule(gradient_term="average")),
    "ademamix": rule_factory(_ADEMAMIX, _DAMPED | ADAM | CONSTANT_DECAY),
    "ademamix-dw": rule_factory(_ADEMAMIX, _DAMPED | ADAM | LOG_DECAY),
    "muon": rule_factory(ADAMW, _MUON | ADAM | CONSTANT_DECAY, _ORTHOGONAL),
    "muon-dw": rule_factory(ADAMW, _MUON | ADAM | LOG_DECAY, _ORTHOGONAL),
    "muon-dana": rule_factory(Rule(), _MUON | _DAMPED | _LOG_ADAM | LOG_DECAY, _ORTHOGONAL._replace(momentum="damped")),
    "muon-danaw": _drop_in("muon-danaw", _MUON, MUON_DANAW),
    "soap": rule_factory(ADAMW, _SOAP | CONSTANT_DECAY, _ROTATED),
    "soap-dw": rule_factory(ADAMW, _SOAP | LOG_DECAY, _ROTATED),
    "soap-dana": SoapDana,
    "soap-muon": rule_factory(ADAMW, _SOAP_MUON | CONSTANT_DECAY, _ORTHOGONAL._replace(matrix_method=SoapMuon())),
    "sgd": factory_of(_sgd, {}),
    "sgd-momentum": factory_of(_sgd, {"momentum": 0.9}),
    "nesterov": rule_factory(Rule(momentum="nesterov", variance=None), {"delta": options.DELTA}),
    "dana-decaying": rule_factory(Rule(variance=None), _DAMPED),
    "dana-constant": rule_factory(Rule(momentum="horizon+1", variance=None), _DAMPED),
}

# Each drop-in, and the optimizer whose settings it takes.
RIVALS = {"adanaw": "adamw", "muon-danaw": "muon"}

REMARKS = {
    **{name: f"this project's own; it takes the settings of {rival}" for name, rival in RIVALS.items()},
    "muon-dana": "experimental; this project's own, not in the paper",
    "soap-dana": "this project's own, not in the paper",
    "from-adamw": "adanaw with log-time decay, from AdamW's own lr and omega",
    "log-nadamw": "meant to diverge",
}
