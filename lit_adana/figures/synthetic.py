"""Figures of the synthetic problems. Each takes the settings of its scale, from configs/synthetic.yaml.

Where the paper is silent, the target's exponent η is 0, and PLRF has the authors' learning rate with α̃ = 1/δ. A plotted
risk is the exact one, averaged geometrically over the preceding tenth of the run.
"""

from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps

from lit_adana.figures.results import Drawing
from lit_adana.optim.options import BETAS, DELTA, HORIZON_RATIO, KAPPA, OMEGA
from lit_adana.optim.rules import MOMENTUM_FACTORS, ademamix_rate, decay_rate, log_time_rate
from lit_adana.reports.drawing.style import PALETTE, colour, panels
from lit_adana.synthetic import sparse
from lit_adana.synthetic.plrf import PLRF

Settings = dict[str, Any]
Rows = list[dict[str, Any]]

_RISK = "population risk (half the squared error)"
_DECAYS = {"adana": "log-time", "adamw": "constant"}
_DAMPED_SCALE = 1 / DELTA  # m·t/δ is the sum of gradients for which the theory sets κ = 1/p


def _train(problem: PLRF, name: str, variants: list[Settings], steps: int, rows: Rows, batch: int = 1) -> Any:
    """The steps at which the risk was taken, and each variant's risks there. They are also added to `rows`."""
    marks, risks = problem.train(name, variants, steps=steps, batch=batch)
    for variant, risk in zip(variants, risks, strict=True):
        shared = {"optimizer": name, "experts": len(problem.shares), "batch": batch} | variant
        rows += [shared | {"step": step, "risk": value} for step, value in zip(marks, risk, strict=True)]
    return marks, risks


def _risk_axes(panel: Any, start: float, **labels: Any) -> None:
    """Diverged curves leave through the top."""
    panel.set(yscale="log", ylabel=_RISK, **labels)
    lowest = min(np.min(line.get_ydata()) for line in panel.lines if line.get_transform() == panel.transData)
    panel.set_ylim(min(lowest, start) / 2, 20 * start)
    panel.legend()


def plrf(scale: Settings) -> Drawing:
    figure, axes = panels(2 * len(scale["rhos"]), columns=2)
    rows, kappas = [], scale["kappas"]
    for rho, over_time, over_kappa in zip(scale["rhos"], axes[::2], axes[1::2], strict=True):
        problem = PLRF(rho, scale["d"], scale["v"])
        lr = problem.default_lr(1)
        own: Rows = []
        steps, (sgd,) = _train(problem, "sgd", [{"lr": lr}], scale["steps"], own)
        over_time.plot(steps, sgd, color=colour("sgd"), label="sgd")
        variants = [{"lr": lr, "kappa": kappa, "alpha_scale": _DAMPED_SCALE} for kappa in kappas]
        steps, risks = _train(problem, "dana-decaying", variants, scale["steps"], own)
        for kappa, risk in zip(kappas[1::2], risks[1::2], strict=True):
            over_time.plot(steps, risk, color=colormaps["viridis"](0.9 * kappa), label=f"dana-decaying, κ = {kappa:g}")
        rows += [row | {"rho": rho} for row in own]
        over_kappa.plot(kappas, risks[:, -1], "o-", color=colour("dana-decaying"), label="dana-decaying")
        over_kappa.axhline(sgd[-1], color=colour("sgd"), label="sgd")
        over_kappa.axvline(1 / (2 * rho), color="grey", linestyle="--", label="1/p")
        over_kappa.set_xlim(min(kappas), max(kappas) + 0.03)
        _risk_axes(over_time, sgd[0], xscale="log", xlabel="step", title=f"p = {2 * rho:g}")
        _risk_axes(over_kappa, sgd[0], xlabel="κ", title=f"after {scale['steps']:,} steps")
    note = f"PLRF, d = {scale['d']}, v = {scale['v']}, batch 1, α̃ = 1/δ. Diverged runs leave at the top."
    return Drawing(figure, rows, note)


def moe_plrf(scale: Settings) -> Drawing:
    figure, (one, hundred, many) = panels(3)
    rows: Rows = []
    kappas, steps, rho = scale["kappas"], scale["moe_steps"], 1.5
    for panel, experts in ((one, 1), (hundred, 100)):
        problem = PLRF(rho, scale["moe_d"], 1000, experts=experts)
        for clipsnr, line in ((0.125, ":"), (2.0, "-"), (32.0, "--")):
            variants = [{"lr": scale["moe_lr"], "kappa": kappa, "clipsnr": clipsnr} for kappa in kappas]
            _, risks = _train(problem, "dana-star-mk4", variants, steps, rows)
            panel.plot(kappas, risks[:, -1], f"o{line}", color=colour("dana-star-mk4"), label=f"clipsnr {clipsnr:g}")
        panel.axvline(1 / (2 * rho), color="grey", linestyle="--", label="1/p")
        _risk_axes(panel, risks[0, 0], xlabel="κ", title=f"dana-star-mk4, m = {experts}, after {steps:,} steps")
    problem = PLRF(rho, scale["moe_d"], 1000, experts=1000)
    for name in ("adamw", "adana", "dana-mk4", "dana-star", "dana-star-mk4"):
        options = {"lr": scale["moe_lr"]} | ({} if name == "adamw" else {"kappa": 0.5})
        marks, (risk,) = _train(problem, name, [options], steps, rows, batch=10)
        many.plot(marks, risk, color=colour(name), label=name)
    _risk_axes(many, 10 * risk[0], xscale="log", xlabel="step", title="m = 1000, batch 10, κ = 0.5")
    note = f"MoE-PLRF, p = {2 * rho:g}, ζ = 1, d = {scale['moe_d']}, v = 1000, lr = {scale['moe_lr']:g}."
    return Drawing(figure, rows, note)


