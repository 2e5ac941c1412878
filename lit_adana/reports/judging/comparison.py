"""Each point against the baseline: its multipliers, or the reason why no fair one exists."""

import functools
import math
from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from lit_adana.analysis import multipliers
from lit_adana.analysis.budgets import SAME_TOKENS
from lit_adana.analysis.intervals import pooled_multiplier, seeds_to_settle
from lit_adana.analysis.multipliers import INTERPOLATIONS, Multiplier
from lit_adana.analysis.noise import Sample
from lit_adana.errors import check_choice
from lit_adana.grouping import grouped
from lit_adana.reports.judging import doubts
from lit_adana.reports.judging.remarks import PointRow, Remarks

_NONE = Multiplier(math.nan, math.nan, math.nan, False)
_REACH = 4.0  # how far beyond its ends the baseline's curve is extended
_FLAT = 0.003  # in ln L over ln C; published ladders fall ten times as fast
_TUNED = 3  # settings tried
_DEARER = 1.1
_BENT = math.log(1.1)
_FAR_WORSE = "its loss is far worse than any of the baseline's. Extend the baseline's runs"
_OTHER_HARDWARE = "its runs and the baseline's were not all timed on the same hardware"
_size_and_budget = itemgetter("total_params", "horizon")


class Options(NamedTuple):
    baseline: str  # an optimizer, or one series of it
    interpolation: str = "log"
    allow_untuned: bool = False


class _Reading(NamedTuple):
    found: Multiplier = _NONE
    missing: str = ""  # why there is no number
    smooth: float = math.nan  # the multiplier on a smooth curve through the baseline's points
    shares: Mapping[str, float] = {}  # of its variance, by a run of each point that it rests on
    more_seeds: float = math.nan  # that would move its interval off 1
    doubted: tuple[doubts.Doubt, ...] = ()
    passes: float = 0.0  # the most that any run behind it has made over its data


def compared(points: list[PointRow], options: Options, remarks: Remarks) -> list[PointRow]:
    """The points, with `multiplier` along the sizes and `token_multiplier` along the budgets of one size."""
    check_choice("interpolation", options.interpolation, INTERPOLATIONS)
    points = [point | {"baseline": options.baseline in (point["series"], point["optimizer"])} for point in points]
    baseline = [point for point in points if point["baseline"]]
    ladders, recipes = grouped(baseline, itemgetter("context")), grouped(baseline, itemgetter("recipe"))
    curves = {context: _curve(own, "cost", remarks) for context, own in ladders.items()}
    budgets: dict[tuple[str, float], list[PointRow]] = {}  # the baseline's points at one size
    same_size: dict[tuple[str, float], list[PointRow]] = {}  # and its curve through them

    rows = []
    for point in points:
        key, siblings = (point["recipe"], point["total_params"]), recipes.get(point["recipe"], [])
        if key not in same_size:
            budgets[key] = [other for other in siblings if _is_near(other["total_params"], point["total_params"])]
            same_size[key] = _curve(budgets[key], "tokens", remarks)
        curve, token_curve = curves.get(point["context"], []), same_size[key]
        if point["baseline"]:
            along, tokens = (_itself(point, each) for each in (curve, token_curve))
            clock = _Reading()
        else:
            unfair = _unfair(point, siblings, options)
            no_ladder = unfair or _no_ladder(point, curve, siblings, ladders)
            no_ladder = no_ladder or _past_its_best(point, curve, ladders[point["context"]], "cost")
            no_budgets = unfair or _past_its_best(point, token_curve, budgets[key], "tokens")
            along = _read(point, curve, "cost", options, no_ladder)
            tokens = _read(point, token_curve, "tokens", options, no_budgets)
            clock = _read(point, token_curve, "typical_hours", options, no_budgets)
        row = point | along.found._asdict() | {"efficiency": along.found.multiplier - 1, "missing": along.missing}
        row |= {f"token_{name}": value for name, value in tokens.found._asdict().items()}
        row |= {f"time_{name}": value for name, value in clock.found._asdict().items()}
        for kind, reading in (("", along), ("token_", tokens)):
            row |= {f"{kind}smooth_multiplier": reading.smooth, f"{kind}more_seeds": reading.more_seeds}
            row |= {f"{kind}shares": reading.shares, f"{kind}doubts": reading.doubted}
            row[f"{kind}most_passes"] = reading.passes
        row["is_far_worse"] = _FAR_WORSE in (along.missing, tokens.missing) and _is_above(point, budgets[key])
        row["time_missing"] = clock.missing
        row["other_size"] = (
            bool(token_curve) and abs(token_curve[0]["total_params"] / point["total_params"] - 1) > 0.005
        )
        rows.append(row | {"token_missing": tokens.missing if len(token_curve) > 1 else ""})
    _add_doubts_of_series(rows, options)
    _remark(rows, recipes, remarks)
    return rows


