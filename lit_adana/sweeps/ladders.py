"""Which of a sweep's trials are searched one after another, and in what order."""

from collections import defaultdict
from typing import Any

from lit_adana.errors import InputError
from lit_adana.storage import to_json
from lit_adana.sweeps.trials.trial import Trial, Trials

Ladder = list[list[Trial]]  # points in the order of their turn, each with its seeds


def ladders(trials: Trials, points: list[Trial]) -> list[Ladder]:
    """Trials that differ only in their size and seed belong together, and with `tune` those of all budgets."""
    steps = (*trials.size_axes(points), "seed", *trials.budget_axes * bool(trials.sweep.tune))
    found: dict[str, dict[tuple[float, ...], list[Trial]]] = defaultdict(lambda: defaultdict(list))
    for trial in points:
        rest, size = {column: value for column, value in trial.point.items() if column not in steps}, trial.size
        found[to_json(rest)][size.pfh or size.total_params * size.tokens, size.total_params].append(trial)
    by_cost = [[rungs[key] for key in sorted(rungs)] for rungs in found.values()]
    return _shared_first(trials, by_cost) if trials.sweep.tune else by_cost


def _shared_first(trials: Trials, by_cost: list[Ladder]) -> list[Ladder]:
    """What only some ladders have is tuned last, so that it cannot change a search that all of them make alike."""

    def place(seeds: list[Trial]) -> tuple[Any, ...]:
        return seeds[0].heads or seeds[0].size.total_params, *map(seeds[0].point.get, trials.budget_axes)

    def turn(seeds: list[Trial]) -> tuple[bool, bool]:
        return not trials.sweep.is_searched(seeds[0].heads), place(seeds) not in shared

    searched = [ladder for ladder in by_cost if ladder[0][0].optimizer not in trials.sweep.search.borrow] or by_cost
    shared = set.intersection(*(set(map(place, ladder)) for ladder in searched))
    return [sorted(ladder, key=turn) for ladder in by_cost]


def place_of(trial: Trial) -> str:
    """All that a point is, but for its optimizer and its seed."""
    return to_json({column: value for column, value in trial.point.items() if column not in ("optimizer", "seed")})


def searched_and_borrowed(trials: Trials, chains: list[Ladder]) -> tuple[list[Ladder], dict[str, Ladder]]:
    """The ladders that are searched, and for each optimizer among them the points that take its winners."""
    search, present = trials.sweep.search, {ladder[0][0].optimizer for ladder in chains}
    places = {(seeds[0].optimizer, place_of(seeds[0])) for ladder in chains for seeds in ladder}
    for name in (*search.borrow, *search.known):
        if name not in present:
            trials.warnings[f"`search` names {name}, which is not among this sweep's optimizers."] = None
    borrowed: dict[str, Ladder] = defaultdict(list)
    for seeds in (seeds for ladder in chains for seeds in ladder if seeds[0].optimizer in search.borrow):
        lender = search.borrow[seeds[0].optimizer]
        if (lender, place_of(seeds[0])) not in places:
            raise InputError(f"search.borrow: {seeds[0].label} has no such point of {lender}. Add it to the axes.")
        borrowed[lender].append(seeds)
    return [ladder for ladder in chains if ladder[0][0].optimizer not in search.borrow], borrowed
