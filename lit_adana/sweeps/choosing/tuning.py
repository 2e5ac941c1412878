"""A sweep's `tune`: the same number of runs for each optimizer, and then its winner again on fresh seeds."""

import math
import warnings
from collections.abc import Iterable
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

import pandas as pd

from lit_adana.analysis.lr_law import fit_rate_law
from lit_adana.analysis.selection import FINAL, FINAL_LR_ALONE, SEARCH, SEARCH_LR_ALONE
from lit_adana.sweeps.choosing.ladders import Ladder, place_of
from lit_adana.sweeps.choosing.space import tuning_space
from lit_adana.sweeps.names import Settings
from lit_adana.sweeps.running.runner import CrashedError, Runner
from lit_adana.sweeps.search.bracketing import rounded
from lit_adana.sweeps.search.descent import Coordinate, Fallback, descend
from lit_adana.sweeps.trials.trial import Trial, Trials

LR_ALONE_RUNS = 8  # at most, where the learning rate alone is searched beside the full search
LEAST_LR_ALONE_RUNS = 5


class _Winner(NamedTuple):
    trial: Trial
    setting: Settings
    loss: float


class TunedLadder:
    """One optimizer's sizes and budgets, in turn. Each search starts from the winner of the nearest one.

    `borrowed` are the points of other optimizers, which run with this one's winners.
    """

    def __init__(self, trials: Trials, ladder: Ladder, borrowed: Ladder) -> None:
        self.trials, self.sweep, self.ladder, self._borrowed = trials, trials.sweep, ladder, borrowed
        self._spaces = [tuning_space(trials, t) if self.sweep.is_searched(t.heads) else None for t, *_ in ladder]
        self._winners: dict[str, list[_Winner]] = {FINAL: [], FINAL_LR_ALONE: []}
        self._varied: set[str] = set()  # the settings of which some search has tried two values

    def climb(self, runner: Runner) -> None:
        self._tune(runner, zip(self.ladder, self._spaces, strict=True))
        choices = []
        for space in filter(None, self._spaces):
            choices += [name for name, axis in space.items() if len(axis.levels) > 1]
        unreached = [name for name in dict.fromkeys(choices) if name not in self._varied]
        if unreached and self._winners[FINAL]:
            warnings.warn(
                f"the search of {self.ladder[0][0].optimizer} ran out of runs before it varied {', '.join(unreached)}, "
                "which is therefore not tuned. Raise search.max_runs, or put what matters first under `tune`.",
                stacklevel=1,
            )

    def __contains__(self, trial: Trial) -> bool:
        return any(seeds[0].label == trial.label for seeds in self.ladder)

    def add(self, runner: Runner, seeds: list[Trial]) -> None:
        """Tune and run one further point."""
        self.ladder.append(seeds)
        self._tune(runner, [(seeds, tuning_space(self.trials, seeds[0]))])

    def _tune(self, runner: Runner, points: Iterable[tuple[list[Trial], dict[str, Coordinate] | None]]) -> None:
        pending: list[Future[float]] = []
        for seeds, space in points:
            try:
                winners = self._winners_at(runner, seeds[0], space)
            except CrashedError:
                break  # the larger sizes would start from something else than after a restart
            for stage, winner in winners.items():
                if winner:
                    pending += map(runner.start, self._finals(seeds, stage, winner))
                else:
                    runner.failures.append(
                        f"Not run: {seeds[0].label} has no tuned setting. Every run of its search diverged, or it "
                        "lies above search.max_heads without two searched sizes below."
                    )
        for future in pending:
            future.result()

    def _finals(self, seeds: list[Trial], stage: str, winner: Settings) -> list[Trial]:
        """Seed by seed, so that a table which is cut short has whole pairs."""
        own = [self._trial(seed, stage, winner) for seed in seeds]
        turns = list(enumerate(own))
        for others in self._borrowed:
            if stage == FINAL and place_of(others[0]) == place_of(seeds[0]):
                taken = {name: winner[name] for name in winner if name in ("lr", *others[0].tunable)}
                taken = self.trials.lent(own[0], others[0]) | taken
                turns += enumerate(self._trial(seed, stage, taken) for seed in others)
        return [trial for _, trial in sorted(turns, key=lambda turn: turn[0])]

    def _winners_at(
        self, runner: Runner, trial: Trial, space: dict[str, Coordinate] | None
    ) -> dict[str, Settings | None]:
        stages = [FINAL_LR_ALONE, FINAL] if self.sweep.searches_lr_alone_too else [FINAL]
        if space is None:
            return {stage: self._by_law(trial, stage) for stage in stages}
        earlier_searches, winners = len(self._winners[FINAL]), {}
        for stage in stages:
            nearest = self._nearest(trial, stage)
            start = nearest.setting if nearest else trial.tunable | self.sweep.first_guess(trial.optimizer)
            search_stage = SEARCH if stage == FINAL else SEARCH_LR_ALONE
            losses = partial(runner.losses, partial(self._trial, trial, search_stage))
            if stage == FINAL:
                budget = self.sweep.tuning_runs(earlier_searches)
                fallback = nearest and _own_settings_as_fallback(trial, nearest)
                # The best learning rate falls as models and budgets grow.
                found = descend(losses, space, start, budget, lower_lr_first=earlier_searches > 0, fallback=fallback)
            else:
                found = descend(losses, {"lr": space["lr"]}, start, LR_ALONE_RUNS, spend_all=False)
            winners[stage] = found.best
            self._varied |= found.varied
            if found.best:
                self._winners[stage].append(_Winner(trial, found.best, found.loss))
        return winners

    def _trial(self, trial: Trial, stage: str, setting: Settings) -> Trial:
        changes = {column: value for column, value in setting.items() if column != "lr"}
        changes |= {"seed": self.sweep.search_seed} if stage in (SEARCH, SEARCH_LR_ALONE) else {}
        return self.trials.varied(trial, changes).at(setting["lr"], stage)

    def _nearest(self, trial: Trial, stage: str) -> _Winner | None:
        return min(self._winners[stage], key=lambda winner: sum(map(abs, _growth(winner.trial, trial))), default=None)

    def _by_law(self, trial: Trial, stage: str) -> Settings | None:
        """The settings of the nearest searched size, with the learning rate that the searched sizes point to."""
        rates = {
            int(winner.trial.size.non_embedding_params): pd.Series({winner.setting["lr"]: 0.0})
            for winner in self._winners[stage]
            if winner.trial.point | {"heads": 0} == trial.point | {"heads": 0}
        }
        law, nearest = fit_rate_law(rates), self._nearest(trial, stage)
        return nearest.setting | {"lr": rounded(law(trial.size.non_embedding_params))} if law and nearest else None


def _growth(earlier: Trial, later: Trial) -> list[float]:
    """The logarithms of the factors by which the parameters and the tokens grow."""
    before, after = earlier.size, later.size
    return [math.log(after.total_params / before.total_params), math.log(after.tokens / before.tokens)]


def _own_settings_as_fallback(trial: Trial, carried: _Winner) -> Fallback | None:
    """If a winner does worse with more compute, its settings have turned unstable, and a few steps will not mend it."""
    if min(_growth(carried.trial, trial)) < 0:
        return None
    return Fallback(trial.tunable | {"lr": carried.setting["lr"]}, carried.loss)
