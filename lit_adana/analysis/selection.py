"""Choosing the best of the runs that one optimizer made at one size and budget, and judging that choice."""

import math
import re
from collections.abc import Sequence
from statistics import fmean
from typing import Any

import numpy as np

from lit_adana.analysis.timing import mean_time
from lit_adana.grouping import grouped

Record = dict[str, Any]  # a row of a results table, by our names for its columns
_Trials = dict[tuple[Any, ...], list[Record]]  # by the learning rate and the other tuned settings

# The `stage` of a run in a sweep with `tune`: part of a search, or its winner on a fresh seed.
SEARCH, FINAL, SEARCH_LR_ALONE, FINAL_LR_ALONE = "search", "final", "search-lr-alone", "final-lr-alone"
# Settings that leave the cost of a step as it is.
_FREE = re.compile(
    r"(^|[._])(lr|kappa|omega|decay|wd|horizon_ratio|clipsnr|alpha_scale|delta|eps|convention|beta[12s]|momentum|warmup"
    r"|schedule|cooldown|lr_scales)([._]|$)"
)


def best_of(runs: list[Record], tuned: Sequence[str] = ()) -> Record:
    """The winner's settings, with these added.

    - `losses`, `seed_labels` (None without them), their mean `val_loss`, and the counts `seeds` and `failed`.
    - `hours`, their mean, and `hours_margin`, the half-width of its 95% interval in ln(hours), or 0 without repeats.
      `timed_on` has the runs' hours by their `hardware`, in lower case.
    - `paces`, the hardware and the hours a token of each run that shares the winner's `costly_settings`.
    - `tuning_runs`, `profiles` with the best loss at each value of each searched setting, and `token_spread`.
    - `sections`, as `profiles`, but only of runs that are alike in their other settings.
    - `trials`, the settings that gave a loss, and `searched`, the names of those that varied.
    - `by_rate`, the loss at each learning rate with the winner's other settings, and its length `rates`.
    - `edges`, the settings whose best value is the lowest or the highest tried, and `at_edge` for the lr.
    - `hole`, a learning rate beside the best that has no loss, and `hole_is_best` if it may well be better.
    """
    names = ("lr", *tuned)
    runs = [run for run in runs if _value(run, "lr") is not None] or runs
    final = [run for run in runs if run.get("stage") in (FINAL, FINAL_LR_ALONE)]
    trials = _by_setting([run for run in runs if run.get("stage") not in (FINAL, FINAL_LR_ALONE)] or final, names)
    scores, choosing_seeds = _scores(trials)
    if final:
        winners = _by_setting(final, names)
        best = min(winners, key=_scores(winners)[0].__getitem__)
        measured = winners[best]
    else:
        best = min(scores, key=lambda key: (scores[key], -len(_finished(trials[key])), key[0] or 0))
        measured = _without_choosing_seeds(trials[best], choosing_seeds, len({key[1:] for key in trials}) > 1)

    point = {name: value for name, value in min(measured, key=_seed_order).items() if name != "seed"}
    point |= _losses(measured) | {"unconfirmed": not final and point.get("stage") in (SEARCH, SEARCH_LR_ALONE)}
    if "given_pfh" in point:
        values = [run["given_pfh"] for run in _finished(measured) if _value(run, "given_pfh") is not None]
        point["given_pfh"] = fmean(values) if values else math.nan
    if "hours" in point:
        timed = [run for run in _finished(measured) if _value(run, "hours") is not None]
        point |= mean_time([(_value(run, "hardware"), run["hours"]) for run in timed])
        costly = [name for name in tuned if not _FREE.search(name)]
        point["costly_settings"] = own = tuple(_value(point, name) for name in costly)
        alike = [run for run in _finished(runs) if tuple(_value(run, name) for name in costly) == own]
        point["paces"] = [
            ((_value(run, "hardware") or "").casefold() or None, run["hours"] / run["tokens"])
            for run in alike
            if _value(run, "hours") is not None
        ]
    if len(budgets := {run["tokens"] for run in _finished(measured)}) > 1:  # so that the cost fits the mean loss
        point["tokens"] = fmean(run["tokens"] for run in _finished(measured))
    budgets |= {run["tokens"] for run in runs}
    tried = {name: {key[axis] for key in [*trials, best]} for axis, name in enumerate(names)}
    by_rate = dict(sorted((key[0], loss) for key, loss in scores.items() if key[1:] == best[1:] and key[0]))
    edges = [name for name, value in zip(names, best, strict=True) if _is_at_edge(value, tried[name])]
    hole, hole_is_best = _hole(by_rate, best[0])
    return point | {
        "trials": sum(bool(_finished(runs)) for runs in trials.values()),
        "searched": tuple(name for name in names if len(tried[name]) > 1),
        "tuning_runs": sum(map(len, trials.values())) - (0 if final else len(measured) - 1) if len(trials) > 1 else 0,
        "profiles": {name: _profile(scores, axis) for axis, name in enumerate(names) if len(tried[name]) > 1},
        "sections": {name: _section(scores, axis) for axis, name in enumerate(names) if len(tried[name]) > 1},
        "token_spread": max(budgets) / min(budgets) - 1,
        "by_rate": by_rate,
        "rates": len(by_rate),
        "edges": tuple(edges),
        "at_edge": "lr" in edges,
        "hole": hole,
        "hole_is_best": hole_is_best,
    }