def _is_above(point: PointRow, baseline: list[PointRow]) -> bool:
    """Whether the baseline reaches its loss with no more tokens at its size, or has no run there to say otherwise."""
    cheaper = [other["val_loss"] for other in baseline if other["horizon"] <= SAME_TOKENS * point["horizon"]]
    return point["val_loss"] > min(cheaper, default=0)


def _add_doubts_of_series(rows: list[PointRow], options: Options) -> None:
    for recipe in grouped(rows, itemgetter("recipe")).values():
        baseline = [row for row in recipe if row["baseline"]]
        is_tuned_elsewhere = options.allow_untuned and not any(row["searched"] for row in baseline)
        for own in grouped([row for row in recipe if not row["baseline"]], itemgetter("series")).values():
            of_tuning = list(doubts.of_tuning(own, baseline)) if baseline and not is_tuned_elsewhere else []
            for row in own:
                shared = (*of_tuning, *doubts.of_larger_runs(row, own))
                row |= {name: (*row[name], *shared) for name in ("doubts", "token_doubts")}


def _past_its_best(point: PointRow, curve: list[PointRow], baseline: list[PointRow], across: str) -> str:
    """A baseline that overfits has a lowest loss. Its curve says nothing of a longer run, or of a loss below that."""
    if len(curve) < 2:
        return ""
    best = curve[-1]
    later = [other for other in baseline if other[across] > SAME_TOKENS * best[across] and not other["hole_is_best"]]
    is_beyond = point[across] > SAME_TOKENS * best[across] or point["val_loss"] < best["val_loss"]
    if is_beyond and any(other["val_loss"] >= best["val_loss"] for other in later):
        return "the baseline's loss stops falling there, as when it overfits. Compare the two at equal budgets"
    return ""


def _is_near(first: float, second: float) -> bool:
    return max(first, second) <= SAME_TOKENS * min(first, second)


def _curve(points: list[PointRow], across: str, remarks: Remarks) -> list[PointRow]:
    """The baseline's points that its curve passes through, in order."""
    best: dict[tuple[float, float], PointRow] = {}
    for point in sorted(points, key=lambda point: point["val_loss"]):
        best.setdefault(_size_and_budget(point), point)
    if len(best) < len(points):
        remarks.warn_at("The baseline has several settings, and its best at each size is used", best.values())
    sound = [point for point in best.values() if not point["hole_is_best"]]
    sound.sort(key=lambda point: (point[across], point["val_loss"]))
    improves = multipliers.falling(np.array([point["val_loss"] for point in sound]))[: len(sound)]
    rising = [point for point, better in zip(sound, improves, strict=True) if not better]
    remarks.warn_at("The baseline's curve is not monotone, and is drawn past this point", rising)
    return [point for point, better in zip(sound, improves, strict=True) if better and not point["outlier"]]


def _itself(point: PointRow, curve: list[PointRow]) -> _Reading:
    on_curve = len(curve) > 1 and any(point is other for other in curve)
    return _Reading(_NONE._replace(multiplier=1.0) if on_curve else _NONE)


def _unfair(point: PointRow, baseline: list[PointRow], options: Options) -> str:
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


def _no_ladder(
    point: PointRow, curve: list[PointRow], siblings: list[PointRow], ladders: dict[str, list[PointRow]]
) -> str:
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


