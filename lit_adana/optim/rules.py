"""The arithmetic of one update, written once for every optimizer. The symbols are those of `ADana`.

This file is the whole step, from top to bottom. A `Rule` picks the terms. The schedules give the rates after `t`
completed updates, and `coefficients` gathers them on the host. `direction` and `advance` do the work for each
parameter, and `apply` stores it. The other files only choose which tensors to call these on.

`direction` changes nothing in place, so the eager step, the compiled kernel, SOAP, the diagnostics and the synthetic
problems can all call it.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from lit_adana.optim.options import BETAS, CLIPSNR, EPS, Group
from lit_adana.optim.step.power import power
from lit_adana.optim.step.rounding import stored

State = dict[str, Tensor]

MASTER = "master"  # a float32 copy of a 16-bit parameter, in which steps below its precision add up
MISSED = "missed_steps"  # of the run, in which a parameter had no gradient. The decay's clock counts them too
TORCHS_KEYS = {"short": "exp_avg", "v": "exp_avg_sq", "m": "long_avg"}

# Of the drop-ins. docs/optimizers.md says how these were chosen.
LARGEST_BETA1 = 0.75
STEP_EXPONENT = 0.6  # the step is divided by (1 + α) to this power


class Rule(NamedTuple):
    """u = (g + α·m)·r, and what stands for each of the three."""

    gradient_term: Literal["gradient", "average", "none"] = "gradient"  # g, Adam's first moment, or nothing
    momentum: str | None = "damped"  # α, the factor on m: a key of MOMENTUM_FACTORS
    variance: Literal["log-time", "constant"] | None = "log-time"  # r, Adam's r̂, or 1
    star: bool = False  # give each parameter its own time, from how often it gets a gradient
    clipped: bool = False  # MK4: bound the amplified momentum
    matrix_method: Any = None  # a `MatrixMethod`, for a rule that acts on whole matrices

    @property
    def is_drop_in(self) -> bool:
        """Whether it runs at its rival's learning rate, as ADanaW and MuonDanaW do."""
        return self.momentum == "growing"

    @property
    def state_names(self) -> tuple[str, ...]:
        """The symbols of the averages that the rule keeps; "short" is Adam's first moment."""
        used = {
            "m": self.momentum is not None,
            "v": self.variance is not None,
            "short": self.gradient_term == "average",
            "tau": self.star,
        }
        return tuple(name for name in used if used[name])

    @property
    def state_keys(self) -> tuple[str, ...]:
        """Their keys in the optimizer's state. A drop-in has its rival's."""
        return tuple(TORCHS_KEYS[name] for name in self.state_names) if self.is_drop_in else self.state_names


ADAMW = Rule(gradient_term="average", momentum=None, variance="constant")
ADANAW = Rule(gradient_term="average", momentum="growing")
SGD = Rule(momentum=None, variance=None)


def decay_rate(group: Group, t: int) -> float:
    """λ(t)."""
    if not group.get("omega"):
        return 0.0
    if group["decay"] == "constant":
        return group["omega"] / group["total_steps"]
    return group["omega"] / (max(group["total_steps"] / group["horizon_ratio"], 1) + t)


def scheduled_decay(group: Group, t: int) -> float:
    """s·λ(t), the share of each parameter that this update takes away."""
    rate, lr = decay_rate(group, t), float(group["lr"])
    if rate == 0 or lr == 0:
        return 0.0
    return lr / max(group["peak_lr"], lr) * rate


def log_time_rate(group: Group, t: int) -> float:
    """ρ = 1 − β of the logarithmic-time averages."""
    return group["delta"] / (group["delta"] + t)


def _ademamix_warmup(group: Group, t: int) -> float:
    return min((t + 1) / group["total_steps"], 1.0)


def ademamix_rate(group: Group, t: int) -> float:
    """1 − β of AdEMAMix's slow average, whose half-life grows linearly over the run."""
    betas = group["betas"][0], 1 - group["delta"] / group["total_steps"]
    start, end = (math.log(0.5) / math.log(beta) - 1 if beta > 0 else -1.0 for beta in betas)
    half_life = start + _ademamix_warmup(group, t) * (end - start)
    return 1 - 0.5 ** (1 / (half_life + 1)) if half_life > -1 else 1.0


