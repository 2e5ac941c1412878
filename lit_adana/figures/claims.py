"""The paper's claims about single settings, each as a difference between losses on the same seeds."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from lit_adana.errors import InputError
from lit_adana.figures.results import Drawing, Results

Setting = dict[str, Any]


class Claim(NamedTuple):
    """It holds if the losses of `worse` sum to more than those of `better`."""

    text: str
    better: list[Setting]
    worse: list[Setting]


_ADAMW: Setting = {"optimizer": "adamw", "ladder": "enoki", "omega": 1, "decay": "log-time"}
_ADANA = _ADAMW | {"optimizer": "adana", "kappa": 0.85}
_MK4, _LOW_KAPPA, _QWEN3 = _ADANA | {"optimizer": "dana-mk4"}, {"kappa": 0.7}, {"ladder": "qwen3"}
CLAIMS = (
    Claim("κ = 0.85 beats κ = 0.7", [_ADANA], [_ADANA | _LOW_KAPPA]),
    Claim("κ = 0.85 beats κ = 1", [_ADANA], [_ADANA | {"kappa": 1}]),
    Claim("MK4 loses less than ADana at κ = 0.7", [_MK4 | _LOW_KAPPA, _ADANA], [_MK4, _ADANA | _LOW_KAPPA]),
    Claim("ω = 4 beats ω = 1", [_ADANA | {"omega": 4}], [_ADANA]),
    Claim("Log-time decay beats constant decay at ω = 2", [_ADAMW], [_ADAMW | {"decay": "constant", "omega": 2}]),
    Claim("Log-time decay beats constant decay at ω = 4", [_ADAMW], [_ADAMW | {"decay": "constant", "omega": 4}]),
    Claim("ADana's momentum beats a linear ramp", [_ADANA], [_ADANA | {"optimizer": "adana-2"}]),
    Claim("ADana beats AdamW on Qwen3", [_ADANA | _QWEN3], [_ADAMW | _QWEN3]),
)
_COLOURS = {"held": "#117733", "did not hold": "#CC3311", "inconclusive": "#777777"}


def judged_claims(results: Results) -> list[dict[str, Any]]:
    """Each claim whose settings the table has: the loss in its favour, with a 95% interval, and the verdict."""
    results.require("ladder", "kappa", "omega", "decay", "seed")
    rows = []
    for claim in CLAIMS:
        points = [_point(results.findings.points, setting) for setting in (*claim.better, *claim.worse)]
        if all(points):
            signs = [-1] * len(claim.better) + [1] * len(claim.worse)
            gain, half_width, seeds = _contrast(points, signs)
            low, high = gain - half_width, gain + half_width
            verdict = "held" if low > 0 else "did not hold" if high < 0 else "inconclusive"
            rows.append(
                {"claim": claim.text, "gain": gain, "low": low, "high": high, "seeds": seeds, "verdict": verdict}
            )
    if not rows:
        raise InputError("This figure needs the settings of configs/sweeps/figures/claims.yaml.")
    return rows


def _point(points: pd.DataFrame, setting: Setting) -> dict[Any, Any]:
    """Empty if the table lacks it."""
    found = points[(points[list(setting)] == pd.Series(setting)).all(axis=1)].to_dict("records")
    if len(found) > 1:
        raise InputError(f"Several points have {setting}, and differ in a setting that this figure hides.")
    return found[0] if found else {}


def _contrast(points: list[dict[Any, Any]], signs: list[int]) -> tuple[float, float, int]:
    """Over the seeds that all points share, whose luck then cancels. The noise is pooled as for a multiplier."""
    by_seed = [dict(zip(point["seed_labels"] or (), point["losses"], strict=False)) for point in points]
    shared = [seed for seed in by_seed[0] if all(seed in losses for losses in by_seed)]
    if not shared:
        return math.nan, math.nan, 0
    gain = float(np.mean([[losses[seed] for losses in by_seed] for seed in shared], axis=0) @ signs)
    if not all(noises := [point["noise"] for point in points]):
        return gain, math.nan, len(shared)
    error = math.sqrt(sum(noise.own for noise in noises) / len(shared))
    return gain, special.stdtrit(min(noise.freedom for noise in noises), 0.975) * error, len(shared)


def claims(results: Results) -> Drawing:
    rows = judged_claims(results)
    figure = Figure(figsize=(8.5, 1.3 + 0.4 * len(rows)), layout="constrained")
    axes = figure.add_subplot()
    for place, row in enumerate(rows):
        colour = _COLOURS[row["verdict"]]
        axes.plot([row["low"], row["high"]], [place] * 2, color=colour)
        axes.plot(row["gain"], place, "o", color=colour)
    axes.axvline(0, color="black")
    axes.set_yticks(range(len(rows)), [f"{row['claim']}: {row['verdict']}" for row in rows])
    axes.set(xlabel="validation loss in the claim's favour (nats)", ylim=(len(rows) - 0.5, -0.5))
    note = "Each setting is at its best learning rate. Bars are 95% intervals."
    edges = [point["series"] for point in results.findings.points.to_dict("records") if point["at_edge"]]
    warnings = [f"The best learning rate is at the edge of those tried: {'; '.join(edges)}."] * bool(edges)
    return Drawing(figure, rows, note, warnings)
