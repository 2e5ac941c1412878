"""A sweep's `tune`: the same number of runs for each optimizer, and then its winner again on fresh seeds."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lit_adana.analysis.lr_law import fit_rate_law
from lit_adana.analysis.selection import FINAL, FINAL_LR_ALONE, SEARCH, SEARCH_LR_ALONE
from lit_adana.errors import InputError
from lit_adana.sweeps.descent import Coordinate, Fallback, Setting, descend, learning_rates
from lit_adana.sweeps.runs import Resolver, Run
from lit_adana.sweeps.search import CrashedError, rounded
from lit_adana.sweeps.spec import Range, Sweep, is_number, listed

LR_ALONE_RUNS = 8  # at most, where the learning rate alone is searched beside the full search
LEAST_LR_ALONE_RUNS = 5

_RANGE_STEPS, _RANGE_STRIDE = 32, 8
_SAME_BUDGET = 0.05

Start = Callable[[Run], Future[float]]


def tuning_space(sweep: Sweep, resolver: Resolver, run: Run) -> dict[str, Coordinate]:
    """The settings of `tune` that this run's optimizer has. Every level is checked before anything is trained."""
    rates = learning_rates() if sweep.lr == "search" else Coordinate(tuple(sorted(map(float, listed(sweep.lr)))), True)
    space = {"lr": rates}
    for column, choice in sweep.tuned.items():
        if column not in run.tunable:
            continue
        space[column] = _coordinate(choice, run.tunable[column])
        for value in (choice.low, choice.high) if isinstance(choice, Range) else choice:
            other = resolver.varied(run, {column: value}).plan
            tokens = other.summary()["tokens"] / run.plan.summary()["tokens"]
            if other.shape != run.plan.shape or abs(tokens - 1) > _SAME_BUDGET:
                raise InputError(
                    f"tune: {column}={value} changes the model or the number of tokens, so its loss could not be "
                    "compared with the others. Make it an axis, or set the budget by tokens_per_param."
                )
    return space


def _coordinate(choice: Range | list[Any], own: Any) -> Coordinate:
    """The run's own value is a level too, since the search starts from it."""
    stride = 1
    if isinstance(choice, Range):
        spaced = (np.geomspace if choice.log else np.linspace)(choice.low, choice.high, _RANGE_STEPS + 1)
        levels = [round(value) if isinstance(own, int) else rounded(value) for value in spaced]
        choice, stride = levels, max(len(set(levels)) * _RANGE_STRIDE // _RANGE_STEPS, 1)
    distinct = [value for index, value in enumerate([own, *choice]) if value not in [own, *choice][:index]]
    ordered = all(map(is_number, distinct))
    return Coordinate(tuple(sorted(distinct) if ordered else distinct), ordered, stride if ordered else 1)


class _Winner(NamedTuple):
    run: Run
    setting: Setting
    loss: float


@dataclass
class TunedLadder:
    """One optimizer's sizes and budgets, in turn. Each search starts from the winner of the nearest one."""

    sweep: Sweep
    resolver: Resolver
    start: Start
    _winners: dict[str, list[_Winner]] = field(default_factory=lambda: {FINAL: [], FINAL_LR_ALONE: []})

    def climb(self, ladder: list[list[Run]]) -> list[str]:
        """Returns what could not be run."""
        pending, failures = [], []
        # Each takes seconds of a core, which would otherwise slow the timed runs of the size before.
        spaces = [self._space(seeds[0]) for seeds in ladder]
        for seeds, space in zip(ladder, spaces, strict=True):
            try:
                winners = self._winners_at(seeds[0], space)
            except CrashedError:
                break  # the larger sizes would start from something else than after a restart
            for stage, winner in winners.items():
                if winner:
                    pending += [self.start(self._run(run, winner, stage)) for run in seeds]
                else:
                    failures.append(
                        f"Not run: {seeds[0].label} has no tuned setting. Every run of its search diverged, or it "
                        "lies above search.max_heads without two searched sizes below."
                    )
        for future in pending:
            future.result()
        return failures

    def _space(self, run: Run) -> dict[str, Coordinate] | None:
        is_searched = self.sweep.is_searched(run.plan.recipe.heads)
        return tuning_space(self.sweep, self.resolver, run) if is_searched else None

    def _winners_at(self, run: Run, space: dict[str, Coordinate] | None) -> dict[str, Setting | None]:
        search, stages = self.sweep.search, [FINAL_LR_ALONE] * self.sweep.searches_lr_alone_too + [FINAL]
        if space is None:
            return {stage: self._by_law(run, stage) for stage in stages}
        own = {"lr": search.start} | run.tunable
        earlier_searches, winners = len(self._winners[FINAL]), {}
        for stage in stages:
            nearest = self._nearest(run, stage)
            start = nearest.setting if nearest else own
            if stage == FINAL:
                found = descend(
                    self._evaluator(run, SEARCH),
                    space,
                    start,
                    self.sweep.tuning_runs(earlier_searches),
                    lower_lr_first=earlier_searches > 0,  # the best one falls as models and budgets grow
                    fallback=nearest and _own_settings_as_fallback(run, nearest),
                )
            else:
                evaluate = self._evaluator(run, SEARCH_LR_ALONE)
                found = descend(evaluate, {"lr": space["lr"]}, start, LR_ALONE_RUNS, spend_all=False)
            winners[stage] = found.best
            if found.best:
                self._winners[stage].append(_Winner(run, found.best, found.loss))
        return winners

    def _evaluator(self, run: Run, stage: str) -> Callable[[list[Setting]], list[float]]:
        def evaluate(settings: list[Setting]) -> list[float]:
            runs = [self._run(run, setting | {"seed": self.sweep.search_seed}, stage) for setting in settings]
            losses = [future.result() for future in [self.start(run) for run in runs]]
            if any(map(math.isnan, losses)):
                raise CrashedError
            return losses

        return evaluate

    def _run(self, run: Run, setting: Setting, stage: str) -> Run:
        changes = {column: value for column, value in setting.items() if column != "lr"}
        return self.resolver.varied(run, changes).at(setting["lr"], stage)

    def _nearest(self, run: Run, stage: str) -> _Winner | None:
        return min(self._winners[stage], key=lambda winner: sum(map(abs, _growth(winner.run, run))), default=None)

    def _by_law(self, run: Run, stage: str) -> Setting | None:
        """The settings of the nearest searched size, with the learning rate that the searched sizes point to."""
        rates = {
            winner.run.plan.shape.non_embedding_params: pd.Series({winner.setting["lr"]: 0.0})
            for winner in self._winners[stage]
            if winner.run.point | {"heads": 0} == run.point | {"heads": 0}
        }
        law, nearest = fit_rate_law(rates), self._nearest(run, stage)
        return nearest.setting | {"lr": rounded(law(run.plan.shape.non_embedding_params))} if law and nearest else None


def _growth(earlier: Run, later: Run) -> list[float]:
    """The logarithms of the factors by which the parameters and the tokens grow."""
    before, after = earlier.plan.summary(), later.plan.summary()
    return [math.log(after[name] / before[name]) for name in ("total_params", "tokens")]


def _own_settings_as_fallback(run: Run, carried: _Winner) -> Fallback | None:
    """If a winner does worse with more compute, its settings have turned unstable, and a few steps will not mend it."""
    if min(_growth(carried.run, run)) < 0:
        return None
    return Fallback(run.tunable | {"lr": carried.setting["lr"]}, carried.loss)