# The factor on the long average `m`, before `alpha_scale`.
MOMENTUM_FACTORS: dict[str, Callable[[Group, int], float]] = {
    "one": lambda group, t: 1.0,
    "nesterov": lambda group, t: 1 / log_time_rate(group, t),
    "damped": lambda group, t: (1 + t) ** (1 - group["kappa"]),
    "growing": lambda group, t: (1 + t) ** (1 - group["kappa"]) - 1,
    "horizon": lambda group, t: t * group["total_steps"] ** -group["kappa"],
    "horizon+1": lambda group, t: (1 + t) * group["total_steps"] ** -group["kappa"],
    "ademamix": lambda group, t: group["total_steps"] ** (1 - group["kappa"]) * _ademamix_warmup(group, t),
}
NEED_TOTAL_STEPS = ("horizon", "horizon+1", "ademamix")


class Coefficients(NamedTuple):
    """The scalars of one step: floats on the host, tensors inside the compiled kernel."""

    grad_factor: Any  # smaller when the gradient norm is clipped, and negative to maximise
    decay_factor: Any  # 1 − s·λ
    step_size: Any  # s·lr
    m_rate: Any  # ρ
    v_rate: Any  # ρ, or Adam's 1 − β₂
    v_scale: Any  # 1, but for ADanaW, which stores v as Adam does, before its bias correction
    v_floor: Any  # ADanaW's 1 − β₂, likewise
    v_correction: Any  # Adam's bias correction
    short_rate: Any  # Adam's 1 − β₁
    short_correction: Any
    eps: Any
    alpha_scale: Any  # α̃
    momentum_factor: Any  # (1 + t)^(1−κ) in ADana; the Star variants work out their own for each parameter
    clipsnr: Any  # c
    time: Any  # t
    exponent: Any  # 1 − κ
    released: Any  # 1 with convention="released", else 0
    tau_floor: Any  # 1/(1 + t)


def _variance_rates(rule: Rule, beta2: float, rho: float, t: int) -> tuple[float, float, float, float]:
    """v_rate, v_scale, v_floor and v_correction."""
    before, after = 1 - beta2**t, 1 - beta2 ** (t + 1)
    if rule.variance == "constant":
        return 1 - beta2, 1.0, 0.0, 1 / after
    if not rule.is_drop_in:
        return rho, 1.0, 0.0, 1.0
    # What is stored goes from before·v to after·(v + ρ(g² − v)).
    fading = 1 - (1 - rho) * after / before if t else 1.0
    return rho * after, fading / (rho * after), (1 - beta2) * after, 1 / after


def coefficients(rule: Rule, group: Group, t: int, missed: int = 0) -> Coefficients:
    """The scalars of the update that follows `t` completed ones, and `missed` steps of the run without one.

    The authors' code, `convention="released"`, has t + 1 for t and the decay after the step. On m it has
    1 + (2+t)^(1−κ) in ADana and 1 + t_eff^(1−κ) in Dana-Star, and (2+t)^(1−κ) inside MK4's clamp.
    """
    released = group.get("convention") == "released"
    time = t + 1 if released else t
    lr, decay = float(group["lr"]), scheduled_decay(group, time + missed)
    beta1, beta2 = map(float, group.get("betas", BETAS))
    exponent = 1 - group.get("kappa", 1.0)
    rho = log_time_rate(group, time) if "delta" in group else 0.0
    if rule.clipped:
        momentum_factor = (time + released) ** exponent
    else:
        momentum_factor = released + MOMENTUM_FACTORS[rule.momentum](group, time) if rule.momentum else 0.0
    v_rate, v_scale, v_floor, v_correction = _variance_rates(rule, beta2, rho, t)
    if rule.is_drop_in:
        if "omega" not in group:
            decay = lr * float(group["weight_decay"])
        lr /= (1 + group["alpha_scale"] * momentum_factor) ** STEP_EXPONENT
        beta1 = min(beta1, LARGEST_BETA1)
    return Coefficients(
        grad_factor=-1.0 if group.get("maximize") else 1.0,
        decay_factor=1 - decay if released else max(1 - decay, 0.0),
        step_size=lr * (1 - decay) if released else lr,
        m_rate=ademamix_rate(group, t) if rule.momentum == "ademamix" else rho,
        v_rate=v_rate,
        v_scale=v_scale,
        v_floor=v_floor,
        v_correction=v_correction,
        short_rate=1 - beta1,
        short_correction=1 / (1 - beta1 ** (t + 1)),
        eps=float(group.get("eps", EPS)),
        alpha_scale=group.get("alpha_scale", 1.0),
        momentum_factor=momentum_factor,
        clipsnr=group.get("clipsnr", CLIPSNR),
        time=float(time),
        exponent=exponent,
        released=float(released),
        tau_floor=1 / (1 + time),
    )


class Direction(NamedTuple):
    """The direction u and the new state, with the intermediate values that the diagnostics plot."""

    u: Tensor
    state: State
    r: Any
    frequency: Any  # τ̃
    momentum_factor: Any  # on m, before α̃ and any clip