def _profile(scores: dict[tuple[Any, ...], float], axis: int) -> dict[Any, float]:
    best: dict[Any, float] = {}
    for key, loss in scores.items():
        if key[axis] is not None:
            best[key[axis]] = min(loss, best.get(key[axis], math.inf))
    return best


def _section(scores: dict[tuple[Any, ...], float], axis: int) -> dict[Any, float]:
    """A search tries each value beside other settings, so its profile would show their effects as this one's."""
    lines = grouped(scores, lambda key: key[:axis] + key[axis + 1 :]).values()
    values = {key[axis] for key in scores}
    if whole := [line for line in lines if len(line) == len(values)]:
        return _profile({key: scores[key] for line in whole for key in line}, axis)
    longest = max(lines, key=lambda line: (len(line), -min(scores[key] for key in line)))
    return _profile({key: scores[key] for key in longest}, axis)


def _value(run: Record, name: str) -> Any:
    value = run.get(name)
    return value if value == value else None


def _seed_order(run: Record) -> tuple[int, str]:
    return len(str(run.get("seed"))), str(run.get("seed"))


def _finished(runs: list[Record]) -> list[Record]:
    return [run for run in runs if math.isfinite(run["val_loss"])]


def _by_setting(runs: list[Record], names: Sequence[str]) -> _Trials:
    return grouped(runs, lambda run: tuple(_value(run, name) for name in names))


def _scores(trials: _Trials) -> tuple[dict[tuple[Any, ...], float], set[Any]]:
    """Each setting's mean loss, infinite if a run failed, and the seeds that decided.

    Only seeds that every setting was run with count, so that repeats of one setting do not move the choice.
    """
    shared = set.intersection(*({_value(run, "seed") for run in runs} for runs in trials.values()))
    scores = {}
    for key, runs in trials.items():
        counted = [run["val_loss"] for run in runs if not shared or _value(run, "seed") in shared]
        scores[key] = fmean(counted) if all(map(math.isfinite, counted)) else math.inf
    return scores, shared if len(trials) > 1 else set()


def _without_choosing_seeds(runs: list[Record], choosing: set[Any], beyond_lr: bool) -> list[Record]:
    """The seeds that chose a winner flatter it. After a search of the lr alone, a third seed is worth more."""
    fresh = [run for run in runs if _value(run, "seed") not in choosing]
    return fresh if len(_finished(fresh)) >= (2 if beyond_lr else 3) else runs


def _losses(runs: list[Record]) -> Record:
    finished = sorted(_finished(runs), key=_seed_order)
    labelled = bool(finished) and all(_value(run, "seed") is not None for run in finished)
    by_seed = grouped(finished, lambda run: run["seed"] if labelled else id(run))
    losses = np.array([fmean(run["val_loss"] for run in repeats) for repeats in by_seed.values()])
    return {
        "losses": losses,
        "seed_labels": tuple(by_seed) if labelled else None,
        "val_loss": losses.mean() if finished else math.nan,
        "seeds": len(losses),
        "failed": len(runs) - len(finished),
        "repeated": len(runs) > len({_value(run, "seed") for run in runs}),
    }


def _is_at_edge(value: Any, tried: set[Any]) -> bool:
    """Words have no edge, and nothing lies beyond 0 or infinity."""
    if len(tried) < 2 or not all(isinstance(each, int | float) for each in tried):
        return False
    return value in (min(tried), max(tried)) and 0 < value < math.inf


def _hole(by_rate: dict[float, float], best: float | None) -> tuple[float, bool]:
    """A run that failed below a higher one that finished did not diverge for its learning rate: its loss is missing."""
    rates = list(by_rate)
    finished = [rate for rate in rates if math.isfinite(by_rate[rate])]
    if best not in finished:
        return math.nan, False
    at = rates.index(best)
    holes = [rate for rate in rates[max(at - 1, 0) : at + 2] if rate not in finished and rate < finished[-1]]
    if not holes:
        return math.nan, False
    near = sorted(finished, key=lambda rate: abs(math.log(rate / best)))[:4]
    if len(near) > 2:
        curve = np.polyfit(np.log(near), [by_rate[rate] for rate in near], 2)
        hole = min(holes, key=lambda rate: np.polyval(curve, math.log(rate)))
        return hole, bool(np.polyval(curve, math.log(hole)) < by_rate[best])
    return holes[0], True
