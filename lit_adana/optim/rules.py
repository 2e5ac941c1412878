"""The arithmetic of one update, written once for every optimizer.

A `Rule` picks the parts, `coefficients` works out the step's scalars on the host, and `advance`
does the per-weight work. `advance` is pure, so the eager path, the compiled kernel, the
diagnostics and the synthetic problems all call it.
"""

from typing import Any, Literal, NamedTuple

from torch import Tensor

from lit_adana.optim import schedules
from lit_adana.optim.options import BETAS, CLIPSNR, EPS, Group
from lit_adana.optim.power import power

State = dict[str, Tensor]


class Rule(NamedTuple):
    """u = (lead + α·m)·r, and what each part is."""

    lead: Literal["gradient", "average", "none"] = "gradient"  # g, its short average m̂₃, or nothing
    momentum: str | None = "damped"  # α: a key of MOMENTUM_FACTORS
    variance: Literal["log-time", "constant"] | None = "log-time"  # r, Adam's r̂, or 1
    star: bool = False  # give each weight its own clock, from how often it gets a gradient
    clipped: bool = False  # MK4: bound the amplified momentum
    orthogonal: bool = False  # Muon: its direction stands in for g

    @property
    def state_names(self) -> tuple[str, ...]:
        """The elementwise state. Muon's momentum comes on top."""
        used = {
            "m": self.momentum is not None,
            "v": self.variance is not None,
            "short": self.lead == "average",
            "tau": self.star,
        }
        return tuple(name for name in used if used[name])


ADAMW = Rule(lead="average", momentum=None, variance="constant")


class Coefficients(NamedTuple):
    """The scalars of one step: floats on the host, tensors inside the compiled kernel."""

    grad_factor: Any
    keep: Any
    step_size: Any
    m_rate: Any
    v_rate: Any
    v_correction: Any
    short_rate: Any
    short_correction: Any
    eps: Any
    alpha_scale: Any
    boost: Any  # the factor on m; the Star variants work out their own for each weight
    clipsnr: Any
    time: Any
    exponent: Any
    released: Any  # 1 in the released convention, else 0
    tau_floor: Any


def coefficients(rule: Rule, group: Group, t: int) -> Coefficients:
    """The scalars of the update that follows `t` completed ones."""
    released = group.get("convention") == "released"
    time = t + 1 if released else t
    lr, shrink = float(group["lr"]), schedules.scheduled_decay(group, time)
    beta1, beta2 = group.get("betas", BETAS)
    exponent = 1 - group.get("kappa", 1.0)
    rho = schedules.log_time_rate(group, time) if "delta" in group else 0.0
    if rule.clipped:
        boost = (time + released) ** exponent
    else:
        boost = released + schedules.MOMENTUM_FACTORS[rule.momentum](group, time) if rule.momentum else 0.0
    adam_variance = rule.variance == "constant"
    return Coefficients(
        grad_factor=1.0,
        keep=1 - shrink if released else max(1 - shrink, 0.0),
        step_size=lr * (1 - shrink) if released else lr,
        m_rate=schedules.ademamix_rate(group, t) if rule.momentum == "ademamix" else rho,
        v_rate=1 - beta2 if adam_variance else rho,
        v_correction=1 / (1 - beta2 ** (t + 1)) if adam_variance else 1.0,
        short_rate=1 - beta1,
        short_correction=1 / (1 - beta1 ** (t + 1)),
        eps=group.get("eps", EPS),
        alpha_scale=group.get("alpha_scale", 1.0),
        boost=boost,
        clipsnr=group.get("clipsnr", CLIPSNR),
        time=float(time),
        exponent=exponent,
        released=float(released),
        tau_floor=1 / (1 + time),
    )


class Update(NamedTuple):
    """The result of `advance`, with the intermediate values that the diagnostics plot."""

    weight: Tensor
    state: State
    r: Any
    frequency: Any  # τ̃
    clock: Any  # t_eff


def advance(rule: Rule, weight: Tensor, grad: Tensor, state: State, c: Coefficients) -> Update:
    """The new weight and state. Nothing is changed in place."""
    g = grad * c.grad_factor
    new: State = {}
    r: Any = 1.0
    frequency: Any = 1.0
    clock, boost = c.time, c.boost

    if rule.variance:
        new["v"] = state["v"] + c.v_rate * (g * g - state["v"])
        rms = (new["v"] * c.v_correction if rule.variance == "constant" else new["v"]).sqrt() + c.eps
        r = rms.reciprocal()
    gain = r
    if rule.star:
        new["tau"] = state["tau"] + c.m_rate * (g.abs() / (g.abs() + rms) - state["tau"])
        q = new["tau"].clamp(max=0.5)
        frequency = (q / (1 - q)).clamp(min=c.tau_floor)
        clock = (c.time * new["tau"]).clamp(min=1.0)
        boost = power(clock, c.exponent) if rule.clipped else c.released + power(clock + (1 - c.released), c.exponent)
        gain = frequency.sqrt() * r

    lead: Any = g if rule.lead == "gradient" else 0.0
    if rule.lead == "average":
        new["short"] = state["short"] + c.short_rate * (g - state["short"])
        lead = new["short"] * c.short_correction
    direction = lead * gain
    if rule.momentum:
        new["m"] = state["m"] + c.m_rate * (g - state["m"])
        push = new["m"] * gain
        amplified = boost * push
        if rule.clipped:
            bound = c.clipsnr * frequency
            amplified = push + amplified.clamp(-bound, bound)
        direction = direction + c.alpha_scale * amplified

    return Update(c.keep * weight - c.step_size * direction, new, r, frequency, clock)


def apply(rule: Rule, weight: Tensor, grad: Tensor, state: list[Tensor], packed: Tensor) -> None:
    """`advance` in place, in the precision of `packed`, which holds the coefficients."""
    named = dict(zip(rule.state_names, state, strict=True))
    c = Coefficients(*packed.unbind())
    update = advance(rule, weight.to(packed.dtype), grad.to(packed.dtype), named, c)
    # With the writes last, the compiler makes all of this one pass over memory.
    weight.copy_(update.weight)
    for name in rule.state_names:
        named[name].copy_(update.state[name])
