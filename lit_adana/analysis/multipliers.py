"""How much more compute the baseline needs to reach another optimizer's loss."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from lit_adana.errors import check_choice

INTERPOLATIONS = ("log", "linear")


class Multiplier(NamedTuple):
    multiplier: float
    low: float  # NaN without repeated seeds
    high: float
    extrapolated: bool


def falling(losses: np.ndarray) -> np.ndarray:
    """Which points of a curve, in order of compute, improve on all before them."""
    return losses < np.minimum.accumulate(np.append(np.inf, losses[:-1]))


def compute_multiplier(
    compute: float,
    losses: Sequence[float] | np.ndarray,
    baseline_compute: Sequence[float] | np.ndarray,
    baseline_losses: Sequence[Sequence[float] | np.ndarray],
    interpolation: str = "log",
    level: float = 0.95,
) -> Multiplier:
    """The compute at which the baseline's piecewise-linear curve reaches the mean of `losses`, over `compute`.

    Losses come one for each seed, in the same order everywhere. The interval is a jackknife over
    seeds with Student's t, so noise that runs of one seed share cancels. Baseline points that do
    not improve on a cheaper one are passed over, and the end segments are extended.
    """
    check_choice("interpolation", interpolation, INTERPOLATIONS)
    order = np.argsort(baseline_compute)
    means = np.array([np.mean(baseline_losses[i]) for i in order])
    order, means = order[falling(means)], means[falling(means)]
    if len(order) < 2:
        return Multiplier(np.nan, np.nan, np.nan, True)
    target = float(np.mean(losses))
    upper = int(np.clip((means > target).sum(), 1, len(means) - 1))
    ends = order[upper - 1 : upper + 1]
    c0, c1 = (baseline_compute[i] for i in ends)
    samples = [np.asarray(values) for values in (losses, *(baseline_losses[i] for i in ends))]

    def log_multiplier(own: float, first: float, second: float) -> float:
        if first <= second:
            return np.nan
        if interpolation == "log":
            return np.log(c0 / compute) + np.log(c1 / c0) * np.log(own / first) / np.log(second / first)
        reached = c0 + (c1 - c0) * (own - first) / (second - first)
        return np.log(reached / compute) if reached > 0 else np.nan

    centre, margin = log_multiplier(*(sample.mean() for sample in samples)), np.nan
    if (n := min(map(len, samples))) > 1:
        left_out = [log_multiplier(*(np.delete(s, slice(k, None, n)).mean() for s in samples)) for k in range(n)]
        margin = stats.t.ppf((1 + level) / 2, n - 1) * np.sqrt((n - 1) * np.var(left_out))
    with np.errstate(over="ignore"):
        value, low, high = np.exp([centre, centre - margin, centre + margin]).tolist()
    return Multiplier(value, low, high, not means[-1] <= target <= means[0])
