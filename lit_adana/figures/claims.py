"""The paper's claims about single settings, each as a difference between losses on the same seeds."""

from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from lit_adana.errors import InputError
from lit_adana.figures.results import Drawing, Results, loss_saved
from lit_adana.reports.judging.remarks import PointRow
from lit_adana.sweeps.names import Settings


class Claim(NamedTuple):
    """It holds if the losses of `worse` sum to more than those of `better`."""

    text: str
    better: list[Settings]
    worse: list[Settings]


_ADAMW: Settings = {"optimizer": "adamw", "ladder": "enoki", "omega": 1, "decay": "log-time"}
_ADANA = _ADAMW | {"optimizer": "adana", "kappa": 0.85}
_MK4, _LOW_KAPPA, _QWEN3 = _ADANA | {"optimizer": "dana-mk4"}, {"kappa": 0.7}, {"ladder": "qwen3"}
CLAIMS = (
    Claim("κ = 0.85 beats κ = 0.7", [_ADANA], [_ADANA | _LOW_KAPPA]),
    Claim("κ = 0.85 beats κ = 1", [_ADANA], [_ADANA | {"kappa": 1}]),
    Claim("MK4 loses less than ADana at κ = 0.7", [_MK4 | _LOW_KAPPA, _ADANA], [_MK4, _ADANA | _LOW_KAPPA]),
    Claim("ω = 4 beats ω = 1", [_ADANA | {"omega": 4}], [_ADANA]),
    Claim("Log-time decay beats constant decay at ω = 2", [_ADAMW], [_ADAMW | {"decay": "constant", "omega": 2}]),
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
            rows.append({"claim": claim.text} | _judged(points[: len(claim.better)], points[len(claim.better) :]))
    if not rows:
        raise InputError("This figure needs the settings of configs/sweeps/figures/claims.yaml.")
    return rows


def _point(points: pd.DataFrame, setting: Settings) -> PointRow:
    """Empty if the table lacks it."""
    found: list[Any] = points[(points[list(setting)] == pd.Series(setting)).all(axis=1)].to_dict("records")
    if len(found) > 1:
        raise InputError(f"Several points have {setting}, and differ in a setting that this figure hides.")
    return found[0] if found else {}


def _judged(better: list[PointRow], worse: list[PointRow]) -> dict[str, Any]:
    points = better + worse
    gain, low, high, seeds = loss_saved(better, worse)
    verdict, losers = ("held", worse) if low > 0 else ("did not hold", better) if high < 0 else ("inconclusive", [])
    # Neither doubt is in the interval, and either could turn the verdict.
    doubts = {
        "a seed failed": any(point["failed"] for point in points),
        "the losing side's best learning rate is at the edge of those tried": any(p["at_edge"] for p in losers),
    }
    doubt = "; ".join(text for text, applies in doubts.items() if applies)
    verdict = "inconclusive" if doubt else verdict
    return {"gain": gain, "low": low, "high": high, "seeds": seeds, "verdict": verdict, "doubt": doubt}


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
    warnings = [f"{row['claim']} is inconclusive, since {row['doubt']}." for row in rows if row["doubt"]]
    if missing := [claim.text for claim in CLAIMS if all(row["claim"] != claim.text for row in rows)]:
        warnings.append(f"The table lacks a result for a setting of these claims: {'; '.join(missing)}.")
    return Drawing(figure, rows, note, [*warnings, *results.findings.warnings])
