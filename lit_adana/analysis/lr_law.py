"""The learning-rate law lr = a·(b + P)^d, its uncertainty, and what an error in lr costs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

BEST_RUNS = 5

_OFFSETS = 400  # values of b tried, evenly in its logarithm
_DRAWS = 400
_PARABOLA_REACH = 4.01  # further from the best rate, the loss is no parabola


@dataclass(frozen=True)
class RateLaw:
    a: float
    b: float
    d: float
    sizes: np.ndarray
    optima: np.ndarray  # the weighted mean of the best rates at each size
    draws: np.ndarray  # (a, b, d) of each bootstrap draw; none under four sizes
    held_out_error: float  # the root mean square of ln(predicted/found), each size left out in turn

    def __call__(self, size: Any) -> Any:
        return self.a * (self.b + size) ** self.d

    @property
    def offset_identified(self) -> bool:
        """Whether the bootstrap holds b within a factor of 100."""
        return len(self.draws) > 0 and bool(np.ptp(np.log10(np.quantile(self.draws[:, 1], [0.025, 0.975]))) < 2)

    def interval(self, size: float, level: float = 0.95) -> tuple[float, float]:
        """For the rate at `size`. With few sizes, percentiles are too narrow: this is t times the draws' spread."""
        if not len(self.draws):
            return np.nan, np.nan
        a, b, d = self.draws.T
        spread = np.std(np.log(a) + d * np.log(b + size))
        margin = special.stdtrit(max(len(self.sizes) - 3, 1), (1 + level) / 2) * spread
        return float(self(size) * np.exp(-margin)), float(self(size) * np.exp(margin))


def fit_rate_law(losses: Mapping[int, pd.Series], seed: int = 0) -> RateLaw | None:
    """From each size P's losses, indexed by learning rate. None under two sizes; with two, b is 0.

    Least squares in log lr over each size's K best runs, of which the k-th weighs (K − k + 1)²·P.
    """
    rows = []
    for size in sorted(losses):
        best = losses[size][np.isfinite(losses[size])].nsmallest(BEST_RUNS)
        weights = (BEST_RUNS - np.arange(len(best))) ** 2.0 * size
        if len(best):  # a size's runs enter the fit only through their weighted mean
            rows.append((size, np.average(np.log(best.index.to_numpy(float)), weights=weights), weights.sum()))
    if len(rows) < 2:
        return None
    sizes, log_rates, weights = np.array(rows).T
    count, rng = len(sizes), np.random.default_rng(seed)
    repeats, errors = np.empty((0, count)), []
    while count > 3 and len(repeats) < _DRAWS:
        more = rng.multinomial(count, np.full(count, 1 / count), _DRAWS)
        repeats = np.vstack([repeats, more[np.count_nonzero(more, axis=1) > 2]])[:_DRAWS]
    draws = _fit_each(sizes, log_rates, weights * repeats) if len(repeats) else np.empty(0)
    for held in range(count if count > 2 else 0):
        a, b, d = _fit(sizes, log_rates, weights * (np.arange(count) != held))
        errors.append(np.log(a) + d * np.log(b + sizes[held]) - log_rates[held])
    held_out = float(np.sqrt(np.mean(np.square(errors)))) if errors else np.nan
    return RateLaw(*_fit(sizes, log_rates, weights), sizes, np.exp(log_rates), draws, held_out)


def _fit(sizes: np.ndarray, log_rates: np.ndarray, weights: np.ndarray) -> tuple[float, float, float]:
    a, b, d = _fit_each(sizes, log_rates, weights[None])[0].tolist()
    return a, b, d


def _fit_each(sizes: np.ndarray, log_rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(a, b, d) for each row of weights.

    Given b the problem is linear, so every b is tried. Past the largest size, b would only bend the law to exp.
    """
    offsets = np.geomspace(sizes[0] / 1e3, sizes[-1], _OFFSETS) if np.count_nonzero(weights[0]) > 2 else np.zeros(1)
    share, rows = weights / weights.sum(axis=1, keepdims=True), np.arange(len(weights))
    x = np.log((offsets + sizes[:, None]) / (offsets + sizes[-1]))  # near 0 where the weight is, for accuracy
    x_mean, y_mean = share @ x, share @ log_rates
    covariance = (share * (log_rates - y_mean[:, None])) @ x
    slopes = covariance / (share @ x**2 - x_mean**2)
    best = np.argmax(slopes * covariance, axis=1)  # the variance explained
    b, d = offsets[best], slopes[rows, best]
    return np.column_stack([np.exp(y_mean - d * (x_mean[rows, best] + np.log(b + sizes[-1]))), b, d])


def parabola(losses: pd.Series) -> tuple[float, float]:
    """The curvature ζ and the vertex of L ≈ L* + ζ·ln²(x/x*), for losses indexed by x. NaN if there is none."""
    losses = losses[np.isfinite(losses) & (losses.index > 0)]
    if len(losses) < 3:
        return np.nan, np.nan
    x = np.log(losses.index.to_numpy(float) / losses.idxmin())
    near = np.abs(x) <= np.log(_PARABOLA_REACH)
    if near.sum() < 3 or not x[near].min() < 0 < x[near].max():
        return np.nan, np.nan
    zeta, slope, _ = np.polyfit(x[near], losses.to_numpy()[near], 2)
    return (float(zeta), float(losses.idxmin() * np.exp(-slope / (2 * zeta)))) if zeta > 0 else (np.nan, np.nan)


def compute_lost(zeta: float, rate_error: float, exponent: float, loss: float, floor: float) -> float:
    """ΔC/C for a learning rate that is off by the share `rate_error`."""
    return float(zeta * np.log1p(rate_error) ** 2 / (abs(exponent) * (loss - floor)))
