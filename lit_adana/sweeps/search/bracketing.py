"""The paper's two-stage search for the learning rate."""

import math
from collections.abc import Callable
from typing import NamedTuple

_FACTORS = (2.0, 1.25)
_MARGIN = 2  # worse points needed on each side
LEAST_RUNS = 1 + 2 * _MARGIN * len(_FACTORS)


class Found(NamedTuple):
    losses: dict[float, float]  # by learning rate; infinite where the run diverged
    bracketed: bool  # False if the cap on runs ended the search

    @property
    def best(self) -> float | None:
        return min(self.losses, key=self.losses.__getitem__) if any(map(math.isfinite, self.losses.values())) else None


def rounded(rate: float) -> float:
    """Equal rates must be equal numbers, or a finished run would not be found again."""
    return float(f"{rate:.4g}")


def search(evaluate: Callable[[list[float]], list[float]], start: float, max_runs: int) -> Found:
    """Step by factors of 2, then of 1.25, until the best lr has two worse ones on each side.

    `evaluate` gives the losses of several rates, which it may run side by side. The first stage
    keeps to powers of two, so that searches from different starts share their runs.
    """
    losses: dict[float, float] = {}
    anchor = 2.0 ** round(math.log2(start))
    for factor in _FACTORS:
        tried: dict[int, float] = {}
        centre = 0
        while True:
            window = sorted(range(centre - _MARGIN, centre + _MARGIN + 1), key=lambda k: abs(k - centre))
            rates = {k: rounded(anchor * factor**k) for k in window}
            missing = [rate for rate in rates.values() if rate not in losses]
            allowed = missing[: max_runs - len(losses)]
            losses |= {r: v if math.isfinite(v) else math.inf for r, v in zip(allowed, evaluate(allowed), strict=True)}
            if allowed != missing:
                return Found(losses, bracketed=False)
            tried |= {k: losses[rate] for k, rate in rates.items()}
            best = min(tried, key=tried.__getitem__)
            if math.isinf(tried[best]):
                centre = min(tried) - _MARGIN - 1
            elif best == centre:
                break
            else:
                centre = best
        anchor *= factor**centre
    return Found(losses, bracketed=True)
