"""ADanaW and MuonDanaW: ADana's momentum behind the arguments of torch's AdamW and Muon. They are not in the paper."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from lit_adana.errors import InputError
from lit_adana.migrations import optimizer_states
from lit_adana.migrations.roles import regroup_for
from lit_adana.optim.base import RuleOptimizer
from lit_adana.optim.matrix.layout import flattened_error
from lit_adana.optim.matrix.muon import ITERATIONS, NORM_EPS, QUINTIC, TorchMuon
from lit_adana.optim.options import BETAS, DELTA, EPS, KAPPA, Group, arguments_of, check_options
from lit_adana.optim.rules import ADANAW, Rule

MUON_DANAW = Rule(momentum="growing", variance=None, matrix_method=TorchMuon())

_REFUSED = {
    "amsgrad": "its second moment has a memory that grows with the run, and keeps no maximum",
    "capturable": "its rates change at every step, and a CUDA graph would replay those of one step for ever",
    "differentiable": "its step changes the parameters outside autograd",
}
# They say how this process carries out a step, so a loaded state does not change them.
_OF_THIS_PROCESS = ("fused", "foreach", "capturable", "differentiable")


def refuse_l2_penalty(group: Group) -> None:
    if group.get("weight_decay") and not group.get("decoupled_weight_decay", True):
        raise InputError(
            "This is an Adam that adds its weight_decay to the gradient, as an L2 penalty. ADana's decay is decoupled, "
            "as AdamW's is, and the same number would mean something else. Set each group's weight_decay to 0 and add "
            "the penalty to the loss, or set it to what suits AdamW, with decoupled_weight_decay=True."
        )


class DropIn(RuleOptimizer):
    """Keeps its rival's state, and loads that as its own.

    It reads `lr` and `weight_decay` afresh at every step, as torch's optimizers do, and so needs no peak or length.
    With an `omega` among the defaults, it has the paper's decay in place of that.
    """

    def __init__(self, params: ParamsT, rule: Rule, defaults: Group, matrix_rule: Rule | None = None) -> None:
        if "omega" not in defaults:
            check_options(defaults, as_torch=True)
        super().__init__(params, rule, defaults, matrix_rule)

    def _resolved(self, param_group: Group) -> Group:
        if "omega" in self.defaults:
            return super()._resolved(param_group)
        if "omega" in param_group:
            raise InputError(f"{type(self).__name__} decays by torch's weight_decay, and a group has an omega.")
        param_group.update(self._honoured(self.defaults | param_group))
        return param_group  # the very dictionary, as in torch, so that its owner can go on setting its `lr`

    def _honoured(self, group: Group) -> Group:
        for name, reason in _REFUSED.items():
            if group.get(name):
                raise InputError(f"{type(self).__name__} cannot honour {name}=True: {reason}.")
        refuse_l2_penalty(group)
        check_options(group, as_torch=True)
        return group

    def _adopted(self, state_dict: dict[str, Any]) -> dict[str, Any]:
        """Its own state, or that of an optimizer which it replaces."""
        saved_groups = state_dict["param_groups"]
        states = optimizer_states.drop_in_states(state_dict["state"], saved_groups)
        needed = self.defaults.keys() & {"betas", "adjust_lr_fn"}
        self._check_own_kind(state_dict | {"state": states}, needed, optional=("long_avg",))
        regroup_for(self, state_dict)
        if len(saved_groups) != len(self.param_groups):
            raise InputError(f"This state has {len(saved_groups)} groups, and the optimizer {len(self.param_groups)}.")
        groups = []
        for saved, current in zip(saved_groups, self.param_groups, strict=True):
            group = {name: current[name] for name in current if name in self.defaults or name == "peak_lr"} | saved
            group |= {name: current.get(name) for name in _OF_THIS_PROCESS if name in group}
            if "decay_step" not in current:  # the hooks of another optimizer counted it
                group.pop("decay_step", None)
            steps = group.pop("step", 0)  # apex counts them for the whole group
            states |= {key: {"step": steps} | states[key] for key in saved["params"] if states.get(key)}
            self._honoured(group | {"peak_lr": None})  # which is 0 until a group that began at lr=0 has made a step
            groups.append(group)
        return state_dict | {"state": states, "param_groups": groups}


class ADanaW(DropIn):
    """`torch.optim.AdamW`, with ADana's long momentum. Give it the `lr` and `weight_decay` that suit AdamW.

    With t completed updates, and b̂ the bias-corrected average of g at β = min(β₁, 0.75):

        ρ = δ/(δ + t)     m ← m + ρ(g − m)     v ← max(v + ρ(g² − v), (1 − β₂)·g²)     α = α̃·((1 + t)^(1−κ) − 1)
        θ ← (1 − lr·weight_decay)·θ − lr·(b̂ + α·m)/((√v + ε)·(1 + α)^0.6)

    Its first step is AdamW's. Then the long momentum `m` takes a growing share of a step of about AdamW's size.

    Its state is AdamW's, with `m` as `long_avg`, so each loads the other's at any step. `m` counts as zero where it
    is missing, and wherever `exp_avg_sq` is zero.

    >>> import torch
    >>> weight = torch.nn.Parameter(torch.ones(1))
    >>> optimizer = ADanaW([weight], lr=0.1, weight_decay=0.5)
    >>> weight.square().sum().backward()
    >>> optimizer.step()
    >>> round(weight.item(), 4)
    0.85

    Args:
        params: Parameters or parameter groups. A group can override any option below.
        lr: As for AdamW.
        betas: β₁ counts up to 0.75, since `m` has the longer memory. β₂ sets the floor of `v`, which bounds a step.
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
        state_dtype: torch.bfloat16 keeps each average in two bytes, rounded stochastically. The default is float32.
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
        state_dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(params, ADANAW, arguments_of(locals()) | {"decoupled_weight_decay": True})


