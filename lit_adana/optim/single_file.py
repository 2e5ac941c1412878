"""ADanaW and MuonDanaW in their plainest form. This file needs torch alone, so you can copy it.

    optimizer = ADanaW(model.parameters(), lr=6e-4, weight_decay=0.1)  # in place of torch.optim.AdamW

They add the long momentum of ADana (Ferbach et al., arXiv:2602.05298) to AdamW and to Muon, at the `lr` and
`weight_decay` that suit those. That rule is lit_adana's, and not the paper's. With t completed updates:

    ρ = δ/(δ + t)     α = (1 + t)^(1−κ) − 1     θ ← (1 − lr·weight_decay)·θ − lr·u/(1 + α)^p

Their state is that of AdamW or Muon, and `long_avg`, so each loads its rival's checkpoints, and its rival theirs.
The classes of the same names in `lit_adana.optim` take the same steps and share the checkpoints too. They are faster,
and also take 16-bit and sharded parameters, and all of torch's arguments. Apache-2.0 licence.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

Entries = dict[str, Any]

# κ damps the long momentum, the long averages remember about the last 1/δ of the run so far, and α̃ scales α.
LONG_MOMENTUM = {"kappa": 0.85, "delta": 8.0, "alpha_scale": 1.0}
STEP_EXPONENT = 0.6  # p
LARGEST_BETA1 = 0.75


class _LongMomentum(torch.optim.Optimizer):
    averages: tuple[str, ...]  # the rival's

    def direction(self, grad: Tensor, state: Entries, group: Entries, t: int, rho: float, alpha: float) -> Tensor:
        """u. It also moves the averages in `state`."""
        raise NotImplementedError

    def __setstate__(self, loaded: Entries) -> None:
        """The end of every load, which may be of the rival's state."""
        super().__setstate__(loaded)
        for group in self.param_groups:
            group.update(LONG_MOMENTUM | self.defaults | group)
            steps = group.pop("step", 0)  # apex counts them for the whole group
            for state in filter(None, map(self.state.get, group["params"])):
                state["step"] = torch.tensor(float(state.get("step", steps)), device="cpu")
                if "m" in state and state.keys() & {"short", "momentum_buffer"}:  # the names of earlier releases
                    state["long_avg"] = state.pop("m")
                    if "short" in state:
                        correction = 1 - group["betas"][1] ** int(state["step"])
                        state["exp_avg"], state["exp_avg_sq"] = state.pop("short"), state.pop("v") * correction
                if not state.keys() >= set(self.averages):
                    raise ValueError(f"This state is of another kind of optimizer: it lacks one of {self.averages}.")
            has_l2_penalty = group["weight_decay"] and not group.get("decoupled_weight_decay", True)
            if has_l2_penalty or group.get("amsgrad") or "omega" in group:
                raise ValueError("This state has an L2 penalty, amsgrad or an omega, which this file cannot honour.")

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for param in group["params"]:
                if param.grad is not None:
                    self._update(param, self.state[param], group)
        return loss

    def _update(self, param: Any, state: Entries, group: Entries) -> None:
        if param.element_size() < 4:  # late in a run, ρ is too small to move a 16-bit average
            raise ValueError("Keep the parameters in float32 and use autocast, or use lit_adana.optim.")
        if param.grad.is_sparse:
            raise RuntimeError("Sparse gradients are not supported. Build the embedding with sparse=False.")
        for name in {*self.averages, "long_avg"} - state.keys():
            state[name] = torch.zeros_like(param)
        t, lr = int(state.setdefault("step", torch.tensor(0.0, device="cpu"))), float(group["lr"])
        rho = group["delta"] / (group["delta"] + t)
        alpha = group["alpha_scale"] * ((1 + t) ** (1 - group["kappa"]) - 1)
        u = self.direction(-param.grad if group.get("maximize") else param.grad, state, group, t, rho, alpha)
        _real(param).mul_(1 - lr * group["weight_decay"]).sub_(u, alpha=lr / (1 + alpha) ** STEP_EXPONENT)
        state["step"] += 1


