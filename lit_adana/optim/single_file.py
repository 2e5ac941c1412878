"""ADanaW and MuonDanaW in their plainest form. This file needs torch alone, so you can copy it.

    optimizer = ADanaW(model.parameters(), lr=6e-4, weight_decay=0.1)  # in place of torch.optim.AdamW

They add the long momentum of ADana (Ferbach et al., arXiv:2602.05298) to AdamW and to Muon, at the `lr` and
`weight_decay` that suit those. That rule is lit_adana's, and not the paper's. With t completed updates:

    ρ = δ/(δ + t)     α = (1 + t)^(1−κ) − 1     θ ← (1 − lr·weight_decay)·θ − lr·u/(1 + α)^p

The classes of the same names in `lit_adana.optim` take the same steps. They are faster, and also take 16-bit and
sharded parameters, all of torch's arguments, and the checkpoints of AdamW and Muon. Apache-2.0 licence.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

DELTA = 8.0  # δ: the long averages remember about the last 1/δ of the run so far
KAPPA = 0.85  # κ: the damping of the long momentum
STEP_EXPONENT = 0.6  # p
LARGEST_BETA1 = 0.75


class _LongMomentum(torch.optim.Optimizer):
    def direction(self, grad: Tensor, state: dict[str, Any], group: dict[str, Any], rho: float, alpha: float) -> Tensor:
        """u. It also moves the averages in `state`."""
        raise NotImplementedError

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for param in group["params"]:
                if param.grad is None:
                    continue
                if param.element_size() < 4:  # late in a run, ρ is too small to move a 16-bit average
                    raise ValueError("Keep the parameters in float32 and use autocast, or use lit_adana.optim.")
                state, lr = self.state[param], float(group["lr"])
                t = state.setdefault("step", 0)
                rho, alpha = DELTA / (DELTA + t), (1 + t) ** (1 - KAPPA) - 1
                u = self.direction(param.grad, state, group, rho, alpha)
                param.mul_(1 - lr * group["weight_decay"]).sub_(u, alpha=lr / (1 + alpha) ** STEP_EXPONENT)
                state["step"] += 1
        return loss


def _average(state: dict[str, Any], name: str, value: Tensor, rate: float) -> Tensor:
    """Move the average of that name, which starts from zero, this share of the way to `value`."""
    if name not in state:
        state[name] = torch.zeros_like(value)
    return state[name].lerp_(value, rate)


class ADanaW(_LongMomentum):
    """u = (b̂ + α·m)/(√v + ε), where m and v average g and g² at the rate ρ.

    b̂ is Adam's first moment. Of `betas`, the first counts up to 0.75, and the second is not used.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.01,
    ) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay})

    def direction(self, grad: Tensor, state: dict[str, Any], group: dict[str, Any], rho: float, alpha: float) -> Tensor:
        beta = min(group["betas"][0], LARGEST_BETA1)
        short = _average(state, "short", grad, 1 - beta) / (1 - beta ** (state["step"] + 1))
        m, v = _average(state, "m", grad, rho), _average(state, "v", grad * grad, rho)
        return (short + alpha * m) / (v.sqrt() + group["eps"])


class MuonDanaW(_LongMomentum):
    """u = o + α·m, where o is Muon's direction, and m averages it at the rate ρ. For matrices only."""

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1e-3,
        weight_decay: float = 0.1,
        momentum: float = 0.95,
        *,
        adjust_lr_fn: str | None = None,
    ) -> None:
        if adjust_lr_fn not in (None, "original", "match_rms_adamw"):
            raise ValueError(f"adjust_lr_fn must be 'original' or 'match_rms_adamw', not {adjust_lr_fn!r}.")
        defaults = {"lr": lr, "weight_decay": weight_decay, "momentum": momentum, "adjust_lr_fn": adjust_lr_fn}
        super().__init__(params, defaults)

    def direction(self, grad: Tensor, state: dict[str, Any], group: dict[str, Any], rho: float, alpha: float) -> Tensor:
        if grad.ndim != 2:
            raise ValueError("MuonDanaW takes 2D parameters only. Give the others to ADanaW.")
        rows, columns = grad.shape
        if group["adjust_lr_fn"] == "match_rms_adamw":
            scale = 0.2 * math.sqrt(max(rows, columns))
        else:
            scale = math.sqrt(max(rows / columns, 1))
        momentum = _average(state, "momentum_buffer", grad, 1 - group["momentum"])
        o = scale * _orthogonalized(grad.lerp(momentum, group["momentum"]))  # Nesterov's look ahead
        return o + alpha * _average(state, "m", o, rho)


def _orthogonalized(matrix: Tensor) -> Tensor:
    """Five Newton-Schulz steps, which move every singular value towards 1 (Jordan et al., 2024)."""
    if matrix.size(0) > matrix.size(1):
        return _orthogonalized(matrix.T).T
    x = matrix if matrix.dtype == torch.float64 else matrix.bfloat16()
    x = x / x.norm().clamp(min=1e-7)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.7750, alpha=2.0315), x, beta=3.4445)
    return x.to(matrix.dtype)
