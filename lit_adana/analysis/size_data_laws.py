"""Laws in both the size N and the tokens D: of the loss, and of the best learning rate."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, stats

from lit_adana.analysis.budgets import SAME_TOKENS, clusters
from lit_adana.analysis.fitting import folds, least_squares, rms, solve_many

_HUBER = 1e-3  # as in Hoffmann et al.
_START_EXPONENTS = (0.1, 0.2, 0.3, 0.45, 0.65, 1.0)
_STARTS, _DRAWS = 6, 100
_BOUNDS = (np.array([-20, -20, 0, -20, 0]), np.array([20, 20, 3, 20, 3]))
_LEAST_SPREAD = 0.1  # of ln D around its line in ln N; on that line, N and D cannot be told apart

_MOST_UNSTABLE, _FAR_ABOVE, _IN_SPREADS = 0.15, 0.03, 8  # a share of the points; in ln L; in typical errors

Interval = tuple[float, float]


@dataclass(frozen=True)
class SizeDataLaw:
    """L = E + A/N^alpha + B/D^beta."""

    values: dict[str, float]
    intervals: dict[str, Interval]  # 95%
    residual: float  # the root mean square of ln(fitted/measured)
    held_out_error: float  # the same, with each size left out in turn
    unstable: tuple[int, ...] = ()  # the indices of the points that lie far above the law, and were left out

    def __call__(self, size: Any, tokens: Any) -> Any:
        v = self.values
        return v["E"] + v["A"] * size ** -v["alpha"] + v["B"] * tokens ** -v["beta"]


@dataclass(frozen=True)
class RateSizeDataLaw:
    """lr = scale·N^size_exponent·D^data_exponent (Li et al., arXiv:2503.04715)."""

    values: dict[str, float]
    intervals: dict[str, Interval]
    held_out_error: float  # the root mean square of ln(predicted/found), each size left out in turn


def _varies_both(sizes: np.ndarray, tokens: np.ndarray, levels: int) -> bool:
    if any(len(set(clusters(values, SAME_TOKENS))) < levels for values in (sizes, tokens)):
        return False
    x, y = np.log(sizes), np.log(tokens)
    return bool(np.std(y - np.polyval(np.polyfit(x, y, 1), x)) > _LEAST_SPREAD)


def fit_size_data_law(
    sizes: np.ndarray, tokens: np.ndarray, losses: np.ndarray, seed: int = 0, *, leave_out: bool = True
) -> SizeDataLaw | None:
    """By a Huber loss on ln L from a grid of starts (Hoffmann et al., arXiv:2203.15556), with a bootstrap over points.

    None under seven points, three sizes and three token counts, or if the tokens follow from the size. With
    `leave_out`, a few points that lie far above the law of the others do not count.
    """
    count = len(losses)
    if count < 7 or not _varies_both(sizes, tokens, 3):
        return None
    centre = np.log([sizes, tokens]).mean(axis=1)  # in the middle of the data, scales and exponents decouple
    problem = _HuberProblem(np.log(sizes) - centre[0], np.log(tokens) - centre[1], np.log(losses))
    fitted, costs = problem.solve(problem.starts(), np.ones((_STARTS, count)))
    best = fitted[np.argmin(costs)]
    if leave_out and (unstable := _unstable(problem, best, seed)).any():
        others = fit_size_data_law(sizes[~unstable], tokens[~unstable], losses[~unstable], seed, leave_out=False)
        if others:
            return replace(others, unstable=tuple(np.flatnonzero(unstable).tolist()))

    # Random weights, where a resampling of few points would often lose a whole size.
    draws = np.random.default_rng(seed).exponential(size=(_DRAWS, count))
    left_out = folds(sizes)
    refitted, _ = problem.solve(np.tile(best, (_DRAWS + len(left_out), 1)), np.vstack([draws, ~left_out]))
    held_out = problem.errors(refitted[_DRAWS:])[0][left_out]

    def uncentred(x: np.ndarray) -> np.ndarray:
        log_e, log_a, alpha, log_b, beta = x.T
        return np.array([np.exp(log_e), log_a + alpha * centre[0], alpha, log_b + beta * centre[1], beta]).T

    widening = stats.t.ppf(0.975, count - 5) * np.sqrt(count / (count - 5))
    margins = widening * uncentred(refitted[:_DRAWS]).std(axis=0)
    values, intervals = _named(("E", "A", "alpha", "B", "beta"), uncentred(best), margins, logarithms=("A", "B"))
    intervals["E"] = (max(intervals["E"][0], 0.0), intervals["E"][1])
    return SizeDataLaw(values, intervals, rms(problem.errors(best[None])[0]), rms(held_out))


def _unstable(problem: "_HuberProblem", best: np.ndarray, seed: int) -> np.ndarray:
    """By trimmed least errors. A Huber loss alone is bent by spikes in a corner, where one term can follow them."""
    count = len(problem.log_loss)
    if count < 12:
        return np.zeros(count, bool)
    most, errors = max(int(_MOST_UNSTABLE * count), 1), problem.errors(best[None])[0][0]
    if np.abs(errors).max() < _FAR_ABOVE / 3:
        return np.zeros(count, bool)
    x, y = problem.log_size, problem.log_tokens
    suspicions = [errors, x, -x, y, -y, x + y, -x - y, x - y, y - x, *np.random.default_rng(seed).random((6, count))]
    kept = np.argsort(np.argsort(suspicions, axis=1), axis=1) >= most
    trials = -problem.errors(problem.solve(np.tile(best, (len(kept), 1)), kept.astype(float))[0])[0]
    above = trials[np.argmin(np.sort(np.abs(trials), axis=1)[:, : count - most].sum(axis=1))]
    unstable = above > max(_FAR_ABOVE, _IN_SPREADS * np.median(np.abs(above)))
    return unstable if unstable.sum() <= most else np.zeros(count, bool)


def fit_rate_size_data_law(sizes: np.ndarray, tokens: np.ndarray, rates: np.ndarray) -> RateSizeDataLaw | None:
    """Least squares in ln lr. None under four points, or unless sizes and tokens vary apart from each other."""
    if len(rates) < 4 or not _varies_both(sizes, tokens, 2):
        return None
    design, y = np.column_stack([np.ones(len(rates)), np.log(sizes), np.log(tokens)]), np.log(rates)
    slopes, margins = least_squares(design, y)
    errors = [
        design[fold] @ np.linalg.lstsq(design[~fold], y[~fold])[0] - y[fold]
        for fold in folds(sizes)
        if np.linalg.matrix_rank(design[~fold], tol=1e-3) == 3
    ]
    values, intervals = _named(("scale", "size_exponent", "data_exponent"), slopes, margins, logarithms=("scale",))
    return RateSizeDataLaw(values, intervals, rms(np.concatenate(errors)) if errors else np.nan)


def _named(
    names: tuple[str, ...], centres: np.ndarray, margins: np.ndarray, logarithms: tuple[str, ...]
) -> tuple[dict[str, float], dict[str, Interval]]:
    values, intervals = {}, {}
    for name, centre, margin in zip(names, centres, margins, strict=True):
        three = np.array([centre, centre - margin, centre + margin])
        values[name], low, high = (np.exp(three.clip(-700, 700)) if name in logarithms else three).tolist()
        intervals[name] = (low, high)
    return values, intervals


@dataclass(frozen=True)
class _HuberProblem:
    """The parameters are ln E, ln A, α, ln B and β."""

    log_size: np.ndarray
    log_tokens: np.ndarray
    log_loss: np.ndarray

    def starts(self) -> np.ndarray:
        """The best pairs of exponents on a grid. Given those, the scales are a linear problem."""
        trials = []
        for alpha, beta in itertools.product(_START_EXPONENTS, repeat=2):
            terms = np.exp([0 * self.log_size, -alpha * self.log_size, -beta * self.log_tokens] - self.log_loss).T
            scales, error = optimize.nnls(terms, np.ones(len(terms)))
            log_e, log_a, log_b = np.log(scales + 1e-2)
            trials.append((error, [log_e, log_a, alpha, log_b, beta]))
        return np.array([start for _, start in sorted(trials)[:_STARTS]])

    def errors(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of parameters, ln(fitted/measured) at each point, and its derivatives."""
        log_e, log_a, alpha, log_b, beta = x.T[:, :, None]
        e, a, b = np.broadcast_arrays(
            *map(np.exp, (log_e, log_a - alpha * self.log_size, log_b - beta * self.log_tokens))
        )
        fitted = e + a + b
        jacobian = np.stack([e, a, -a * self.log_size, b, -b * self.log_tokens], axis=2) / fitted[:, :, None]
        return np.log(fitted) - self.log_loss, jacobian

    def solve(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return solve_many(self.errors, x, weights, _BOUNDS, huber=_HUBER)
