"""The power law in the eigenvalues of a covariance."""

from typing import NamedTuple

import numpy as np

_NUMERICAL_ZERO = 1e-7  # relative to the largest; float32 activations resolve nothing smaller


class SpectrumFit(NamedTuple):
    two_rho: float
    first: int  # the fitted ranks, counted from 1
    last: int
    r_squared: float
    scale: float  # the fitted λ₁

    @property
    def kappa(self) -> float | None:
        """The κ that theory suggests. None where it predicts no acceleration."""
        return 1 / self.two_rho if self.two_rho > 1 else None


def fit_spectrum(eigenvalues: np.ndarray, samples: int) -> SpectrumFit | None:
    """Fit λ_j ∝ j^(−p) to descending eigenvalues, or None if too few are usable.

    The fit stops at half the rank and at a tenth of the samples, past which sampling bends the
    tail down. Rank j weighs 1/j, so that each decade of the log-log plot counts the same.
    """
    rank = int((eigenvalues > _NUMERICAL_ZERO * eigenvalues[0]).sum())
    first, last = 2, min(rank // 2, samples // 10)
    if last - first < 3:
        return None
    ranks = np.arange(first, last + 1)
    x, y, weights = np.log(ranks), np.log(eigenvalues[first - 1 : last]), 1 / ranks
    slope, intercept = np.polyfit(x, y, 1, w=np.sqrt(weights))
    residual = np.average((y - slope * x - intercept) ** 2, weights=weights)
    spread = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
    return SpectrumFit(-float(slope), first, last, float(1 - residual / spread) if spread else 1.0, np.exp(intercept))
