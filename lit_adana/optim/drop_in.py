"""ADanaW and MuonDanaW: ADana's momentum behind the arguments of torch's AdamW and Muon. They are not in the paper."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from lit_adana.errors import InputError
from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.matrix.muon import ITERATIONS, NORM_EPS, QUINTIC, TorchMuon
from lit_adana.optim.notes import note
from lit_adana.optim.options import BETAS, DELTA, EPS, KAPPA, Group, arguments_of, check_options, state_dtype
from lit_adana.optim.rules import ADANAW, LARGEST_BETA1, Rule

MUON_DANAW = Rule(momentum="growing", variance=None, matrix_method=TorchMuon())

_REFUSED = {
    "amsgrad": "its second moment has a memory that grows with the run, and keeps no maximum",
    "capturable": "its rates change at every step, and a CUDA graph would replay those of one step for ever",
    "differentiable": "its step changes the parameters outside autograd",
}
# They say how this process carries out a step, so a loaded state does not change them.
_OF_THIS_PROCESS = ("fused", "foreach", "capturable", "differentiable")


class DropIn(RuleOptimizer):
    """Reads `lr` and `weight_decay` afresh at every step, as torch's optimizers do, and so needs no peak or length."""

    def __init__(self, params: ParamsT, rule: Rule, defaults: Group, matrix_rule: Rule | None = None) -> None:
        check_options(defaults)
        super().__init__(params, rule, defaults, matrix_rule)

    def _resolved(self, param_group: Group) -> Group:
        group = self.defaults | param_group
        for name, reason in _REFUSED.items():
            if group.get(name):
                raise InputError(f"{type(self).__name__} cannot honour {name}=True: {reason}.")
        if "omega" in group:
            raise InputError(f"{type(self).__name__} decays by torch's weight_decay, and a group has an omega.")
        check_options(group)
        # Either of torch's fast steps, or no preference, means ours. Neither means the plain one.
        fused, foreach = group["fused"], group.get("foreach")
        return group | {"fused": bool(fused or foreach or (fused is None and foreach is None))}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Its own state, or that of the torch optimizer which it replaces."""
        saved_groups = state_dict["param_groups"]
        if len(saved_groups) != len(self.param_groups):
            raise InputError(f"This state has {len(saved_groups)} groups, and the optimizer {len(self.param_groups)}.")
        groups, state = [], dict(state_dict["state"])
        for saved, current in zip(saved_groups, self.param_groups, strict=True):
            if self._is_rivals(saved):
                state |= {key: self._taken_over(state[key], saved) for key in saved["params"] if state.get(key)}
                saved = current | saved
            kept = {name: current[name] for name in _OF_THIS_PROCESS if name in current}
            self._resolved(saved | kept)  # which refuses what cannot be honoured
            groups.append(saved | kept)
        super().load_state_dict(state_dict | {"state": state, "param_groups": groups})

    def _is_rivals(self, saved: Group) -> bool:
        return False

    def _taken_over(self, state: dict[str, Any], saved: Group) -> dict[str, Any]:
        raise NotImplementedError


class ADanaW(DropIn):
    """`torch.optim.AdamW`, with ADana's long momentum. Give it the `lr` and `weight_decay` that suit AdamW.

    With t completed updates, and b̂ the bias-corrected average of g at β = min(β₁, 0.75):

        ρ = δ/(δ + t)     m ← m + ρ(g − m)     v ← v + ρ(g² − v)     α = α̃·((1 + t)^(1−κ) − 1)
        θ ← (1 − lr·weight_decay)·θ − lr·(b̂ + α·m)/((√v + ε)·(1 + α)^0.6)

    Its first step is AdamW's. Then the long momentum `m` takes a growing share of a step of about AdamW's size.
    `load_state_dict` also takes the state of an AdamW, and `m` then starts from zero.

    >>> weight = torch.nn.Parameter(torch.ones(1))
    >>> optimizer = ADanaW([weight], lr=0.1, weight_decay=0.5)
    >>> weight.square().sum().backward()
    >>> optimizer.step()
    >>> round(weight.item(), 4)
    0.85

    Args:
        params: Parameters or parameter groups. A group can override any option below.
        lr: As for AdamW.
        betas: β₁ counts up to 0.75, since `m` has the longer memory. β₂ is not used, since that of `v` grows with t.
        eps: As for AdamW.
        weight_decay: As for AdamW.
        amsgrad: True is refused.
        maximize: As for AdamW.
        foreach: True means the compiled step, as `fused` does.
        capturable: True is refused.
        differentiable: True is refused.
        fused: Compile the step into one pass over memory. That is the default, unless `foreach` is False.
        kappa: κ, the damping of the long momentum. At 1 there is none of it.
        delta: δ. `m` and `v` remember about the last 1/δ of the run so far.
        alpha_scale: α̃, the weight of the long momentum.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float | Tensor, float | Tensor] = BETAS,
        eps: float = EPS,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        kappa: float = KAPPA,
        delta: float = DELTA,
        alpha_scale: float = 1.0,
    ) -> None:
        super().__init__(params, ADANAW, arguments_of(locals()))

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        if (betas := self.param_groups[-1]["betas"]) != BETAS:
            _explain_betas(betas)

    def _is_rivals(self, saved: Group) -> bool:
        return "amsgrad" in saved and "kappa" not in saved

    def _taken_over(self, state: dict[str, Any], saved: Group) -> dict[str, Any]:
        if saved["weight_decay"] and not saved.get("decoupled_weight_decay", True):
            raise InputError(
                "This state is of an Adam that adds its weight_decay to the gradient, which ADanaW cannot do. "
                "Set each saved group's weight_decay to what suits AdamW, and its decoupled_weight_decay to True."
            )
        return adanaw_state_from_adamw(state, saved["betas"], saved["betas"][0])


