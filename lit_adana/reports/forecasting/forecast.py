"""Each optimizer's multiplier, loss and learning rate at a target, and what to do about it."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd

from lit_adana.analysis.budgets import SAME_TOKENS
from lit_adana.analysis.lr_law import parabola
from lit_adana.analysis.trend import Estimate, Prior, Trend
from lit_adana.grouping import grouped
from lit_adana.reports.forecasting.target import RATIO, SIZE, Frame, Target, UnsupportedError
from lit_adana.reports.judging import doubts
from lit_adana.reports.judging.remarks import PointRow
from lit_adana.reports.reading.units import Units

# docs/reports.md says how these were set and tested.
MULTIPLIER = Prior(slope=0.1, bend=0.035, drift=0.03, scatter=0.03)
LOSS = Prior(slope=0.3, bend=0.004, drift=0.002, scatter=0.002, has_floor=True)
RATE = Prior(slope=0.5, bend=0.15, drift=0.1, scatter=0.2)

_DOUBTS_SHOWN = 3

QUANTITIES = ("multiplier", "val_loss", "lr")


class Fitted(NamedTuple):
    """A trend, with the points that it rests on."""

    points: list[PointRow]
    frame: Frame
    trend: Trend

    def at_target(self) -> tuple[float, ...]:
        return tuple(float(each[0]) for each in self.trend(self.frame.wanted[None]))


@dataclass
class Forecast:
    """Of one series in one recipe. A quantity that the table cannot support has no estimate."""

    points: list[PointRow]
    kind: str = ""  # the multiplier's prefix among the points' columns: "" for compute, or "token_"
    estimates: dict[str, tuple[float, ...]] = field(default_factory=dict)  # the value, and its interval's ends
    trends: dict[str, Fitted] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)  # the first is the advice

    @property
    def series(self) -> str:
        return self.points[0]["series"]

    @property
    def recipe(self) -> str:
        return self.points[0]["recipe"]


def forecasts(
    points: Sequence[PointRow], target: Target, units: Units, runs: pd.DataFrame | None = None
) -> list[Forecast]:
    """For each series of each recipe, the baseline's first.

    `points` are compared ones, cheapest first. `runs` is the table that they come from, with its failed runs.
    """
    found: list[Forecast] = []
    for recipe in _recipes(points, target):
        by_series = grouped(recipe, lambda point: None if point["baseline"] else point["series"])
        baseline = _forecast(by_series.pop(None), None, target, units, runs) if None in by_series else None
        found += [baseline] if baseline else []
        found += [_forecast(own, baseline, target, units, runs) for own in by_series.values()]
    return found


def _recipes(points: Sequence[PointRow], target: Target) -> list[list[PointRow]]:
    """With a batch_size in the target, recipes that differ only in theirs are one, unless one has the target's."""
    for name in ("seq_len", "batch_size"):
        wanted = getattr(target, name)
        points = [point for point in points if wanted and point.get(name) == wanted] or points

    def recipe_of(point: PointRow) -> str:
        settings = [part for part in point["recipe"].split(", ") if not part.startswith("batch_size=")]
        return ", ".join(settings) if target.batch_size else point["recipe"]

    return [[point | {"recipe": recipe} for point in own] for recipe, own in grouped(points, recipe_of).items()]


def _forecast(
    points: list[PointRow], baseline: Forecast | None, target: Target, units: Units, runs: pd.DataFrame | None
) -> Forecast:
    found = Forecast(points)
    sound = [point for point in points if not point["outlier"] and not point["hole_is_best"]]
    try:
        _check_settings(points, target)
        if runs is not None:
            _check_no_larger_run_failed(points, runs, units)
        if points[-1]["outlier"] or points[-1]["is_far_worse"] or not sound:
            raise UnsupportedError("its largest run looks unstable. Repeat it with a lower learning rate")
        Frame(sound, target, units)
    except UnsupportedError as reason:
        found.remarks.append(f"No forecast, because {reason}.")
        return found

    if points[0]["baseline"]:
        places = grouped(sound, itemgetter("context", "total_params", "horizon")).values()
        sound = sorted((min(own, key=itemgetter("val_loss")) for own in places), key=itemgetter("cost"))
        found.estimates["multiplier"] = (1.0, 1.0, 1.0)
        found.remarks.append("This is the baseline.")
    else:
        _add_multiplier(found, sound, target, units)
    if units.score:
        found.remarks.append(f"Its {units.score} is not forecast, since that law holds only for a loss.")
    else:
        _add_loss(found, _fitted(sound, lambda point: point["val_loss"], LOSS, target, units), baseline)
    _add_rate(found, sound, target, units)
    return found


