"""What a sweep will cost, before anything is trained."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from lit_adana.grouping import grouped
from lit_adana.sweeps.choosing.ladders import Ladder, place_of, searched_and_borrowed
from lit_adana.sweeps.choosing.precision import further_budgets
from lit_adana.sweeps.choosing.rates import fixed_rates
from lit_adana.sweeps.choosing.space import tuning_space
from lit_adana.sweeps.choosing.tuning import LEAST_LR_ALONE_RUNS, LR_ALONE_RUNS
from lit_adana.sweeps.running.display import Planned
from lit_adana.sweeps.running.table import RESULTS, read_rows
from lit_adana.sweeps.running.timings import Timings, as_duration
from lit_adana.sweeps.search.bracketing import LEAST_RUNS
from lit_adana.sweeps.spec import Sweep
from lit_adana.sweeps.trials import trials_of
from lit_adana.sweeps.trials.trial import Trial, Trials


def dry_run(sweep: Sweep, reuse: Path | None = None) -> list[dict[str, Any]]:
    """For each point, how its lr is chosen, and the fewest and the most runs, petaflop-hours and seconds.

    It needs no data. The seconds are 0 until a run in the sweep's table, in `reuse` or in the store has been timed.
    """
    trials = trials_of(sweep, with_data=False)
    trials.check_precision(points := trials.all())
    timings = _earlier_timings(trials, reuse)
    lines = [_line(each, timings) for each in planned_points(trials, *searched_and_borrowed(trials, points))]
    for seeds in _further_points(trials, points) if sweep.precision else []:
        costliest_turn = max(range(1, len(points) + 9), key=sweep.tuning_runs)
        further = _planned(sweep, seeds, *_cost(trials, seeds, costliest_turn, is_searched=True))
        line = _line(further._replace(runs=[0, further.runs[1]]), timings)
        lines.append(line | {"point": f"{line['point']}, if needed"})
    return lines


def planned_points(trials: Trials, chains: list[Ladder], borrowed: dict[str, Ladder]) -> list[Planned]:
    sweep, plan = trials.sweep, []
    for ladder in chains:
        searches = 0
        for seeds in ladder:
            plan.append(_planned(sweep, seeds, *_cost(trials, seeds, searches, sweep.is_searched(seeds[0].heads))))
            searches += sweep.is_searched(seeds[0].heads)
    for lender, ladder in borrowed.items():
        plan += [_planned(sweep, seeds, f"that of {lender}, with its settings", [len(seeds)] * 2) for seeds in ladder]
    return plan


def _earlier_timings(trials: Trials, reuse: Path | None) -> Timings:
    timings = Timings()
    timings.note_rows(read_rows(reuse) if reuse else [], trials)
    with suppress(ValueError):  # there is no table yet, or it is one that the sweep would not read either
        timings.note_rows(read_rows(Path(trials.sweep.out, RESULTS)), trials)
    if not timings:
        timings.note_rows(trials.stored_rows(), trials)
    return timings


def _planned(sweep: Sweep, seeds: list[Trial], rates: str, counts: list[int]) -> Planned:
    further_seeds = max(sweep.precision.max_seeds - len(seeds), 0) if sweep.precision else 0
    return Planned(seeds[0], rates, [counts[0], counts[1] + further_seeds])


def _line(planned: Planned, timings: Timings) -> dict[str, Any]:
    each = {"runs": 1, "pfh": planned.trial.size.pfh or 0.0, "seconds": timings.expected_seconds(planned.trial)}
    totals = {name: [amount * count for count in planned.runs] for name, amount in each.items()}
    return {"point": planned.trial.label, "lr": planned.rates} | totals


def _further_points(trials: Trials, points: list[Trial]) -> Iterator[list[Trial]]:
    """The budgets that `precision` may add to the baseline's, at each size."""
    precision: Any = trials.sweep.precision
    baseline = [trial for trial in points if trial.optimizer == precision.baseline]
    for curve in grouped(baseline, lambda trial: place_of(trial, ("seed", *trials.budget_axes))).values():
        for end, factor in ((max, 2.0), (min, 0.5)):
            for further in further_budgets(trials, end(curve, key=lambda trial: trial.size.tokens), factor):
                yield [further] * len({trial.seed for trial in points})


def _cost(trials: Trials, seeds: list[Trial], earlier_searches: int, is_searched: bool) -> tuple[str, list[int]]:
    """How a point's lr is chosen, and its fewest and most runs."""
    sweep = trials.sweep
    if sweep.tune:
        return _tuned(trials, seeds, earlier_searches, is_searched)
    if sweep.lr != "search":
        runs = fixed_rates(sweep, seeds[0])
        return ", ".join(f"{run.lr:g}" for run in runs), [len(runs) * len(seeds)] * 2
    if is_searched:
        most = sweep.lr_search_runs
        return "search", [count + len(seeds) - 1 for count in (min(LEAST_RUNS, most), most)]
    return "law of the smaller sizes", [len(seeds)] * 2


def _tuned(trials: Trials, seeds: list[Trial], earlier_searches: int, is_searched: bool) -> tuple[str, list[int]]:
    """The runs of lr alone are often those of the full search too, which the fewest allows for."""
    sweep = trials.sweep
    lr_alone = sweep.searches_lr_alone_too
    if not is_searched:
        return "law of the smaller sizes, with their settings", [len(seeds), len(seeds) * (1 + lr_alone)]
    if not earlier_searches:
        tuning_space(trials, seeds[0])  # which checks the candidates
    runs = sweep.tuning_runs(earlier_searches) + len(seeds)
    fewest = max(runs, LEAST_LR_ALONE_RUNS) if lr_alone else runs
    most = runs + LR_ALONE_RUNS + len(seeds) if lr_alone else runs
    return f"search, with {', '.join(seeds[0].tunable) or 'nothing else'}", [fewest, most]


def describe_cost(lines: list[dict[str, Any]]) -> str:
    """The total of some lines of `dry_run`."""

    def total(key: str) -> list[float]:
        return [sum(line[key][end] for line in lines) for end in (0, 1)]

    def span(key: str, spec: str) -> str:
        return " to ".join(dict.fromkeys(format(each, spec) for each in total(key)))

    parts = ["1 run" if total("runs") == [1, 1] else f"{span('runs', ',')} runs"]
    if all(line["pfh"][1] for line in lines):  # a command may not say
        parts.append(f"{span('pfh', '.3g')} petaflop-hours")
    if total("seconds")[1]:
        parts.append(f"about {as_duration(*total('seconds'))} of training on one worker")
    return ", ".join(parts)
