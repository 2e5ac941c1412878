"""How much a seed moves a loss, estimated from the points around each one.

A point's own three seeds say little of that. So a loss is taken as its point's mean, plus an *effect* that all runs of
a seed share, plus noise of its own. Both variances are pooled over the points of nearly the same cost.
"""

import bisect
import math
from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lit_adana.grouping import grouped

_REACH = 2.1  # in cost; noise falls as models and budgets grow
_LEAST_FREEDOM, _MOST_POINTS = 4, 32
_LEVEL = 0.95


class Sample(NamedTuple):
    """The runs of one setting."""

    compute: float
    losses: np.ndarray
    seeds: tuple[Any, ...] | None  # one label for each loss


class Noise(NamedTuple):
    """Variances of one run's loss, each with the degrees of freedom of its estimate."""

    own: float
    freedom: float
    between_seeds: float = 0.0
    seed_freedom: float = 1.0
    do_seeds_differ: bool = False


class _Pool(NamedTuple):
    noise: Noise
    effects: dict[Any, float]  # by seed
    points: int


def pooled_noise(samples: Sequence[Sample], series: Sequence[Hashable]) -> list[Noise | None]:
    """For the points of one recipe. A series that is evidently noisier leaves the pools, and keeps its own level."""
    order = sorted((i for i, sample in enumerate(samples) if len(sample.losses) > 1), key=lambda i: samples[i].compute)
    places = [math.log(samples[index].compute) for index in order]

    @cache
    def pool_of(members: tuple[int, ...]) -> _Pool | None:
        return _fitted([samples[index] for index in members])

    @cache
    def nearest(place: float) -> list[tuple[float, int]]:
        at = bisect.bisect(places, place)
        window = range(max(at - _MOST_POINTS, 0), min(at + _MOST_POINTS, len(order)))
        return sorted((abs(places[rank] - place), order[rank]) for rank in window)[:_MOST_POINTS]

    def pool_around(index: int, without: set[Hashable]) -> _Pool | None:
        others = [pair for pair in nearest(math.log(samples[index].compute)) if series[pair[1]] not in without]
        pool = None
        for reach in sorted({max(distance, math.log(_REACH)) for distance, _ in others}):
            pool = pool_of(tuple(sorted(other for distance, other in others if distance <= reach + 1e-9)))
            if pool and pool.noise.freedom >= _LEAST_FREEDOM:
                break
        return pool

    members = grouped(order, lambda index: series[index])
    excess = {
        name: found
        for name, own in members.items()
        if (found := _excess([(samples[index], pool_around(index, {name})) for index in own]))
    }
    noises: list[Noise | None] = [None] * len(samples)
    for index in order:
        if pool := pool_around(index, set(excess) if len(excess) < len(members) else set()):
            ratio, freedom = excess.get(series[index], (1.0, pool.noise.freedom))
            noises[index] = pool.noise._replace(own=ratio * pool.noise.own, freedom=freedom)
    return noises


def _fitted(samples: list[Sample]) -> _Pool | None:
    """A mean for each point and an effect for each seed, by least squares. Without shared labels, all is own noise."""
    if not samples:
        return None
    deviations = [sample.losses - sample.losses.sum() / len(sample.losses) for sample in samples]
    total, freedom = sum(float(each @ each) for each in deviations), sum(len(each) - 1 for each in deviations)
    unpaired = _Pool(Noise(total / freedom, freedom), {}, len(samples))
    if not all(sample.seeds for sample in samples):
        return unpaired
    labels = {seed: None for sample in samples for seed in sample.seeds or ()}
    column = {seed: index for index, seed in enumerate(labels)}
    present, values = np.zeros((2, len(samples), len(labels)))
    for row, (sample, deviation) in enumerate(zip(samples, deviations, strict=True)):
        own = [column[seed] for seed in sample.seeds or ()]
        present[row, own], values[row, own] = 1.0, deviation
    normal = np.diag(present.sum(axis=0)) - present.T @ (present / present.sum(axis=1, keepdims=True))
    effects, _, rank, _ = np.linalg.lstsq(normal, values.sum(axis=0), rcond=1e-9)
    if freedom == rank:
        return unpaired
    explained = float(effects @ values.sum(axis=0))
    own_variance = max(total - explained, 0.0) / (freedom - rank)
    is_evident = explained / rank > special.fdtri(rank, freedom - rank, _LEVEL) * own_variance
    noise = Noise(own_variance, freedom - rank, max(total / freedom - own_variance, 0.0), rank, bool(is_evident))
    return _Pool(noise, dict(zip(labels, effects.tolist(), strict=True)), len(samples))


def _excess(points: list[tuple[Sample, _Pool | None]]) -> tuple[float, float] | None:
    """How many times the others' variance a series has, with its degrees of freedom, if an F test shows it above 1."""
    found = expected = shared = freedom = 0.0
    pools = {id(pool): pool.noise.freedom for _, pool in points if pool}
    for sample, pool in points:
        if pool and (not pool.effects or pool.effects.keys() >= set(sample.seeds or [None])):
            rest = sample.losses - np.array(
                [pool.effects[seed] for seed in sample.seeds or ()] if pool.effects else 0.0
            )
            found, freedom = found + len(rest) * float(rest.var()), freedom + len(rest) - 1
            expected += (len(rest) - 1) * pool.noise.own
            shared += (len(rest) - 1) * pool.noise.own / pool.points * bool(pool.effects)  # the effects' own error
    if not expected or found / (expected + shared) <= special.fdtri(freedom, sum(pools.values()), _LEVEL):
        return None
    return (found - shared) / expected, freedom
