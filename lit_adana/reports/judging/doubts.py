"""The conditions under which a multiplier, whatever its interval, does not show that one side is better.

This is the one list of them. The first sentence, the forecast, the page and the tables all read it.
"""

import math
from collections.abc import Iterator, Sequence
from statistics import median
from typing import NamedTuple

from scipy import special

from lit_adana.reports.judging.remarks import PointRow, size_of

RIVAL, BASELINE, EITHER = "rival", "baseline", "either"

UNEQUAL = 2.0  # times as many settings tried
_OFTEN = 0.1  # of a point's seeds


class Doubt(NamedTuple):
    favours: str  # the side that may only seem to be better for it
    lack: str
    remedy: str  # the runs that would settle it


def of_reading(point: PointRow, ends: Sequence[PointRow]) -> Iterator[Doubt]:
    """For a rival's point, and those of the baseline that its multiplier rests on."""
    for other in ends:
        yield from _of_side(other, "the baseline's", BASELINE, RIVAL)
    yield from _of_side(point, "its", RIVAL, BASELINE)


def _of_side(point: PointRow, whose: str, own_side: str, other_side: str) -> Iterator[Doubt]:
    if point["at_edge"]:
        lr, tried = point["lr"], point["profiles"]["lr"]
        side, further = ("highest", 2 * lr) if lr >= max(tried) else ("lowest", lr / 2)
        lack = f"{whose} best learning rate at {_place(point)} is the {side} that was tried"
        yield Doubt(other_side, lack, f"add a run there at lr {further:.2g}")
    if point["failed"] > _OFTEN * (seeds := point["failed"] + point["seeds"]):  # those left are the lucky ones
        lack = f"{point['failed']} of {whose} {seeds} seeds diverged at {_place(point)}"
        yield Doubt(own_side, lack, "add runs there at a lower learning rate, which is stable on every seed")


def _place(point: PointRow) -> str:
    return f"{size_of(point)} and {point['tokens']:,.12g} tokens"


def of_tuning(own: list[PointRow], baseline: list[PointRow]) -> Iterator[Doubt]:
    """For all points of a rival, and of the baseline."""
    ours, theirs = (median(point["trials"] for point in side) for side in (own, baseline))
    if max(ours, theirs) >= UNEQUAL * min(ours, theirs) and not _tuned_alike(own, baseline):
        settings = "setting" if ours == 1 else "settings"
        lack = f"it tried {ours:g} {settings} at a typical size, and the baseline {theirs:g}"
        favours, other = (RIVAL, "the baseline") if ours > theirs else (BASELINE, "it")
        yield Doubt(favours, lack, f"give {other} {abs(ours - theirs):g} more at each")


def _tuned_alike(own: list[PointRow], baseline: list[PointRow]) -> bool:
    """Equal searches at each shared size and budget, and like ones where the baseline alone has runs."""
    ours, theirs = (
        {(point["total_params"], point["tokens"], point["trials"]) for point in side} for side in (own, baseline)
    )
    trials = {point["trials"] for point in own}
    return ours <= theirs and all(min(trials) <= point["trials"] <= max(trials) for point in baseline)


def of_larger_runs(point: PointRow, own: list[PointRow]) -> Iterator[Doubt]:
    """`own` are the points of its series. A larger one that went wrong has no multiplier to speak against it."""
    larger = [other for other in own if other["pfh"] > point["pfh"]]
    if wrong := [other for other in larger if other["outlier"] or other["is_far_worse"]]:
        yield Doubt(RIVAL, f"it did far worse at {_place(wrong[-1])}", "run it there at a lower learning rate")
    if failed := point["failed_above"]:
        yield Doubt(RIVAL, f"all its runs diverged at {_place(failed)}", "run it there at a lower learning rate")
    if point["worsens"]:
        lack = "the loss rises as the runs grow, as if it were a score"
        yield Doubt(EITHER, lack, "check the column and --maximize, or add runs that do not overfit")


def of_bend(low: float, high: float, error: float) -> Iterator[Doubt]:
    """`error`, in ln(multiplier), is what extending the baseline's curve to the rival's cost could make of no gain."""
    if 1 < low <= math.exp(error) or math.exp(-error) <= high < 1:
        lack = "the baseline has no run near its cost, and the bend of that curve could explain the gap"
        yield Doubt(EITHER, lack, "add a run of the baseline at its size and budget")


def of_choosing_the_best(row: PointRow, rivals: int) -> Iterator[Doubt]:
    """The best of several equals leads by chance more often than one does, so its interval must clear a higher bar."""
    wider = special.ndtri(1 - 0.025 / rivals) / special.ndtri(0.975)
    if row["low"] > 1 and math.log(row["multiplier"]) <= wider * math.log(row["multiplier"] / row["low"]):
        yield Doubt(RIVAL, f"the best of {rivals} rivals could lead so by chance", "add seeds")


def against(doubts: Sequence[Doubt], low: float, high: float) -> list[Doubt]:
    """Those that stand against what this interval would say. None if it says nothing."""
    winner = RIVAL if low > 1 else BASELINE if high < 1 else None
    return [doubt for doubt in dict.fromkeys(doubts) if winner and doubt.favours in (winner, EITHER)]


def described(doubts: Sequence[Doubt]) -> str:
    return "; ".join(f"{doubt.lack} ({doubt.remedy})" for doubt in doubts)
