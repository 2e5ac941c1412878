"""Intervals of multipliers and of differences in loss, from noise that is pooled over neighbouring points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from lit_adana.analysis.multipliers import Multiplier, log_multiplier
from lit_adana.analysis.noise import Noise, Sample

_POOL_WEIGHT = 4  # the pool counts as this many seeds, against a comparison's own


class Pooled(NamedTuple):
    found: Multiplier
    shares: tuple[float, ...] = (0.0, 0.0, 0.0)  # of its variance, by the run and the baseline's two points


def pooled_multiplier(
    three: Sequence[Sample], noises: Sequence[Noise | None], interpolation: str = "log", level: float = 0.95
) -> Pooled:
    """For a run, and the two points of the baseline between or beyond which it is read.

    Every seed counts. Where they differ between the points, the effect of the shared ones is taken out by generalised
    least squares. `extrapolated` is relative to these two points.
    """
    known = [noise for noise in noises if noise]
    costs, are_paired = [sample.compute for sample in three], len({frozenset(s.seeds or [id(s)]) for s in three}) == 1
    losses = np.concatenate([sample.losses for sample in three])
    point = np.repeat(np.arange(3), [len(sample.losses) for sample in three])
    design, same_seed = np.eye(3)[point], _same_seed(three)
    estimator = design.T / design.sum(axis=0)[:, None]
    typical = max(known, key=lambda noise: noise.between_seeds, default=Noise(0.0, 1.0))
    own = np.array([(noise or typical).own for noise in noises])
    if not are_paired and typical.do_seeds_differ:
        weighted = np.linalg.solve(np.diag(own[point] / typical.between_seeds + 1e-9) + same_seed, design).T
        estimator = np.linalg.solve(weighted @ design, weighted)
    means = estimator @ losses
    centre, is_outside = log_multiplier(costs, means, interpolation), not means[2] <= means[0] <= means[1]
    if len(known) < 3 or math.isnan(centre):
        return Pooled(Multiplier(math.exp(min(centre, 700)), math.nan, math.nan, is_outside))

    slopes = np.array([log_multiplier(costs, means + step, interpolation) - centre for step in 1e-7 * np.eye(3)]) / 1e-7
    weights = slopes @ estimator  # of each run's loss in ln(multiplier)
    parts = np.bincount(point, weights**2) * own
    between_seeds = max(float(weights @ same_seed @ weights), 0.0) * typical.between_seeds
    if not any(sample.seeds for sample in three[1:]):  # the baseline's two points may share seeds that have no label
        between_seeds += 2 * math.sqrt(parts[1] * parts[2]) * (slopes[1] * slopes[2] > 0)
    variance = pooled = float(parts.sum() + between_seeds)
    if (seen := _variance_by_seed(three, slopes)) is not None:  # what the pool cannot know can only widen it
        variance = max(variance, (_POOL_WEIGHT * variance + seen[0] * seen[1]) / (_POOL_WEIGHT + seen[1]))
    # The three pools overlap, so their errors are taken to go together.
    doubt = sum(part / noise.freedom for part, noise in zip(parts, known, strict=True))
    doubt += between_seeds / typical.seed_freedom
    freedom = pooled / doubt if doubt else known[0].freedom
    half_width = special.stdtrit(freedom, (1 + level) / 2) * math.sqrt(variance)
    with np.errstate(over="ignore"):
        value, low, high = np.exp([centre, centre - half_width, centre + half_width]).tolist()
    return Pooled(Multiplier(value, low, high, is_outside), tuple((parts / (parts.sum() or 1)).tolist()))


def _same_seed(samples: Sequence[Sample]) -> np.ndarray:
    labels: list[object] = []
    for sample in samples:
        labels += sample.seeds or [object() for _ in sample.losses]  # without a seed, each run is like no other
    number = {seed: index for index, seed in enumerate(labels)}
    numbers = np.array([number[seed] for seed in labels])
    return (numbers[:, None] == numbers).astype(float)


def _variance_by_seed(three: Sequence[Sample], slopes: np.ndarray) -> tuple[float, int] | None:
    """That of ln(multiplier) as the shared seeds alone show it, and its degrees of freedom."""
    readings = _on_shared_seeds(three) @ slopes
    if len(readings) < 2:
        return None
    runs = slopes**2 @ np.ones(3) / (slopes**2 @ [1 / len(sample.losses) for sample in three])
    return float(readings.var(ddof=1) / runs), len(readings) - 1


def _on_shared_seeds(samples: Sequence[Sample]) -> np.ndarray:
    """The losses as (seeds, samples), for the seeds that every sample has."""
    by_seed = [dict(zip(sample.seeds or (), sample.losses, strict=False)) for sample in samples]
    shared = [seed for seed in by_seed[0] if all(seed in losses for losses in by_seed)]
    return np.array([[losses[seed] for losses in by_seed] for seed in shared]).reshape(-1, len(samples))


class Contrast(NamedTuple):
    value: float
    low: float
    high: float
    seeds: int


def paired_contrast(
    samples: Sequence[Sample], noises: Sequence[Noise | None], weights: Sequence[float], level: float = 0.95
) -> Contrast:
    """A weighted sum of losses over the seeds that all samples share. Weights that sum to 0 cancel their effect."""
    readings, known = _on_shared_seeds(samples) @ weights, [noise for noise in noises if noise]
    value, half_width = float(readings.mean()) if len(readings) else math.nan, math.nan
    if len(readings) and len(known) == len(samples):
        variance = np.square(weights) @ [noise.own for noise in known] / len(readings)
        half_width = special.stdtrit(min(noise.freedom for noise in known), (1 + level) / 2) * math.sqrt(variance)
    return Contrast(value, value - half_width, value + half_width, len(readings))


def seeds_to_settle(found: Multiplier, seeds: int) -> float:
    """How many more seeds on each side would move the interval off 1, if the estimate held. 0 if it is off already."""
    if not found.low <= 1 <= found.high:
        return math.nan if math.isnan(found.low) else 0
    gap, half_width = abs(math.log(found.multiplier)), math.log(found.high / found.low) / 2 if found.low else math.inf
    needed = seeds * (half_width / gap) ** 2 if gap > 1e-9 else math.inf
    return max(math.ceil(needed) - seeds, 1) if needed < 1e6 else math.inf