def _read(point: PointRow, curve: list[PointRow], across: str, options: Options, missing: str) -> _Reading:
    if missing or len(curve) < 2 or not all(each.get(across, math.nan) > 0 for each in [point, *curve]):
        return _Reading(missing=missing)
    costs = np.array([other[across] for other in curve])
    losses = np.array([other["val_loss"] for other in curve])
    if not (np.diff(costs) > 0).all():
        return _Reading(missing="the baseline's cost does not grow along its curve")
    upper = int(np.clip((losses > point["val_loss"]).sum(), 1, len(curve) - 1))
    if np.log(losses[upper - 1] / losses[upper]) < _FLAT * np.log(costs[upper] / costs[upper - 1]):
        return _Reading(missing="the baseline's loss hardly improves there, so any gap would read as a vast multiplier")
    three = [point, curve[upper - 1], curve[upper]]
    by_the_clock = across == "typical_hours" or (across == "cost" and point["cost_is_time"])
    if by_the_clock and not _timed_alike(three):
        return _Reading(missing=_OTHER_HARDWARE)
    own, *others = (Sample(each[across], each["losses"], each["seed_labels"]) for each in [point, *curve])
    shares: tuple[float, ...] = (0.0, 0.0, 0.0)
    if any(each.get("checkpoint") is True for each in three):  # neighbours along one run are no further evidence
        found = multipliers.seeded_multiplier(own, others, options.interpolation)
    else:
        samples = [own, *others[upper - 1 : upper + 1]]
        found, shares = pooled_multiplier(samples, [each["noise"] for each in three], options.interpolation)
        reached = found.multiplier * point[across] * np.array([1 + 1e-6, 1 - 1e-6])
        found = found._replace(extrapolated=bool(reached[0] < costs[0] or reached[1] > costs[-1]))
    if not costs[0] / _REACH <= found.multiplier * point[across] <= costs[-1] * _REACH:
        return _Reading(missing=_FAR_WORSE.replace("worse", "better") if point["val_loss"] < losses[-1] else _FAR_WORSE)
    smooth, shift = math.nan, 1.0
    is_inside = losses[-1] <= point["val_loss"] <= losses[0] and options.interpolation == "log"
    if is_inside and len(curve) > 2:
        chord = np.exp(np.interp(-np.log(point["val_loss"]), -np.log(losses), np.log(costs)))
        if (ratio := _smooth_curve(tuple(costs), tuple(losses))(point["val_loss"]) / chord) > 0:
            smooth, shift = found.multiplier * ratio, ratio
    if is_inside:  # the interval reaches over every reading, or more seeds would only close in on the chord's error
        reading = found.multiplier * point[across]
        error = multipliers.bend_error(reading, costs[upper - 1 : upper + 1], multipliers.bend(costs, losses, upper))
        found = found._replace(low=found.low * min(shift, math.exp(-error)), high=found.high * max(shift, 1))
    if by_the_clock:
        margins = [each["hours_margin"] for each in three]
        if across == "typical_hours":  # the baseline's two points have one pace, and so one error
            margins = [math.hypot(margins[0], max(margins[1:])), 0.0, 0.0]
        found = multipliers.with_uncertain_costs(found, point[across], costs[upper - 1 : upper + 1], margins)
    by_run = {each.get("run", ""): share for each, share in zip(three, shares, strict=True)}
    doubted = [*doubts.of_reading(point, _deciding(three, across))]
    if not costs[0] <= point[across] <= costs[-1]:
        ends = costs[:2] if point[across] < costs[0] else costs[-2:]
        doubted += doubts.of_bend(found.low, found.high, multipliers.bend_error(point[across], ends))
    more_seeds = seeds_to_settle(found, min(each["seeds"] for each in three))
    passes = max((each["passes"] for each in three if each.get("passes", 0) > 1), default=0.0)
    return _Reading(found, "", smooth, by_run, more_seeds, tuple(doubted), passes)


