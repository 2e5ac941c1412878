"""A sweep's `precision`: more seeds, and more budgets of the baseline, until the answer is clear.

Each round depends only on the runs of the rounds before it, so a restart repeats it. It looks at an interval's width,
and never at where the interval lies, so stopping early favours no answer.
"""

import itertools
import math
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from lit_adana.reports.judging.findings import compared_points
from lit_adana.reports.judging.remarks import Point
from lit_adana.reports.reading.table import read_table
from lit_adana.storage import write_csv
from lit_adana.sweeps.runner import Runner
from lit_adana.sweeps.spec import Precision
from lit_adana.sweeps.trials.trial import Trial, Trials

_LEAST_SEEDS = 3  # fewer tell too little of the noise to go by
_KINDS = ("", "token_")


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
        while not (runner.failures or runner.stopping) and any(row["val_loss"] for row in runner.table.rows.values()):
            points = self._points()
            if self._add_budget(points):
                continue
            if not (wanted := self._more_seeds(points)):
                self._say_what_is_left(points)
                return
            for future in list(map(self.runner.start, wanted)):
                future.result()

    def _points(self) -> list[Point]:
        with tempfile.TemporaryDirectory() as folder:
            write_csv(table := Path(folder, "results.csv"), self.runner.table.in_order())
            return compared_points(read_table(table)[0], self.precision.baseline)

    def _trial_of(self, point: Point) -> Trial:
        stage = point.get("stage")
        return self.runner.table.trials[point["run"], stage if isinstance(stage, str) else ""]

    def _seeds(self) -> Iterator[Any]:
        """The same order for every point, so that the luck of a seed cancels."""
        others = (seed for seed in itertools.count() if seed not in (*self._given, self.trials.sweep.search_seed))
        return itertools.chain(self._given, others)

    def _add_budget(self, points: list[Point]) -> bool:
        for rival in points:
            is_read_along_sizes = (
                rival["multiplier"] > 0 and not rival["extrapolated"] and not rival["token_multiplier"] > 0
            )
            place = rival["recipe"], rival["total_params"]
            curve = [p for p in points if p["baseline"] and (p["recipe"], p["total_params"]) == place]
            if rival["baseline"] or not curve or is_read_along_sizes:
                continue
            losses = [point["val_loss"] for point in curve]
            if min(losses) <= rival["val_loss"] <= max(losses) and len(curve) > 1 and not rival["token_extrapolated"]:
                continue
            factor = 2.0 if rival["val_loss"] <= (min(losses) + max(losses)) / 2 else 0.5
            end = self._trial_of((max if factor > 1 else min)(curve, key=lambda point: point["tokens"]))
            budgets = self._budgets.setdefault((*place, factor), further_budgets(self.trials, end, factor))
            if further := next(budgets, None):
                seeds = [self.trials.varied(further, {"seed": seed}) for seed in self._given]
                self.tune_further(end, seeds)
                return True
        return False

    def _more_seeds(self, points: list[Point]) -> list[Trial]:
        by_run, added = {point["run"]: point for point in points}, Counter[str]()

        def runs(run: str) -> int:
            return by_run[run]["seeds"] + by_run[run]["failed"] + added[run]

        for row, kind in itertools.product(points, _KINDS):
            for run in row[f"{kind}shares"]:
                added[run] += max(min(_LEAST_SEEDS, self.precision.max_seeds) - runs(run), 0)
        target, too_few = math.log1p(self.precision.within), added.total()
        for row, kind in itertools.product(points if not too_few else [], _KINDS):
            shares, width = row[f"{kind}shares"], _half_width(row, kind)
            if row["baseline"] or not width > target:
                continue

            def share(run: str, more: int = 0, shares: dict[str, float] = shares) -> float:
                return shares[run] * by_run[run]["seeds"] / (by_run[run]["seeds"] + added[run] + more)

            def worth(run: str) -> float:
                return (share(run) - share(run, 1)) / by_run[run]["pfh"]

            # Halfway only, since the width is itself an estimate.
            while sum(map(share, shares)) > min(target / width, 0.97):
                if not (
                    open_runs := [run for run in shares if runs(run) < self.precision.max_seeds and shares[run] > 0.01]
                ):
                    break
                added[max(open_runs, key=worth)] += 1
        return [trial for run, count in added.items() for trial in self._fresh(by_run[run], count)]

    def _fresh(self, point: Point, count: int) -> list[Trial]:
        winner = self._trial_of(point)
        trials = (self.trials.varied(winner, {"seed": seed}).at(winner.lr, winner.stage) for seed in self._seeds())
        return list(itertools.islice(filter(self.runner.is_new, trials), count))

    def _say_what_is_left(self, points: list[Point]) -> None:
        for row in (point for point in points if not point["baseline"]):
            kinds = [kind for kind in _KINDS if row[f"{kind}multiplier"] > 0]
            where = self._trial_of(row).label
            if not kinds or all(row[f"{kind}extrapolated"] for kind in kinds):
                self.runner.warn(f"{where} lies beyond the baseline's losses, which cannot be lengthened further.")
            if widest := max(
                (w for kind in kinds if (w := _half_width(row, kind)) > math.log1p(self.precision.within)), default=0
            ):
                self.runner.warn(f"{where} has reached precision.max_seeds at ±{math.expm1(min(widest, 9)):.0%}.")


def _half_width(point: Point, kind: str) -> float:
    """In the logarithm. NaN without an interval."""
    low, high = point[f"{kind}low"], point[f"{kind}high"]
    return math.log(high / low) / 2 if low else math.inf