def _real(tensor: Tensor) -> Tensor:
    """A complex number is two real ones, as in torch's AdamW."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


class ADanaW(_LongMomentum):
    """u = (b̂ + α·m)/(√v + ε), where m and v average g and g² at the rate ρ, and v is at least (1 − β₂)·g².

    b̂ is Adam's first moment, at a β₁ of at most 0.75. As in AdamW, b̂ and v are stored before their bias correction.
    """

    averages = ("exp_avg", "exp_avg_sq")

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.01,
    ) -> None:
        defaults = {"lr": lr, "betas": tuple(map(float, betas)), "eps": eps, "weight_decay": weight_decay}
        switches = {"amsgrad": False, "maximize": False, "foreach": None, "capturable": False, "fused": None}
        switches |= {"differentiable": False, "decoupled_weight_decay": True}  # which AdamW looks for in a checkpoint
        super().__init__(params, defaults | switches | LONG_MOMENTUM)

    def direction(self, grad: Tensor, state: Entries, group: Entries, t: int, rho: float, alpha: float) -> Tensor:
        beta1, beta2 = min(float(group["betas"][0]), LARGEST_BETA1), float(group["betas"][1])
        g, short, stored, m = map(_real, (grad, state["exp_avg"], state["exp_avg_sq"], state["long_avg"]))
        m.masked_fill_(stored == 0, 0).lerp_(g, rho)  # a script that resets Adam's moments resets this one too
        b = short.lerp_(g, 1 - beta1) / (1 - beta1 ** (t + 1))
        v = stored / (1 - beta2**t) if t else torch.zeros_like(stored)
        v = v + rho * (g * g - v.clamp(max=torch.finfo(v.dtype).max))  # after an overflow, ∞ − ∞ would be NaN
        v = torch.maximum(v, (1 - beta2) * g * g)
        stored.copy_(v * (1 - beta2 ** (t + 1)))
        return (b + alpha * m) / (v.sqrt() + group["eps"])


class MuonDanaW(_LongMomentum):
    """u = o + α·m, where o is Muon's direction, and m averages it at the rate ρ. For matrices only."""

    averages = ("momentum_buffer",)

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1e-3,
        weight_decay: float = 0.1,
        momentum: float = 0.95,
        *,
        adjust_lr_fn: str | None = None,
    ) -> None:
        if adjust_lr_fn not in _SCALES:
            raise ValueError(f"adjust_lr_fn must be one of {list(_SCALES)}, not {adjust_lr_fn!r}.")
        defaults = {"lr": lr, "weight_decay": weight_decay, "momentum": momentum, "adjust_lr_fn": adjust_lr_fn}
        super().__init__(params, defaults | _AS_IN_TORCH | LONG_MOMENTUM)

    def direction(self, grad: Tensor, state: Entries, group: Entries, t: int, rho: float, alpha: float) -> Tensor:
        if grad.ndim != 2 or grad.is_complex():
            raise ValueError("MuonDanaW only supports real 2D parameters. Give the others to ADanaW.")
        group = _AS_IN_TORCH | group
        buffer, m, momentum = state["momentum_buffer"], state["long_avg"], group["momentum"]
        if momentum:  # a script that resets the matrix's momentum resets its long one too
            m.mul_(buffer.any())
        buffer.lerp_(grad, 1 - momentum)
        ahead = grad.lerp(buffer, momentum) if group["nesterov"] else buffer
        o = _SCALES[group["adjust_lr_fn"]](*grad.shape) * _orthogonalized(ahead, group)
        return o + alpha * m.lerp_(o, rho)


_AS_IN_TORCH: Entries = {"nesterov": True, "ns_coefficients": (3.4445, -4.7750, 2.0315), "ns_steps": 5, "eps": 1e-7}
_SCALES: dict[str | None, Callable[..., float]] = {
    None: lambda rows, columns: math.sqrt(max(rows / columns, 1)),
    "original": lambda rows, columns: math.sqrt(max(rows / columns, 1)),
    "match_rms_adamw": lambda rows, columns: 0.2 * math.sqrt(max(rows, columns)),
    "spectral_unclamped": lambda rows, columns: math.sqrt(rows / columns),
}


def _orthogonalized(matrix: Tensor, group: Entries) -> Tensor:
    """Newton-Schulz steps, which move every singular value towards 1 (Jordan et al., 2024)."""
    if matrix.size(0) > matrix.size(1):
        return _orthogonalized(matrix.T, group).T
    a, b, c = group["ns_coefficients"]
    x = matrix if matrix.dtype == torch.float64 else matrix.bfloat16()
    x = x / x.norm().clamp(min=group["eps"])
    for _ in range(group["ns_steps"]):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.to(matrix.dtype)