def ademamix(scale: Settings) -> Drawing:
    figure, (memory, factor, race) = panels(3)
    total, rho = scale["steps"], scale["rhos"][0]
    group = {"delta": DELTA, "kappa": KAPPA, "betas": BETAS, "total_steps": total}
    times, rows = np.unique(np.geomspace(1, total, 80).astype(int)).tolist(), []
    for name, rate, kind in (("adana", log_time_rate, "damped"), ("ademamix", ademamix_rate, "ademamix")):
        rates, factors = [rate(group, t) for t in times], [MOMENTUM_FACTORS[kind](group, t) for t in times]
        memory.loglog(times, rates, color=colour(name), label=name)
        factor.loglog(times, factors, color=colour(name), label=name)
        rows += [{"optimizer": name, "step": t, "rate": rates[i], "factor": factors[i]} for i, t in enumerate(times)]
    memory.set(xlabel="step", ylabel="1 − β of the long average")
    factor.set(xlabel="step", ylabel="factor α on the long average")
    memory.legend()
    problem = PLRF(rho, scale["d"], scale["v"])
    for name in ("sgd", "dana-constant", "dana-decaying"):
        options = {} if name == "sgd" else {"kappa": 1 / (2 * rho), "alpha_scale": _DAMPED_SCALE}
        steps, (risk,) = _train(problem, name, [options | {"lr": problem.default_lr(1)}], total, rows)
        race.plot(steps, risk, color=colour(name), label=name)
    _risk_axes(race, risk[0], xscale="log", xlabel="step", title=f"PLRF, p = {2 * rho:g}, κ = 1/p")
    return Drawing(figure, rows, f"Schedules at T = {total:,}. PLRF with d = {scale['d']}, v = {scale['v']}.")


def schedules(_: Settings) -> Drawing:
    """For a run of the paper's smallest model."""
    total = 13_950
    group = {"delta": DELTA, "kappa": KAPPA, "omega": OMEGA, "horizon_ratio": HORIZON_RATIO, "total_steps": total}
    memory = {"adana": lambda t: 1 / log_time_rate(group, t), "adamw": lambda t: 1 / (1 - BETAS[0])}
    factor = {"adana": partial(MOMENTUM_FACTORS["damped"], group), "adamw": lambda t: 1.0}
    decay = {name: partial(decay_rate, group | {"decay": kind}) for name, kind in _DECAYS.items()}
    quantities: dict[str, Any] = {"steps that the momentum averages over": memory, "factor on the momentum": factor}
    quantities["weight decay a step, at the peak learning rate"] = decay
    figure, axes = panels(3)
    times, rows = np.unique(np.geomspace(1, total, 80).astype(int)).tolist(), []
    for (quantity, curves), panel in zip(quantities.items(), axes, strict=True):
        for name, at in curves.items():
            panel.plot(times, list(map(at, times)), color=colour(name), label=name)
            rows += [{"quantity": quantity, "optimizer": name, "step": t, "value": at(t)} for t in times]
        panel.set(xscale="log", yscale="linear" if curves is factor else "log", xlabel="step", title=quantity)
    return Drawing(figure, rows, f"The default settings, over {total:,} steps.")


def sparsity(scale: Settings) -> Drawing:
    figure, (panel,) = panels()
    rows, rates = [], np.array(scale["probabilities"])
    for (name, rule), line_colour in zip(sparse.RULES.items(), PALETTE[::2], strict=False):
        sums = [sparse.summed_update(rule, p) for p in rates]
        panel.loglog(rates, sums, "o-", color=line_colour, label=name)
        rows += [{"rule": name, "p": p, "summed_update": value} for p, value in zip(rates, sums, strict=True)]
    panel.loglog(rates, rates**-0.5, "k--", linewidth=0.8, label="1/√p")
    panel.set(xlabel="probability p of a gradient", ylabel="mean |Σ u| between two gradients")
    panel.legend()
    return Drawing(figure, rows, f"Gradients of ±1; constant β = {sparse.BETAS}.")
