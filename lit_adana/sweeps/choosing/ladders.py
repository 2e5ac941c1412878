"""Which of a sweep's trials are searched one after another, and in what order."""

import warnings
from collections import defaultdict
from typing import Any

from lit_adana.errors import InputError
from lit_adana.grouping import grouped
from lit_adana.storage import to_json
from lit_adana.sweeps.trials.trial import Trial, Trials

Ladder = list[list[Trial]]  # points in the order of their turn, each with its seeds


def searched_and_borrowed(trials: Trials, points: list[Trial]) -> tuple[list[Ladder], dict[str, Ladder]]:
    """The ladders that are searched, and for each optimizer among them the points that take its winners."""
    search = trials.sweep.search
    for name in (*search.borrow, *search.known):
        if all(trial.optimizer != name for trial in points):
            warnings.warn(f"`search` names {name}, which is not among this sweep's optimizers.", stacklevel=1)
    places = {(trial.optimizer, place_of(trial)) for trial in points}
    searched, borrowed = [], defaultdict[str, Ladder](list)
    for ladder in _ladders(trials, points):
        if (lender := search.borrow.get(ladder[0][0].optimizer)) is None:
            searched.append(ladder)
            continue
        for trial, *_ in ladder:
            if (lender, place_of(trial)) not in places:
                raise InputError(f"search.borrow: {trial.label} has no such point of {lender}. Add it to the axes.")
        borrowed[lender] += ladder
    return _shared_first(trials, searched) if trials.sweep.tune else searched, borrowed


def _ladders(trials: Trials, points: list[Trial]) -> list[Ladder]:
    """Trials that differ only in their size and seed belong together, and with `tune` those of all budgets."""
    steps = (*trials.size_axes(points), "seed", *(trials.budget_axes if trials.sweep.tune else ()))
    ladders = []
    for own in grouped(points, lambda trial: place_of(trial, steps)).values():
        by_cost = grouped(own, lambda trial: (trial.size.pfh or trial.size.cost, trial.size.total_params))
        ladders.append([by_cost[cost] for cost in sorted(by_cost)])
    return ladders


def _shared_first(trials: Trials, by_cost: list[Ladder]) -> list[Ladder]:
    """What only some ladders have is tuned last, so that it cannot change a search that all of them make alike."""

    def place(seeds: list[Trial]) -> tuple[Any, ...]:
        return seeds[0].heads or seeds[0].size.total_params, *map(seeds[0].point.get, trials.budget_axes)

    def turn(seeds: list[Trial]) -> tuple[bool, bool]:
        return not trials.sweep.is_searched(seeds[0].heads), place(seeds) not in shared

    shared = set.intersection(*(set(map(place, ladder)) for ladder in by_cost))
    return [sorted(ladder, key=turn) for ladder in by_cost]


def place_of(trial: Trial, ignored: tuple[str, ...] = ("optimizer", "seed")) -> str:
    """Its values on all other axes."""
    return to_json({column: value for column, value in trial.point.items() if column not in ignored})
