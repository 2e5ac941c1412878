"""A sweep's `precision`: more seeds, and more budgets of the baseline, until the answer is clear.

Each round depends only on the runs of the rounds before it, so a restart repeats it. It looks at an interval's width,
and never at where the interval lies, so stopping early favours no answer.
"""

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from lit_adana.sweeps.choosing.point import Point, judged_points
from lit_adana.sweeps.running.runner import Runner
from lit_adana.sweeps.spec import Precision
from lit_adana.sweeps.trials.trial import Trial, Trials

_LEAST_SEEDS = 3  # fewer tell too little of the noise to go by


def further_budgets(trials: Trials, trial: Trial, factor: float) -> Iterator[Trial]:
    """The budgets that may follow the baseline's longest, with a `factor` of 2, or precede its shortest, with ½."""
    precision: Any = trials.sweep.precision
    for doublings in range(1, 1 + (int(math.log2(precision.max_lengthening)) if factor > 1 else 1)):
        if (other := trials.lengthened(trial, factor**doublings)) is None:
            return
        yield other


class Refiner:
    """`tune_further(near, seeds)` finds the settings of a further budget, starting from `near`, and runs its seeds."""

    def __init__(self, trials: Trials, runner: Runner, tune_further: Callable[[Trial, list[Trial]], None]) -> None:
        assert trials.sweep.precision
        self.trials, self.runner, self.tune_further = trials, runner, tune_further
        self.precision: Precision = trials.sweep.precision
        self._budgets: dict[tuple[Any, ...], Iterator[Trial]] = {}
        self._given = list(dict.fromkeys(trial.seed for trial in trials.all()))

    def refine(self) -> None:
        runner = self.runner
        has_a_result = any(row["status"] == "finished" for row in runner.table.rows.values())
        while has_a_result and not (runner.failures or runner.stopping):
            points = judged_points(runner.table, self.precision.baseline)
            if self._add_budget(points):
                continue
            if not (wanted := self._more_seeds(points)):
                self._say_what_is_left(points)
                return
            for future in list(map(self.runner.start, wanted)):
                future.result()

    def _seeds(self) -> Iterator[Any]:
        """The same order for every point, so that runs can be compared seed by seed."""
        others = (seed for seed in itertools.count() if seed not in (*self._given, self.trials.sweep.search_seed))
        return itertools.chain(self._given, others)

    def _add_budget(self, points: list[Point]) -> bool:
        for rival in points:
            sizes, budgets = rival.readings
            is_read_along_sizes = sizes.exists and not sizes.is_extrapolated and not budgets.exists
            curve = [point for point in points if point.is_baseline and point.model == rival.model]
            if rival.is_baseline or not curve or is_read_along_sizes:
                continue
            losses = [point.loss for point in curve]
            if min(losses) <= rival.loss <= max(losses) and len(curve) > 1 and not budgets.is_extrapolated:
                continue
            factor = 2.0 if rival.loss <= (min(losses) + max(losses)) / 2 else 0.5
            end = (max if factor > 1 else min)(curve, key=lambda point: point.tokens).trial
            unused = self._budgets.setdefault((*rival.model, factor), further_budgets(self.trials, end, factor))
            if further := next(unused, None):
                seeds = [self.trials.varied(further, {"seed": seed}) for seed in self._given]
                self.tune_further(end, seeds)
                return True
        return False

    def _more_seeds(self, points: list[Point]) -> list[Trial]:
        by_run, added = {point.run: point for point in points}, Counter[str]()

        def runs(run: str) -> int:
            return by_run[run].seeds + by_run[run].failed + added[run]

        readings = [reading for point in points if not point.is_baseline for reading in point.readings]
        for run in (run for reading in readings for run in reading.shares):
            added[run] += max(min(_LEAST_SEEDS, self.precision.max_seeds) - runs(run), 0)
        target, has_too_few = math.log1p(self.precision.within), added.total() > 0
        for reading in [] if has_too_few else readings:
            shares, width = reading.shares, reading.half_width
            if not width > target:
                continue

            def share(run: str, more: int = 0, shares: Mapping[str, float] = shares) -> float:
                return shares[run] * by_run[run].seeds / (by_run[run].seeds + added[run] + more)

            def worth(run: str) -> float:
                return (share(run) - share(run, 1)) / by_run[run].compute

            # Halfway only, since the width is itself an estimate.
            while sum(map(share, shares)) > min(target / width, 0.97):
                open_runs = [run for run in shares if runs(run) < self.precision.max_seeds and shares[run] > 0.01]
                if not open_runs:
                    break
                added[max(open_runs, key=worth)] += 1
        return [trial for run, count in added.items() for trial in self._fresh(by_run[run], count)]

    def _fresh(self, point: Point, count: int) -> list[Trial]:
        winner = point.trial
        trials = (self.trials.varied(winner, {"seed": seed}).at(winner.lr, winner.stage) for seed in self._seeds())
        return list(itertools.islice(filter(self.runner.is_new, trials), count))

    def _say_what_is_left(self, points: list[Point]) -> None:
        for point in (point for point in points if not point.is_baseline):
            readings, where = [reading for reading in point.readings if reading.exists], point.trial.label
            if all(reading.is_extrapolated for reading in readings):
                warnings.warn(
                    f"{where} lies beyond the baseline's losses, which cannot be lengthened further.", stacklevel=1
                )
            too_wide = [each.half_width for each in readings if each.half_width > math.log1p(self.precision.within)]
            if too_wide:
                widest = math.expm1(min(max(too_wide), 9))
                warnings.warn(f"{where} has reached precision.max_seeds at ±{widest:.0%}.", stacklevel=1)