def adanaw_state_from_adamw(state: dict[str, Any], adamws_betas: Sequence[Any], beta1: Any) -> dict[str, Any]:
    """Each average keeps its bias-corrected value. A ten-step average is too noisy to amplify, so `m` is zero."""
    t, (old_beta1, beta2) = int(state["step"]), map(float, adamws_betas)
    first, second = (state[name].to(state_dtype(state[name])) for name in ("exp_avg", "exp_avg_sq"))
    if t:
        first = first * ((1 - min(float(beta1), LARGEST_BETA1) ** t) / (1 - old_beta1**t))
        second = second / (1 - beta2**t)
    return {"step": t, "m": torch.zeros_like(first), "v": second, "short": first}


@functools.cache  # once a process
def _explain_betas(betas: tuple[float, float]) -> None:
    note(
        f"ADanaW: of betas={betas}, it takes {min(betas[0], LARGEST_BETA1):g} for the first and does not use the "
        "second. Its longer averages follow the step count instead."
    )


class MuonDanaW(DropIn):
    """`torch.optim.Muon`, with ADana's long momentum. Give it the `lr` and `weight_decay` that suit Muon.

    With t completed updates, and o Muon's orthogonalised momentum, scaled as `adjust_lr_fn` says:

        ρ = δ/(δ + t)     m ← m + ρ(o − m)     α = α̃·((1 + t)^(1−κ) − 1)
        θ ← (1 − lr·weight_decay)·θ − lr·(o + α·m)/(1 + α)^0.6

    Like torch's, it takes matrices only, and orthogonalises in bfloat16, unless the parameters are in float64.
    `load_state_dict` also takes the state of a Muon, and t then starts from zero, since Muon keeps no count.

    >>> weight = torch.nn.Parameter(torch.ones(2, 2))
    >>> optimizer = MuonDanaW([weight], lr=0.1, weight_decay=0.5)
    >>> weight.grad = torch.zeros(2, 2)
    >>> optimizer.step()
    >>> round(weight.mean().item(), 4)
    0.95

    Args:
        params: Matrices, or groups of them. A group can override any option below.
        lr: As for Muon, and so are the next seven.
        weight_decay: Each step takes lr·weight_decay of each parameter.
        momentum: Of the gradient, before it is orthogonalised.
        nesterov: Look one step ahead with that momentum.
        ns_coefficients: Of the Newton-Schulz polynomial.
        eps: The least norm that a matrix is divided by.
        ns_steps: Newton-Schulz steps.
        adjust_lr_fn: "original", which None also means, or "match_rms_adamw".
        fused: Compile the elementwise part of the step into one pass over memory.
        kappa: As for `ADanaW`.
        delta: As for `ADanaW`.
        alpha_scale: As for `ADanaW`.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        weight_decay: float = 0.1,
        momentum: float = 0.95,
        nesterov: bool = True,
        ns_coefficients: tuple[float, float, float] = QUINTIC,
        eps: float = NORM_EPS,
        ns_steps: int = ITERATIONS,
        adjust_lr_fn: str | None = None,
        *,
        fused: bool = True,
        kappa: float = KAPPA,
        delta: float = DELTA,
        alpha_scale: float = 1.0,
    ) -> None:
        super().__init__(params, MUON_DANAW, arguments_of(locals()))

    def add_param_group(self, param_group: Group) -> None:
        super().add_param_group(param_group)
        if shapes := [tuple(param.shape) for param in self.param_groups[-1]["params"] if param.ndim != 2]:
            self.param_groups.pop()
            raise InputError(
                f"MuonDanaW takes 2D parameters only, as torch's Muon does, and one has the shape {shapes[0]}. "
                "Give the others to ADanaW. For FSDP, use fully_shard, which keeps the shapes."
            )

    def _rule_for(self, group: Group, param: Tensor) -> Rule:
        return MUON_DANAW if param.numel() else MUON_DANAW._replace(matrix_method=None)

    def _is_rivals(self, saved: Group) -> bool:
        return "ns_steps" in saved and "kappa" not in saved

    def _taken_over(self, state: dict[str, Any], saved: Group) -> dict[str, Any]:
        buffer = state["momentum_buffer"]
        return {"step": 0, "m": torch.zeros_like(buffer), "momentum_buffer": buffer}