def _check_settings(points: list[PointRow], target: Target) -> None:
    for name in ("batch_size", "seq_len"):
        if getattr(target, name) and not all(point.get(name, math.nan) > 0 for point in points):
            raise UnsupportedError(f"the table has no {name} for these runs. Add that column, or --assume {name}=N")
    if target.seq_len and points[-1]["seq_len"] != target.seq_len:
        raise UnsupportedError(f"no pilot has the target's seq_len. Add runs with {target.seq_len:,.0f}")


def _check_no_larger_run_failed(points: list[PointRow], runs: pd.DataFrame, units: Units) -> None:
    """A size or budget at which every run failed is no point, and would otherwise leave the forecast confident."""
    own, settings = runs[runs["series"] == points[0]["series"]], set(points[0]["recipe"].split(", ")) - {""}
    own = own[own["recipe"].map(lambda recipe: settings <= set(recipe.split(", ")))]
    costs = own["total_params"].astype(float) * own["tokens"]
    larger = own[costs > SAME_TOKENS * max(point["total_params"] * point["tokens"] for point in points)]
    if len(larger) and larger["val_loss"].isna().all():
        failed = Target(*larger.iloc[0][["total_params", "tokens"]]).described(units)
        raise UnsupportedError(f"it failed at {failed}. Add a run there that is stable")


def _fitted(
    points: list[PointRow],
    value: Callable[[PointRow], float],
    prior: Prior,
    target: Target,
    units: Units,
    variance: Callable[[PointRow], float] = lambda _: 0.0,
) -> Fitted:
    frame = Frame(points, target, units)
    values, variances = (np.array([each(point) for point in points], float) for each in (value, variance))
    return Fitted(points, frame, Trend(frame.places, values, variances, prior))


def _add_multiplier(found: Forecast, points: list[PointRow], target: Target, units: Units) -> None:
    """The compute multiplier where the table has it at enough places, and else the token multiplier."""
    for kind in ("", "token_"):
        if having := [point for point in points if point[f"{kind}multiplier"] > 0]:
            with suppress(UnsupportedError):
                found.trends["multiplier"], found.kind = _multiplier_trend(having, kind, target, units), kind
                break
    else:
        lacking = next(
            point for point in points[::-1] if not (point["multiplier"] > 0 and point["token_multiplier"] > 0)
        )
        reason = lacking["token_missing"] or lacking["missing"] or "the baseline needs two budgets of each size"
        found.remarks.append(f"No multiplier is forecast, since too few pilots have one: {units.reworded(reason)}.")
        return
    fitted = found.trends["multiplier"]
    value, low, high = found.estimates["multiplier"] = tuple(
        float(each[0]) for each in multipliers_at(fitted, fitted.frame.wanted[None])
    )
    saved = units.budget if found.kind else "time" if points[0]["cost_is_time"] else "compute"
    fades = value < 0.95 * fitted.trend(_nearest(fitted.trend, fitted.frame.wanted[None])).value[0]
    if doubt := _doubt(fitted.points, found.kind, low, high):
        advice = f"No advice is given, since {units.reworded(doubt)}"
    elif low > 1:
        advice = f"Use it: it should save {1 - 1 / low:.0%} to {1 - 1 / high:.0%} of the {saved}"
        advice += ", though its gain is fading" if fades else ""
        advice += ", on data that is repeated as the pilots' was" if points[-1][f"{found.kind}most_passes"] else ""
    elif high <= 1:
        advice = f"Keep the baseline: this one should need {1 / value:.2f} times the {saved}"
    else:
        cause = "its gain is fading" if fades else "the interval includes 1"
        advice = f"Do not count on a gain, since {cause}; larger pilots or more seeds would tell"
    found.remarks.append(f"{advice}.")


