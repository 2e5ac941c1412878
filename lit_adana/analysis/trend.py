"""Extending a trend that may bend, with an interval.

A quantity's logarithm is taken as a straight line in the logarithms of the size and the like, plus a slope that
wanders, plus scatter. That is a Gaussian process. The table decides between several amounts of wandering and of
scatter, and the interval covers all that it allows. A smooth past does not promise a smooth future, so the interval
also grows with the distance beyond the table.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

_FACTORS = np.exp(np.arange(-3, 2.1))  # the multiples of a prior's scatter and bend that are tried
_FLOORS = np.linspace(0, 0.9, 19)  # as shares of the lowest value
_FLAT = 25.0  # the variance of the line's height
_MOST_POINTS = 120


class Prior(NamedTuple):
    """Standard deviations in the quantity's logarithm. The first three are for each factor of e along an axis."""

    slope: float
    bend: float  # how much the slope typically changes
    drift: float  # what the future may add, beyond the table
    scatter: float  # how far one point typically lies off the trend
    has_floor: bool = False  # the line is then one in ln(value − floor)


class Estimate(NamedTuple):
    value: np.ndarray
    low: np.ndarray  # of the 95% interval
    high: np.ndarray


@dataclass(frozen=True)
class Trend:
    """`places` is (points, axes), in logarithms. `variances` are those known of ln(values), or 0."""

    places: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    prior: Prior

    def __call__(self, targets: np.ndarray) -> Estimate:
        """What a measurement at each row of `targets` would give."""
        kept = np.unique(np.linspace(0, len(self.values) - 1, _MOST_POINTS).round().astype(int))
        edge = self.places.max(axis=0)
        known, wanted, values = self.places[kept] - edge, targets - edge, self.values[kept]
        floors = values.min() * (_FLOORS if self.prior.has_floor else np.zeros(1))
        # Scaled so that a small step is one in ln(value), whatever the floor. The floors' likelihoods then compare.
        scales = np.exp(np.log1p(-floors / values[:, None]).mean(axis=0))
        heights = scales * np.log(values[:, None] - floors)
        centres = heights.mean(axis=0)
        beyond = np.linalg.norm(wanted - wanted.clip(known.min(axis=0), 0), axis=1)
        further = (self.prior.drift * beyond) ** 2 + self.variances.min()
        both, count = np.vstack([known, wanted]), len(known)
        line, wandering = _FLAT + self.prior.slope**2 * both @ both.T, _wandering(both)

        scatters, bends = np.array(list(itertools.product(_FACTORS, repeat=2))).T[:, :, None]
        noises = (scatters * self.prior.scatter) ** 2 + np.append(self.variances[kept], further)
        covariances = line + (bends[:, None] * self.prior.bend) ** 2 * wandering + noises[:, None] * np.eye(len(both))
        roots = np.linalg.cholesky(covariances[:, :count, :count])
        whitening = np.linalg.inv(roots)
        errors, links = whitening @ (heights - centres), whitening @ covariances[:, :count, count:]
        surprises = np.log(scatters) ** 2 + np.log(bends) ** 2 + np.square(errors).sum(axis=1)
        weights = special.softmax(-surprises / 2 - np.log(roots.diagonal(0, 1, 2)).sum(axis=1, keepdims=True))
        spreads = np.sqrt((covariances.diagonal(0, 1, 2)[:, count:] - np.square(links).sum(axis=1)).clip(1e-18))
        mixture = _Mixture(weights, centres[:, None] + errors.mT @ links, spreads, floors, scales)
        return Estimate(*mixture.quantiles(np.array([0.5, 0.025, 0.975])))


def _wandering(places: np.ndarray) -> np.ndarray:
    """The covariance of a slope that walks at random away from 0, along each axis and across each pair of them."""
    total = np.zeros((len(places), len(places)))
    for axis in places.T:
        near, far = np.minimum.outer(abs(axis), abs(axis)), np.maximum.outer(abs(axis), abs(axis))
        total += (np.outer(axis, axis) > 0) * near**2 * (3 * far - near) / 6
    for first, second in itertools.combinations(places.T, 2):
        total += np.outer(first * second, first * second)
    return total


class _Mixture(NamedTuple):
    """Of normal distributions, by amount of scatter and bend, by floor, and by target."""

    weights: np.ndarray  # (amounts, floors)
    means: np.ndarray  # (amounts, floors, targets)
    spreads: np.ndarray  # (amounts, targets)
    floors: np.ndarray
    scales: np.ndarray

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """As (levels, targets), by bisection in the logarithm."""
        amount, floor = np.nonzero(self.weights > 1e-5)
        means, spreads = self.means[amount, floor][:, None], self.spreads[amount][:, None]
        floors, scales = self.floors[floor, None, None], self.scales[floor, None, None]
        low, high = (np.full((len(levels), means.shape[-1]), end) for end in (-40.0, 40.0))
        for _ in range(28):
            middle = (low + high) / 2
            heights = scales * np.log((np.exp(middle) - floors).clip(1e-300))
            below = np.tensordot(self.weights[amount, floor], special.ndtr((heights - means) / spreads), 1)
            low, high = np.where(below < levels[:, None], [middle, high], [low, middle])
        return np.exp((low + high) / 2)
