"""Each point against the baseline: its multipliers, or the reason why no fair one exists."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lit_adana.analysis.budgets import SAME_TOKENS
from lit_adana.analysis.multipliers import (
    Multiplier,
    Sample,
    cost_on_smooth_curve,
    falling,
    seeded_multiplier,
    with_uncertain_costs,
)
from lit_adana.reports.judging.remarks import Point, Remarks

_NONE = Multiplier(math.nan, math.nan, math.nan, False)
_REACH = 4.0  # how far beyond its ends the baseline's curve is extended
_FLAT = 0.003  # in ln L over ln C; published ladders fall ten times as fast
_TUNED = 3  # settings tried
_DEARER = 1.1
_BENT = math.log(1.1)
_OTHER_HARDWARE = "its runs and the baseline's were not all timed on the same hardware"


class Options(NamedTuple):
    baseline: str  # an optimizer, or one series of it
    interpolation: str = "log"
    allow_untuned: bool = False


class _Reading(NamedTuple):
    found: Multiplier = _NONE
    missing: str = ""  # why there is no number
    if_smooth: float = math.nan  # the multiplier on a smooth curve, where that is much another


def compared(points: list[Point], options: Options, remarks: Remarks) -> list[Point]:
    """The points, with `multiplier` along the sizes and `token_multiplier` along the budgets of one size."""
    points = [point | {"baseline": options.baseline in (point["series"], point["optimizer"])} for point in points]
    ladders, recipes = defaultdict(list), defaultdict(list)
    for point in points:
        if point["baseline"]:
            ladders[point["context"]].append(point)
            recipes[point["recipe"]].append(point)
    curves = {context: _curve(own, "cost", remarks) for context, own in ladders.items()}
    same_size: dict[tuple[str, float], list[Point]] = {}

    rows = []
    for point in points:
        key, siblings = (point["recipe"], point["total_params"]), recipes.get(point["recipe"], [])
        if key not in same_size:
            own = [other for other in siblings if _is_near(other["total_params"], point["total_params"])]
            same_size[key] = _curve(own, "tokens", remarks)
        curve, token_curve = curves.get(point["context"], []), same_size[key]
        if point["baseline"]:
            along, tokens = (_itself(point, each) for each in (curve, token_curve))
            clock = _Reading()
        else:
            unfair = _unfair(point, siblings, options)
            along = _read(point, curve, "cost", options, unfair or _no_ladder(point, curve, siblings, ladders))
            tokens = _read(point, token_curve, "tokens", options, unfair)
            clock = _read(point, token_curve, "hours", options, unfair)
        row = point | along.found._asdict() | {"efficiency": along.found.multiplier - 1, "missing": along.missing}
        row |= {f"token_{name}": value for name, value in tokens.found._asdict().items()}
        row |= {f"time_{name}": value for name, value in clock.found._asdict().items()}
        row |= {"time_missing": clock.missing, "if_smooth": along.if_smooth, "token_if_smooth": tokens.if_smooth}
        rows.append(row | {"token_missing": tokens.missing if len(token_curve) > 1 else ""})
    _remark(rows, recipes, remarks)
    return rows


def _is_near(first: float, second: float) -> bool:
    return max(first, second) <= SAME_TOKENS * min(first, second)


def _curve(points: list[Point], across: str, remarks: Remarks) -> list[Point]:
    """The baseline's points that its curve passes through, in order."""
    best: dict[tuple[float, float], Point] = {}
    for point in sorted(points, key=lambda point: point["val_loss"]):
        best.setdefault((point["total_params"], point["horizon"]), point)
    if len(best) < len(points):
        remarks.warn_at("The baseline has several settings, and its best at each size is used", best.values())
    sound = [point for point in best.values() if not point["hole_is_best"]]
    sound.sort(key=lambda point: (point[across], point["val_loss"]))
    improves = falling(np.array([point["val_loss"] for point in sound]))[: len(sound)]
    rising = [point for point, better in zip(sound, improves, strict=True) if not better]
    remarks.warn_at("The baseline's curve is not monotone, and is drawn past this point", rising)
    return [point for point, better in zip(sound, improves, strict=True) if better and not point["outlier"]]


def _itself(point: Point, curve: list[Point]) -> _Reading:
    on_curve = len(curve) > 1 and any(point is other for other in curve)
    return _Reading(_NONE._replace(multiplier=1.0) if on_curve else _NONE)


def _unfair(point: Point, baseline: list[Point], options: Options) -> str:
    if point["hole_is_best"]:
        return "its best learning rate may be one that has no loss"
    untuned = bool(baseline) and all(not other["searched"] for other in baseline)
    untuned &= len({other["series"] for other in baseline}) == 1
    if untuned and point["trials"] >= _TUNED and not options.allow_untuned:
        return (
            "it was tuned and the baseline was not. Add runs of the baseline at other learning rates or, "
            "if it was tuned elsewhere, pass --allow_untuned"
        )
    return ""