def direction(rule: Rule, g: Tensor, state: State, c: Coefficients) -> Direction:
    """The paper's algorithm, up to its last line. Each comment is the line of the algorithm that follows it."""
    new: State = {}
    r: Any = 1.0
    frequency: Any = 1.0
    momentum_factor = c.momentum_factor

    if rule.momentum:
        # m ← m + ρ(g − m)
        m = state["m"]
        if rule.is_drop_in and rule.variance:  # a script that resets Adam's moments resets this one too
            m = torch.where(state["v"] == 0, 0.0, m)
        new["m"] = m + c.m_rate * (g - m)
    if rule.variance:
        # v ← v + ρ(g² − v)     r = 1/(√v + ε)
        v = (c.v_scale * state["v"]).clamp(max=torch.finfo(g.dtype).max)  # after an overflow, ∞ − ∞ would be NaN
        new["v"] = state["v"] + c.v_rate * (g * g - v)
        if rule.is_drop_in:
            # v ← max(v, (1 − β₂)·g²)
            new["v"] = torch.maximum(new["v"], c.v_floor * (g * g))
        rms = (new["v"] * c.v_correction).sqrt() + c.eps
        r = rms.reciprocal()
    preconditioner = r

    if rule.star:
        # τ ← τ + ρ(|g|/(|g| + √v + ε) − τ)
        new["tau"] = state["tau"] + c.m_rate * (g.abs() / (g.abs() + rms) - state["tau"])
        # q = min(τ, ½)     τ̃ = max(q/(1 − q), 1/(1 + t))     t_eff = max(t·τ, 1)
        q = new["tau"].clamp(max=0.5)
        frequency = (q / (1 - q)).clamp(min=c.tau_floor)
        effective_time = (c.time * new["tau"]).clamp(min=1.0)
        # t_eff takes the place of t, and √τ̃·r that of r
        if rule.clipped:
            momentum_factor = power(effective_time, c.exponent)
        else:
            momentum_factor = c.released + power(effective_time + (1 - c.released), c.exponent)
        preconditioner = frequency.sqrt() * r

    gradient_term: Any = g if rule.gradient_term == "gradient" else 0.0
    if rule.gradient_term == "average":
        new["short"] = state["short"] + c.short_rate * (g - state["short"])
        gradient_term = new["short"] * c.short_correction

    # u = g·r + α̃·(1 + t)^(1−κ)·m·r
    u = gradient_term * preconditioner
    if rule.momentum:
        normalized_momentum = new["m"] * preconditioner
        amplified = momentum_factor * normalized_momentum
        if rule.clipped:
            # MK4: u = g·r + α̃·(m·r + clamp(t^(1−κ)·m·r, ±c·τ̃))
            bound = c.clipsnr * frequency
            amplified = normalized_momentum + amplified.clamp(-bound, bound)
        u = u + c.alpha_scale * amplified
    return Direction(u, new, r, frequency, momentum_factor)


def advance(rule: Rule, param: Tensor, grad: Tensor, state: State, c: Coefficients) -> tuple[Tensor, Direction]:
    """The algorithm's last line, θ ← (1 − s·λ)·θ − s·lr·u. Returns the new θ and what led to it."""
    found = direction(rule, grad * c.grad_factor, state, c)
    return c.decay_factor * param - c.step_size * found.u, found


def precise(rounded: Tensor, master: Tensor, dtype: torch.dtype) -> Tensor:
    """The copy, wherever the parameter is still its rounding to `dtype`. Elsewhere someone has set the parameter."""
    limits = torch.finfo(dtype)
    return torch.where((master - rounded).abs() <= limits.eps * (0.5 * master.abs() + limits.tiny), master, rounded)


def apply(rule: Rule, param: Tensor, grad: Tensor, state: list[Tensor], packed: Tensor) -> None:
    """`advance` in place, in the precision of `packed`, which holds the coefficients. Any MASTER ends `state`."""
    kept = dict(zip((*rule.state_names, MASTER), state, strict=False))
    named = {name: value.to(packed.dtype) for name, value in kept.items()}
    c, before = Coefficients(*packed.unbind()), param.to(packed.dtype)
    if MASTER in named:
        before = precise(before, named[MASTER], param.dtype)
    updated, found = advance(rule, before, grad.to(packed.dtype), named, c)
    new = (stored(found.state, state[0].dtype, c.time) if state else {}) | {MASTER: updated}
    # With the writes last, the compiler makes all of this one pass over memory.
    param.copy_(updated)
    for name, value in kept.items():
        value.copy_(new[name])
