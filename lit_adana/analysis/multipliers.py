"""How much more compute the baseline needs to reach another optimizer's loss."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import interpolate, special

from lit_adana.analysis.noise import Sample
from lit_adana.errors import check_choice

INTERPOLATIONS = ("log", "linear")

# A curve's bend is the rate at which its slope in log-log falls with ln(cost). That of E + A·C^(−a) is below a.
_STEEPEST_BEND = 0.35
_BEND_MARGIN = 1.25  # since a curve bends more as it nears its floor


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
    reading = _Reading(compute, np.asarray(losses), baseline_compute, baseline_losses, interpolation)
    return reading.multiplier(reading.paired_margin, level)


def seeded_multiplier(
    own: Sample, baseline: Sequence[Sample], interpolation: str = "log", level: float = 0.95
) -> Multiplier:
    """`compute_multiplier`, for runs whose seeds may differ or be unknown.

    A seed's effect is shared by all its runs. So if the run and the baseline's two neighbouring points have
    seeds in common, only those count, and they are paired. Otherwise the sides are taken as independent.
    """
    costs, losses = [point.compute for point in baseline], [point.losses for point in baseline]
    reading = _Reading(own.compute, own.losses, costs, losses, interpolation)
    three = [own, *(baseline[index] for index in reading.ends)]
    common = sorted(set.intersection(*(set(sample.seeds or ()) for sample in three)), key=str)
    if len(common) < min(2, *(len(sample.losses) for sample in three)):
        return reading.multiplier(reading.independent_margin, level)

    def on_common(sample: Sample) -> np.ndarray:
        assert sample.seeds
        return sample.losses[[sample.seeds.index(seed) for seed in common]]

    having = [point for point in baseline if set(common) <= set(point.seeds or ())]
    costs, losses = [point.compute for point in having], list(map(on_common, having))
    return compute_multiplier(own.compute, on_common(own), costs, losses, interpolation, level)


def log_multiplier(costs: Sequence[float], losses: Sequence[float] | np.ndarray, interpolation: str) -> float:
    """From the costs and mean losses of a run and of two points of the baseline. NaN unless those two fall."""
    (cost, c0, c1), (own, first, second) = costs, losses
    if first <= second:
        return math.nan
    if interpolation == "log":
        return math.log(c0 / cost) + math.log(c1 / c0) * math.log(own / first) / math.log(second / first)
    reached = c0 + (c1 - c0) * (own - first) / (second - first)
    return math.log(reached / cost) if reached > 0 else math.nan


def smooth_curve(costs: np.ndarray, losses: np.ndarray) -> Callable[[float], float]:
    """The cost at which a monotone cubic in log-log reaches a loss that lies within the falling `losses`."""
    curve = interpolate.PchipInterpolator(np.log(costs), np.log(losses))
    return lambda loss: float(np.exp(next(iter(curve.solve(np.log(loss), extrapolate=False)), np.nan)))


def bend(costs: np.ndarray, losses: np.ndarray, upper: int) -> float:
    """Of the segment that ends at `upper`, as its neighbours show it. With none, it may bend as much as any."""
    x = np.log(costs)
    slopes, middles = -np.diff(np.log(losses)) / np.diff(x), (x[1:] + x[:-1]) / 2
    beside = (-np.diff(np.log(slopes)) / np.diff(middles))[max(upper - 2, 0) : upper]
    return float(np.clip(_BEND_MARGIN * beside.max(), 0, _STEEPEST_BEND)) if len(beside) else _STEEPEST_BEND


def bend_error(cost: float, ends: np.ndarray, bend: float = _STEEPEST_BEND) -> float:
    """In ln(cost), how far the straight line through the points at `ends` misses their curve at `cost`."""
    return bend / 2 * abs(float(np.log(cost / ends).prod()))


def cost_on_smooth_curve(costs: np.ndarray, losses: np.ndarray, loss: float) -> float:
    return smooth_curve(costs, losses)(loss)


def with_uncertain_costs(found: Multiplier, cost: float, ends: np.ndarray, margins: Sequence[float]) -> Multiplier:
    """Widen the interval for costs that were measured, as times are.

    `ends` are the costs of the two baseline points that were read. `margins` are the half-widths, in ln(cost), of the
    intervals of `cost` and of those two. Their errors are taken as independent of each other and of the losses.
    """
    if not any(margins):
        return found
    position = np.log(found.multiplier * cost / ends[0]) / np.log(ends[1] / ends[0])
    timing = np.linalg.norm(np.multiply(margins, [1, 1 - position, position]))
    with np.errstate(over="ignore", divide="ignore"):
        down, up = np.exp(np.hypot(np.log(np.array([found.low, found.high]) / found.multiplier), timing)).tolist()
    return found._replace(low=found.multiplier / down, high=found.multiplier * up)


class _Reading:
    """The segment of the baseline's curve on which a loss is read."""

    def __init__(self, compute: float, losses: np.ndarray, costs: Any, curve: Any, interpolation: str) -> None:
        check_choice("interpolation", interpolation, INTERPOLATIONS)
        order = np.argsort(costs)
        means = np.array([np.mean(curve[i]) for i in order])
        order, means = order[falling(means)], means[falling(means)]
        upper = int(np.clip((means > losses.mean()).sum(), 1, max(len(means) - 1, 1)))
        self.ends = order[upper - 1 : upper + 1]
        self._compute, self._costs, self._interpolation = compute, [costs[i] for i in self.ends], interpolation
        self._samples = [losses, *(np.asarray(curve[i]) for i in self.ends)]
        self._inside = len(order) > 1 and means[-1] <= losses.mean() <= means[0]

    def multiplier(self, margin: Callable[[float], float], level: float) -> Multiplier:
        if len(self.ends) < 2:
            return Multiplier(np.nan, np.nan, np.nan, True)
        centre = self._log_multiplier(self._samples)
        half_width = margin((1 + level) / 2) if min(map(len, self._samples)) > 1 else np.nan
        with np.errstate(over="ignore"):
            value, low, high = np.exp([centre, centre - half_width, centre + half_width]).tolist()
        return Multiplier(value, low, high, not self._inside)

    def paired_margin(self, quantile: float) -> float:
        n = min(map(len, self._samples))
        left_out = [[np.delete(sample, slice(k, None, n)) for sample in self._samples] for k in range(n)]
        return self._jackknife(left_out, quantile)

    def independent_margin(self, quantile: float) -> float:
        """The baseline's two points may share their seeds, so their margins add up in full."""
        parts = []
        for i, sample in enumerate(self._samples):
            less_one = [[*self._samples[:i], np.delete(sample, k), *self._samples[i + 1 :]] for k in range(len(sample))]
            parts.append(self._jackknife(less_one, quantile))
        own, first, second = parts
        return float(np.hypot(own, first + second))

    def _jackknife(self, left_out: list[list[np.ndarray]], quantile: float) -> float:
        freedom = len(left_out) - 1
        return special.stdtrit(freedom, quantile) * np.sqrt(freedom * np.var(list(map(self._log_multiplier, left_out))))

    def _log_multiplier(self, samples: list[np.ndarray]) -> float:
        return log_multiplier([self._compute, *self._costs], [s.mean() for s in samples], self._interpolation)