def _no_ladder(point: Point, curve: list[Point], siblings: list[Point], ladders: dict[str, list[Point]]) -> str:
    if len(curve) > 1:
        return ""
    if not ladders:
        return "the baseline has no result"
    if not siblings:
        return "the baseline has no run with these settings. If each optimizer chose its own, name them in --tune"
    if point["context"] not in ladders:
        return "the baseline has no run with as many tokens a parameter"
    if any(other["hole_is_best"] for other in ladders[point["context"]]):
        return "the baseline's best learning rate may be one that has no loss"
    return "the baseline needs two improving sizes with as many tokens a parameter"


def _read(point: Point, curve: list[Point], across: str, options: Options, missing: str) -> _Reading:
    if missing or len(curve) < 2 or not all(each.get(across, math.nan) > 0 for each in [point, *curve]):
        return _Reading(missing=missing)
    costs = np.array([other[across] for other in curve])
    losses = np.array([other["val_loss"] for other in curve])
    if not (np.diff(costs) > 0).all():
        return _Reading(missing="the baseline's cost does not grow along its curve")
    upper = int(np.clip((losses > point["val_loss"]).sum(), 1, len(curve) - 1))
    if np.log(losses[upper - 1] / losses[upper]) < _FLAT * np.log(costs[upper] / costs[upper - 1]):
        return _Reading(missing="the baseline's loss hardly falls there, so any gap would read as a vast multiplier")
    three = [point, curve[upper - 1], curve[upper]]
    by_the_clock = across == "hours" or (across == "cost" and point["cost_is_time"])
    if by_the_clock and not _timed_alike(three):
        return _Reading(missing=_OTHER_HARDWARE)
    own, *others = (Sample(each[across], each["losses"], each["seed_labels"]) for each in [point, *curve])
    found = seeded_multiplier(own, others, options.interpolation)
    if not costs[0] / _REACH <= found.multiplier * point[across] <= costs[-1] * _REACH:
        side = "lower" if point["val_loss"] < losses[-1] else "higher"
        return _Reading(missing=f"its loss is far {side} than any of the baseline's. Extend the baseline's runs")
    if by_the_clock:
        margins = [each["hours_margin"] for each in three]
        found = with_uncertain_costs(found, point[across], costs[upper - 1 : upper + 1], margins)
    if across == "hours" or len(curve) < 3 or found.extrapolated or options.interpolation != "log":
        return _Reading(found)
    chord = np.exp(np.interp(-np.log(point["val_loss"]), -np.log(losses), np.log(costs)))
    shift = cost_on_smooth_curve(costs, losses, point["val_loss"]) / chord
    return _Reading(found, if_smooth=found.multiplier * shift if abs(math.log(shift)) > _BENT else math.nan)


def _timed_alike(points: list[Point]) -> bool:
    return len({name for point in points for name in point.get("timed_on", ())}) <= 1


def _remark(rows: list[Point], recipes: dict[str, list[Point]], remarks: Remarks) -> None:
    rivals = [row for row in rows if not row["baseline"]]

    def where(test: Callable[[Point], bool]) -> list[Point]:
        return list(filter(test, rivals))

    for row in where(lambda row: math.isnan(row["token_multiplier"])):
        if reason := row["token_missing"] or row["missing"]:
            kind = "token multiplier" if row["token_missing"] else "multiplier"
            remarks.warn_at(f"There is no {kind}, because {reason}", [row])
    for kind in ("", "token_"):
        bent = [row | {"read": row[f"{kind}multiplier"], "smooth": row[f"{kind}if_smooth"]} for row in rivals]
        remarks.warn_at(
            "The baseline's curve bends between its points, so the multiplier depends on how they are joined. "
            f"Add runs of the baseline at {'budgets' if kind else 'sizes'} in between",
            [row for row in bent if row["smooth"] > 0],
            " ({read:.2f}× by straight lines, {smooth:.2f}× by a smooth curve)",
        )
    unlike = where(lambda row: row["time_missing"] == _OTHER_HARDWARE)
    remarks.warn_at(f"There is no multiplier by the clock, because {_OTHER_HARDWARE}", unlike)
    remarks.warn_at(
        "The multiplier is extrapolated beyond the baseline's losses",
        where(lambda row: row["extrapolated"] or (math.isnan(row["multiplier"]) and row["token_extrapolated"])),
    )
    with_number = where(lambda row: row["multiplier"] > 0 or row["token_multiplier"] > 0)
    if with_number and not any(row["low"] > 0 or row["token_low"] > 0 for row in with_number):
        remarks.skipped.append("Intervals on the multipliers: they need two or more seeds at the best learning rate.")

    dearer = []
    for row in with_number:
        same = (
            b
            for b in recipes[row["recipe"]]
            if (b["total_params"], b["horizon"]) == (row["total_params"], row["horizon"])
        )
        other = next(same, {})
        ratio = row.get("hours", math.nan) / other.get("hours", math.nan)
        if ratio > _DEARER and not row["cost_is_time"] and _timed_alike([row, other]):
            dearer.append(row | {"ratio": ratio})
    text = "These runs take longer than the baseline's, which FLOPs do not show; compare with --compute time too"
    remarks.warn_at(text, dearer, " ({ratio:.2f}×)")