class MuonDanaW(DropIn):
    """`torch.optim.Muon`, with ADana's long momentum. Give it the `lr` and `weight_decay` that suit Muon.

    With t completed updates, and o Muon's orthogonalised momentum, scaled as `adjust_lr_fn` says:

        ρ = δ/(δ + t)     m ← m + ρ(o − m)     α = α̃·((1 + t)^(1−κ) − 1)
        θ ← (1 − lr·weight_decay)·θ − lr·(o + α·m)/(1 + α)^0.6

    Like torch's, it takes matrices only, and orthogonalises in bfloat16, unless the parameters are in float64.
    Its state is Muon's, with `step` and with `m` as `long_avg`, so each loads the other's. From a Muon's, t starts
    from zero, since Muon keeps no count.

    >>> import torch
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
        adjust_lr_fn: "original", which None also means, "match_rms_adamw" or "spectral_unclamped".
        fused: Compile the elementwise part of the step into one pass over memory.
        kappa: As for `ADanaW`.
        delta: As for `ADanaW`.
        alpha_scale: As for `ADanaW`.
        state_dtype: As for `ADanaW`.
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
        state_dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(params, MUON_DANAW, arguments_of(locals()))

    def _check_parameters(self, group: Group) -> None:
        if shapes := [tuple(param.shape) for param in group["params"] if param.ndim != 2]:
            raise InputError(
                f"MuonDanaW only supports 2D parameters, as torch's Muon does, and one has the shape {shapes[0]}. "
                'Give the others to ADanaW, or let create_optimizer("muon-danaw", model) do that. '
                "For FSDP, use fully_shard, which keeps the shapes."
            )

    def _takes_matrices(self, group: Group) -> bool:
        return True

    def _rule_for(self, group: Group, param: Tensor) -> Rule:
        if param.ndim != 2:
            raise flattened_error()
        return MUON_DANAW if param.numel() else MUON_DANAW._replace(matrix_method=None)
