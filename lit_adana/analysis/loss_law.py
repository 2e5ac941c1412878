"""Loss against compute: a + e·C^(−f), or a + b·C^(−c) + e·C^(−f), with one floor `a` for all series."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from lit_adana.analysis.fitting import folds, rms, solve_many
from lit_adana.errors import check_range

Curves = Mapping[str, tuple[np.ndarray, np.ndarray]]  # series: (compute, loss)

_EXPONENTS = np.geomspace(0.01, 2.0, 24)
_NAMES = {1: ("e", "f"), 2: ("b", "c", "e", "f")}


@dataclass(frozen=True)
class LossLaw:
    floor: float
    terms: dict[str, dict[str, float]]  # by series
    floor_interval: tuple[float, float]  # 95%, from the fit's linearisation
    exponent_intervals: dict[str, tuple[float, float]]  # of f
    unidentified: list[str]  # "a", or letters that some series cannot pin down
    residual: float  # the root mean square of ln(fitted/measured)
    held_out_error: float  # the same, with each size left out in turn

    def __call__(self, series: str, compute: Any) -> Any:
        values = list(self.terms[series].values())
        return self.floor + sum(k * compute**-p for k, p in zip(values[::2], values[1::2], strict=True))


def fit_loss_law(
    curves: Curves, *, broken: bool = False, with_floor: bool = True, floor_limit: float = 0.95
) -> LossLaw | None:
    """Least squares in log loss. Series need more sizes than their own parameters; None if none has.

    The floor is at most `floor_limit` times the lowest loss.
    """
    check_range("floor_limit", floor_limit, "[0, 1)")
    count, with_floor = 2 if broken else 1, with_floor and floor_limit > 0
    curves = {name: curve for name, curve in curves.items() if len(np.unique(curve[0])) > 2 * count}
    if not curves:
        return None
    compute, loss = (np.concatenate(parts) for parts in zip(*curves.values(), strict=True))
    series = np.repeat(np.arange(len(curves)), [len(curve[0]) for curve in curves.values()])
    unit = np.exp(np.log(compute).mean())  # in the middle of the data, scales and exponents decouple
    problem = _Problem(np.log(compute / unit), loss, series, count, floor_limit * loss.min() * with_floor)
    starts = np.array([problem.start(share * problem.limit) for share in ((0.1, 0.5, 0.9) if with_floor else (0.0,))])
    fitted, costs = problem.solve(starts, np.ones((len(starts), len(loss))))
    best = fitted[np.argmin(costs)]
    # Series that were timed have costs of their own, so their sizes are told by their order.
    same_costs = len(np.unique(compute)) < len(compute)
    left_out = folds(compute if same_costs else np.concatenate([np.argsort(np.argsort(c)) for c, _ in curves.values()]))
    held_out = problem.errors(problem.solve(np.tile(best, (len(left_out), 1)), ~left_out)[0])[0][left_out]
    margins = problem.margins(best)

    terms, intervals = {}, {}
    loose = {"a"} if with_floor and not margins[0] < 0.25 * loss.min() else set()
    for name, values, errors in zip(curves, *(v[1:].reshape(-1, count, 2) for v in (best, margins)), strict=True):
        order = np.argsort(-values[:, 1])  # f is the shallower exponent, which rules at scale
        values, errors = values[order], errors[order]
        flat = [float(number) for k, p in values for number in (k * unit**p, p)]
        terms[name] = dict(zip(_NAMES[count], flat, strict=True))
        intervals[name] = (float(values[-1, 1] - errors[-1, 1]), float(values[-1, 1] + errors[-1, 1]))
        loose |= {letter for letter, v, e in zip(_NAMES[count], values.flat, errors.flat, strict=True) if not e < v / 2}
    floor = float(best[0]) if with_floor else 0.0
    floor_interval = (max(floor - float(margins[0]), 0.0), min(floor + float(margins[0]), float(problem.limit)))
    return LossLaw(
        floor, terms, floor_interval, intervals, sorted(loose), rms(problem.errors(best[None])[0]), rms(held_out)
    )


@dataclass(frozen=True)
class _Problem:
    """The parameters are the floor, then a scale and an exponent for each term of each series."""

    log_compute: np.ndarray
    loss: np.ndarray
    series: np.ndarray
    count: int
    limit: float

    def errors(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of parameters, ln(fitted/measured) at each point, and its derivatives."""
        scales, exponents = np.moveaxis(x[:, 1:].reshape(len(x), -1, self.count, 2)[:, self.series], -1, 0)
        powers = np.exp(-exponents * self.log_compute[:, None])
        fitted = x[:, :1] * (self.limit > 0) + (scales * powers).sum(axis=2)
        own = np.zeros((*fitted.shape, self.series.max() + 1, self.count, 2))
        slopes = np.stack([powers, -scales * powers * self.log_compute[:, None]], -1)
        own[:, np.arange(len(self.series)), self.series] = slopes
        jacobian = np.dstack([np.full(fitted.shape, self.limit > 0), own.reshape(*fitted.shape, -1)])
        return np.log(fitted / self.loss), jacobian / fitted[:, :, None]

    def start(self, floor: float) -> np.ndarray:
        """Each series' best exponents on a grid. Given those, the scales are a linear problem."""
        x, exponents = [floor], np.array(list(itertools.combinations(_EXPONENTS, self.count)))
        for index in range(self.series.max() + 1):
            rows = self.series == index
            bases = np.exp(-exponents[:, None, :] * self.log_compute[rows, None]) / self.loss[rows, None]
            target = (1 - floor / self.loss[rows])[:, None]
            scales = np.linalg.solve(bases.mT @ bases + 1e-12 * np.eye(self.count), bases.mT @ target).clip(min=1e-9)
            best = np.argmin(np.square(bases @ scales - target).sum(axis=(1, 2)))
            x += np.column_stack([scales[best], exponents[best]]).ravel().tolist()
        return np.array(x)

    def solve(self, starts: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        upper = np.array([self.limit or 1.0, *[np.inf, 2 * _EXPONENTS[-1]] * (starts.shape[1] // 2)])
        return solve_many(self.errors, starts, weights, (np.zeros(len(upper)), upper), iterations=200)

    def margins(self, x: np.ndarray) -> np.ndarray:
        """Half the width of each parameter's 95% interval."""
        (errors,), (jacobian,) = self.errors(x[None])
        jacobian = jacobian[:, 0 if self.limit else 1 :]
        freedom = jacobian.shape[0] - jacobian.shape[1]
        margins = np.full(jacobian.shape[1], np.inf)
        if freedom > 0:
            _, singular, basis = np.linalg.svd(jacobian, full_matrices=False)
            spread = np.linalg.norm(basis / np.maximum(singular, 1e-30)[:, None], axis=0)
            margins = stats.t.ppf(0.975, freedom) * spread * np.sqrt(np.square(errors).sum() / freedom)
        return margins if self.limit else np.append(0.0, margins)
