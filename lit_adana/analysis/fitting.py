"""Many small nonlinear fits at once. With its refits a law is hundreds of them, and scipy solves one at a time."""

from collections.abc import Callable

import numpy as np
from scipy import special

# Rows of parameters to the errors at each point, (fits, points), and their derivatives, (fits, points, parameters).
Model = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_FOLDS = 10


def solve_many(
    model: Model,
    starts: np.ndarray,
    weights: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    *,
    huber: float = np.inf,
    iterations: int = 150,
) -> tuple[np.ndarray, np.ndarray]:
    """Levenberg-Marquardt on squared or Huber errors, with each fit's own weights. Returns the parameters and costs."""

    def cost(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        capped = np.minimum(np.abs(errors), huber)
        return (weights * capped * (np.abs(errors) - capped / 2)).sum(axis=1)

    x, damping, active = starts.copy(), np.full(len(starts), 1e-4), np.arange(len(starts))
    errors, jacobian = model(x)
    costs = cost(errors, weights)
    for _ in range(iterations):
        e, j, at = errors[active], jacobian[active], x[active]
        weighted = (j * (weights[active] / np.maximum(np.abs(e) / huber, 1))[:, :, None]).mT
        gradient = (weighted @ e[:, :, None])[:, :, 0]
        free = ~(((at <= bounds[0]) & (gradient > 0)) | ((at >= bounds[1]) & (gradient < 0)))
        normal = weighted @ j * (free[:, :, None] & free[:, None, :]) + damping[active, None, None] * np.eye(x.shape[1])
        trial = (at - np.linalg.solve(normal, (gradient * free)[:, :, None])[:, :, 0]).clip(*bounds)
        with np.errstate(all="ignore"):  # a wild step is simply not taken
            e, j = model(trial)
            gain = costs[active] - cost(e, weights[active])
        better = gain > 0
        moved = active[better]
        x[moved], errors[moved], jacobian[moved] = trial[better], e[better], j[better]
        costs[moved] -= gain[better]
        damping[active] = np.where(better, damping[active] / 5, damping[active] * 4).clip(min=1e-13)
        active = active[np.where(better, gain > 1e-7 * costs[active], damping[active] < 1e3)]
        if not len(active):
            break
    return x, costs


def folds(sizes: np.ndarray) -> np.ndarray:
    """Which points each refit leaves out: one size or, with many, a tenth of them."""
    rank = np.unique(sizes, return_inverse=True)[1]
    count = min(rank.max() + 1, _FOLDS)
    return rank * count // (rank.max() + 1) == np.arange(count)[:, None]


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def least_squares(design: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and half the width of their 95% intervals, which is NaN if no point is to spare."""
    slopes, freedom = np.linalg.lstsq(design, y)[0], len(y) - design.shape[1]
    variance = np.square(y - design @ slopes).sum() / freedom if freedom > 0 else np.nan
    return slopes, special.stdtrit(freedom, 0.975) * np.sqrt(variance * np.diag(np.linalg.inv(design.T @ design)))
