"""Coordinate descent over the learning rate and other settings, as in Wen et al. (arXiv:2509.02046).

Each setting has a row of levels. A round improves one setting at a time, and each round takes
smaller strides. The search is a function of the losses alone, so a restart repeats it exactly.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lit_adana.sweeps.names import Settings
from lit_adana.sweeps.search.bracketing import rounded

_Levels = tuple[int, ...]

_LR_LEVELS_PER_OCTAVE = 4
# The other settings move the best learning rate, so it gets some last runs, unless that leaves them too few.
_LR_RUNS_AT_THE_END, _RUNS_FOR_EACH_OF_THOSE = 2, 8


@dataclass(frozen=True)
class Coordinate:
    levels: tuple[Any, ...]
    ordered: bool  # numbers, so that neighbouring levels have similar losses
    stride: int = 1  # in levels, during the first round

    def nearest(self, value: Any) -> int:
        if value in self.levels:
            return self.levels.index(value)
        return min(range(len(self.levels)), key=lambda index: abs(math.log(self.levels[index] / value)))


def learning_rates() -> Coordinate:
    """One grid for every search, so that searches share their runs."""
    exponents = range(-40 * _LR_LEVELS_PER_OCTAVE, 10 * _LR_LEVELS_PER_OCTAVE + 1)
    return Coordinate(tuple(rounded(2 ** (k / _LR_LEVELS_PER_OCTAVE)) for k in exponents), True, _LR_LEVELS_PER_OCTAVE)


class Tuned(NamedTuple):
    best: Settings | None  # None if every run diverged
    loss: float
    runs: int
    varied: frozenset[str] = frozenset()  # the settings of which two values were tried


class Fallback(NamedTuple):
    setting: Settings
    above_loss: float  # it is tried if the start does worse than this


def descend(
    evaluate: Callable[[list[Settings]], list[float]],
    space: Mapping[str, Coordinate],
    start: Settings,
    budget: int,
    *,
    spend_all: bool = True,
    lower_lr_first: bool = False,
    fallback: Fallback | None = None,
) -> Tuned:
    """The best setting found in `budget` runs. The first coordinate of `space` is the learning rate.

    `evaluate` gives the losses of several settings, which it may run side by side. With `spend_all`,
    runs left over after convergence try further levels and pairs of moves, so that every optimizer
    gets the same number. Without it, the search ends after its strides of 2 and √2 in the learning rate.
    `lower_lr_first` saves a run where the best learning rate is expected below that of `start`.
    """
    kept_for_lr = min(_LR_RUNS_AT_THE_END, budget // _RUNS_FOR_EACH_OF_THOSE)
    search = _Search(evaluate, space, budget)
    search.try_out([search.levels(start)])
    if fallback and search.losses[search.best] > fallback.above_loss:
        search.try_out([search.levels(fallback.setting)])
    for round_number in itertools.count() if spend_all else range(2):
        before = len(search.losses)
        for axis, coordinate in enumerate(space.values()):
            search.limit = budget - (kept_for_lr if axis and round_number == 0 else 0)
            direction = -1 if lower_lr_first and axis == 0 else 1
            search.improve(axis, direction * max(coordinate.stride >> round_number, 1))
        search.limit = budget
        settled = len(search.losses) == before and all(c.stride >> round_number <= 1 for c in space.values())
        if len(search.losses) >= budget or (settled and not search.explore()):
            break
    loss = search.losses[search.best]
    varied = frozenset(name for axis, name in enumerate(space) if len({point[axis] for point in search.losses}) > 1)
    return Tuned(search.setting(search.best) if math.isfinite(loss) else None, loss, len(search.losses), varied)


class _Search:
    def __init__(
        self, evaluate: Callable[[list[Settings]], list[float]], space: Mapping[str, Coordinate], limit: int
    ) -> None:
        self.evaluate, self.names, self.axes, self.limit = evaluate, list(space), list(space.values()), limit
        self.losses: dict[_Levels, float] = {}

    @property
    def best(self) -> _Levels:
        return min(self.losses, key=self.losses.__getitem__)

    def setting(self, levels: _Levels) -> Settings:
        return {name: axis.levels[level] for name, axis, level in zip(self.names, self.axes, levels, strict=True)}

    def levels(self, setting: Settings) -> _Levels:
        return tuple(axis.nearest(setting[name]) for name, axis in zip(self.names, self.axes, strict=True))

    def try_out(self, points: list[_Levels]) -> bool:
        """Run those that are new, as far as the limit allows. False if there was none."""
        new = [point for point in dict.fromkeys(points) if point not in self.losses]
        new = new[: max(self.limit - len(self.losses), 0)]
        losses = self.evaluate([self.setting(point) for point in new]) if new else []
        self.losses |= {p: loss if math.isfinite(loss) else math.inf for p, loss in zip(new, losses, strict=True)}
        return bool(new)

    def moved(self, point: _Levels, axis: int, by: int) -> _Levels:
        level = min(max(point[axis] + by, 0), len(self.axes[axis].levels) - 1)
        return (*point[:axis], level, *point[axis + 1 :])

    def line(self, axis: int) -> list[_Levels]:
        """Every level of one setting, with the others at their best, nearest first."""
        best = self.best
        distances = sorted((level - best[axis] for level in range(len(self.axes[axis].levels))), key=abs)
        return [self.moved(best, axis, by) for by in distances]

    def improve(self, axis: int, stride: int) -> None:
        if not self.axes[axis].ordered:
            self.try_out(self.line(axis))
            return
        while axis == 0 and math.isinf(self.losses[self.best]):  # all has diverged, so only a lower lr can help
            if not self.try_out([self.moved(min(self.losses), 0, -2 * abs(stride))]):
                return
        start = self.best
        for step in (stride, -stride):
            while self.try_out([ahead := self.moved(self.best, axis, step)]) and self.best == ahead:
                pass
            if self.best != start:
                break
        self.try_vertex(axis)

    def try_vertex(self, axis: int) -> None:
        """The level at the bottom of the parabola through the best point and its two tried neighbours."""
        best = self.best
        tried = {p[axis] - best[axis]: self.losses[p] for p in self.line(axis) if p in self.losses}
        below, above = max((by for by in tried if by < 0), default=0), min((by for by in tried if by > 0), default=0)
        if below and above and math.isfinite(tried[below] + tried[above]):
            curvature, slope, _ = np.polyfit([below, 0, above], [tried[below], tried[0], tried[above]], 2)
            if curvature > 1e-12:
                self.try_out([self.moved(best, axis, round(-slope / (2 * curvature)))])

    def explore(self) -> bool:
        """One more run, where single steps have stopped helping."""
        return any(self.try_out([point]) for point in self._further())

    def _further(self) -> Iterator[_Levels]:
        best = self.best
        # A valley that runs across two settings, as that of lr and omega often does, needs both to move.
        for first, second in itertools.combinations(range(len(self.axes)), 2):
            for one, other in itertools.product((1, -1), repeat=2):
                yield self.moved(self.moved(best, first, one * max(self.axes[first].stride // 2, 1)), second, other)
        for axis in reversed(range(len(self.axes))):
            yield from self.line(axis)