def _deciding(three: list[PointRow], across: str) -> list[PointRow]:
    """The baseline's two, unless one has the rival's own cost: that one alone then says which side is better."""
    point, *ends = three
    return [other for other in ends if _is_near(other[across], point[across])] or ends


@functools.lru_cache(maxsize=1024)
def _smooth_curve(costs: tuple[float, ...], losses: tuple[float, ...]) -> Callable[[float], float]:
    return multipliers.smooth_curve(np.array(costs), np.array(losses))


def _timed_alike(points: list[PointRow]) -> bool:
    return len({name for point in points for name in point.get("timed_on", ())}) <= 1


def _say_which_kinds_are_missing(rivals: list[PointRow], remarks: Remarks) -> None:
    if not any(row["multiplier"] > 0 for row in rivals):
        remarks.skip(f"Compute multipliers: {rivals[-1]['missing']}.")
    if not any(row["token_multiplier"] > 0 for row in rivals):
        reason = rivals[-1]["token_missing"] or "the baseline needs two improving budgets at a rival's size"
        remarks.skip(f"The token multiplier: {reason}.")
    elif not any(row["time_multiplier"] > 0 for row in rivals):
        reason = rivals[-1]["time_missing"] or "they need the column hours, filled in for both sides"
        remarks.skip(f"Multipliers by the clock: {reason}.")


def _remark(rows: list[PointRow], recipes: dict[str, list[PointRow]], remarks: Remarks) -> None:
    rivals = [row for row in rows if not row["baseline"]]

    def where(test: Callable[[PointRow], bool]) -> list[PointRow]:
        return list(filter(test, rivals))

    for row in where(lambda row: math.isnan(row["token_multiplier"])):
        if reason := row["token_missing"] or row["missing"]:
            kind = "token multiplier" if row["token_missing"] else "multiplier"
            remarks.warn_at(f"There is no {kind}, because {reason}", [row])
    for kind in ("", "token_"):
        bent = [row | {"read": row[f"{kind}multiplier"], "smooth": row[f"{kind}smooth_multiplier"]} for row in rivals]
        remarks.warn_at(
            "The baseline's curve bends between its points, so the multiplier depends on how they are joined. "
            f"Add runs of the baseline at {'budgets' if kind else 'sizes'} in between",
            [row for row in bent if abs(math.log(row["smooth"] / row["read"])) > _BENT],
            " ({read:.2f}× by straight lines, {smooth:.2f}× by a smooth curve)",
        )
    text = "Sizes that differ by a few percent were merged for the token multiplier, which favours the larger model"
    remarks.warn_at(text, where(lambda row: row["other_size"] and row["token_multiplier"] > 0))
    unlike = where(lambda row: row["time_missing"] == _OTHER_HARDWARE)
    remarks.warn_at(f"There is no multiplier by the clock, because {_OTHER_HARDWARE}", unlike)
    remarks.warn_at(
        "The multiplier is extrapolated beyond the baseline's losses",
        where(lambda row: row["extrapolated"] or (math.isnan(row["multiplier"]) and row["token_extrapolated"])),
    )
    with_number = where(lambda row: row["multiplier"] > 0 or row["token_multiplier"] > 0)
    if with_number and not any(row["low"] > 0 or row["token_low"] > 0 for row in with_number):
        lacking = "" if any(row["seed_labels"] for row in rows) else " The table has no column seed."
        remarks.skip(f"Intervals on the multipliers: they need two or more seeds at the best learning rate.{lacking}")
    if with_number:
        _say_which_kinds_are_missing(rivals, remarks)

    dearer = []
    for row in with_number:
        other = next((each for each in recipes[row["recipe"]] if _size_and_budget(each) == _size_and_budget(row)), {})
        ratio = row.get("typical_hours", math.nan) / other.get("typical_hours", math.nan)
        if ratio > _DEARER and not row["cost_is_time"] and _timed_alike([row, other]):
            dearer.append(row | {"ratio": ratio})
    text = "These runs take longer than the baseline's, which FLOPs do not show; compare with --compute time too"
    remarks.warn_at(text, dearer, " ({ratio:.2f}×)")
