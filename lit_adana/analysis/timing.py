"""The training time of a point, from those of its runs. Times are comparable only on the same hardware."""

import math
from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean
from typing import Any

import numpy as np
from scipy import special

HoursByHardware = dict[str, list[float]]

_LEAST_REPEATS = 2  # with fewer, the time would have no interval


def mean_time(timed_runs: list[tuple[str | None, float]]) -> dict[str, Any]:
    """From each run's hardware and hours: `hours`, `hours_margin` and `timed_on`, as `best_of` describes them."""
    hours, timed_on = [value for _, value in timed_runs], defaultdict(list)
    for hardware, value in timed_runs:
        if hardware:
            timed_on[hardware.casefold()].append(value)
    mean = fmean(hours) if hours else math.nan
    return {"hours": mean, "hours_margin": relative_margin(hours), "timed_on": dict(timed_on)}


def shared_hardware(points: Iterable[HoursByHardware]) -> str | None:
    """Of several kinds of hardware, the one with the most runs among those on which every point was repeated."""
    timed = [point for point in points if point]
    names = sorted({name for point in timed for name in point})
    shared = [name for name in names if all(len(point.get(name, ())) >= _LEAST_REPEATS for point in timed)]
    if len(names) < 2 or not shared:
        return None
    return max(shared, key=lambda name: sum(len(point[name]) for point in timed))


def relative_margin(values: list[float], *, of_median: bool = False) -> float:
    """The half-width of the 95% interval of their mean or median, in its logarithm."""
    if len(values) < 2 or min(values) <= 0:
        return 0.0
    loss_of_precision = math.sqrt(math.pi / 2) if of_median and len(values) > 3 else 1.0  # with fewer, t is wide enough
    spread = loss_of_precision * float(np.std(values, ddof=1)) / fmean(values)
    return special.stdtrit(len(values) - 1, 0.975) * spread / math.sqrt(len(values))