def _doubt(pilots: list[PointRow], kind: str, low: float, high: float) -> str:
    """What stands against the advice that this interval would give."""
    if not (low > 1 or high < 1):
        return ""
    standing = doubts.against([doubt for pilot in reversed(pilots) for doubt in pilot[f"{kind}doubts"]], low, high)
    if not standing and (not pilots[-1][f"{kind}low"] > 0 or pilots[-1]["seeds"] < 2):
        return "its largest pilot or the baseline's has one seed (add two more of each)"
    return doubts.described(standing[:_DOUBTS_SHOWN])


def _multiplier_trend(points: list[PointRow], kind: str, target: Target, units: Units) -> Fitted:
    def variance(point: PointRow) -> float:
        low, high = point[f"{kind}low"], point[f"{kind}high"]
        by_seeds = min(math.log(high / low) / 4, 3) if low > 0 else 0.0
        # A reading beyond the baseline's last point is less sure, and its error would pass for a trend.
        by_extension = 0.1 * math.log(point[f"{kind}multiplier"]) if point[f"{kind}extrapolated"] else 0.0
        return by_seeds**2 + by_extension**2

    return _fitted(points, lambda point: point[f"{kind}multiplier"], MULTIPLIER, target, units, variance)


def _nearest(trend: Trend, places: np.ndarray) -> np.ndarray:
    """Within the range of the pilots."""
    return places.clip(trend.places.min(axis=0), trend.places.max(axis=0))


def multipliers_at(fitted: Fitted, places: np.ndarray) -> Estimate:
    """A gain may stop growing, and one that fades may stop at 1. The interval reaches over those too.

    Nor is a run beyond the table promised more than the largest pilot has shown.
    """
    trend = fitted.trend
    nearest = _nearest(trend, places)
    found, today = trend(places), trend(nearest).value
    shown = trend.values[-1] * math.exp(-2 * math.sqrt(trend.variances[-1]))
    low = np.minimum(found.low, np.where((places > nearest).any(axis=1), np.minimum(today, shown), today))
    return found._replace(low=low, high=np.maximum(found.high, np.minimum(today, 1.0)))


def _add_loss(found: Forecast, own: Fitted, baseline: Forecast | None) -> None:
    """With a multiplier m, it is the baseline's loss at m times the cost, so that the two forecasts agree."""
    found.trends["val_loss"], found.estimates["val_loss"] = own, own.at_target()
    theirs = baseline.trends.get("val_loss") if baseline and "multiplier" in found.estimates else None
    axis = RATIO if found.kind else SIZE
    if not baseline or not theirs or axis not in theirs.frame.axes:
        return
    direction = np.equal(theirs.frame.axes, axis).astype(float)
    if not found.kind:  # the cost grows about as the square of the size
        design = np.column_stack([theirs.frame.places, np.ones(len(theirs.points))])
        direction /= direction @ np.linalg.lstsq(design, np.log([p["cost"] for p in theirs.points]))[0][:-1]
    shifts = np.outer(np.log(found.estimates["multiplier"]), direction)
    shifted = theirs.trend(theirs.frame.wanted + shifts)
    value, by_multiplier = shifted.value[0], shifted.value[1:] - shifted.value[0]
    down = math.hypot(value - shifted.low[0], by_multiplier.min())
    up = math.hypot(shifted.high[0] - value, by_multiplier.max())
    found.estimates["val_loss"] = (float(value), float(value - down), float(value + up))


def _add_rate(found: Forecast, points: list[PointRow], target: Target, units: Units) -> None:
    points = [point for point in points if point.get("lr", math.nan) > 0]
    usable = [point for point in points if "lr" in point["searched"] and not point["at_edge"]]
    is_given = not any("lr" in point["searched"] for point in points) and len({point["lr"] for point in points}) > 1
    with suppress(UnsupportedError):
        if usable or is_given:
            found.trends["lr"] = _fitted(usable or points, _best_rate, RATE, target, units)
            found.estimates["lr"] = found.trends["lr"].at_target()
    if "lr" not in found.estimates:
        needed = "a best lr between two worse ones at more of its points" if points else "the column lr"
        found.remarks.append(f"Its learning rate needs {needed}.")
    elif is_given:
        found.remarks.append("Its learning rate follows the table's, of which each point has only one.")


def _best_rate(point: PointRow) -> float:
    vertex = parabola(pd.Series(point["by_rate"]))[1] if point["rates"] > 2 else math.nan
    return vertex if 0.5 < vertex / point["lr"] < 2 else point["lr"]
