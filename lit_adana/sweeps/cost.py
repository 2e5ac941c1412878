"""What a sweep will cost, before anything is trained."""

import sys
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from lit_adana.storage import to_json
from lit_adana.sweeps.ladders import searched_and_borrowed
from lit_adana.sweeps.precision import further_budgets
from lit_adana.sweeps.rates import fixed_rates
from lit_adana.sweeps.space import tuning_space
from lit_adana.sweeps.spec import Sweep
from lit_adana.sweeps.trials import trials_of
from lit_adana.sweeps.trials.trial import Trial, Trials
from lit_adana.sweeps.tuning import LEAST_LR_ALONE_RUNS, LR_ALONE_RUNS


def dry_run(sweep: Sweep) -> list[dict[str, Any]]:
    """For each point, how its lr is chosen, and the fewest and the most runs and petaflop-hours. Needs no data."""
    trials, lines = trials_of(sweep, with_data=False), []
    trials.check_precision(points := trials.all())
    chains, borrowed = searched_and_borrowed(trials, points)
    for ladder in chains:
        searches = 0
        for seeds in ladder:
            lines.append(_line(sweep, seeds, *_cost(trials, seeds, searches, sweep.is_searched(seeds[0].heads))))
            searches += sweep.is_searched(seeds[0].heads)
    for lender, ladder in borrowed.items():
        lines += [_line(sweep, seeds, f"that of {lender}, with its settings", [len(seeds)] * 2) for seeds in ladder]
    for seeds in _further_points(trials, points) if sweep.precision else []:
        costliest_turn = max(range(1, len(points) + 9), key=sweep.tuning_runs)
        line = _line(sweep, seeds, *_cost(trials, seeds, costliest_turn, is_searched=True))
        lines.append(
            line | {"point": f"{line['point']}, if needed"} | {key: [0, line[key][1]] for key in ("runs", "pfh")}
        )
    for warning in trials.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    return lines


def _cost(trials: Trials, seeds: list[Trial], earlier_searches: int, is_searched: bool) -> tuple[str, list[int]]:
    """How a point's lr is chosen, and its fewest and most runs."""
    if trials.sweep.tune:
        return _tuned(trials, seeds, earlier_searches, is_searched)
    return _untuned(trials.sweep, seeds, is_searched)


def _line(sweep: Sweep, seeds: list[Trial], rates: str, counts: list[int]) -> dict[str, Any]:
    pfh = seeds[0].size.pfh or 0.0
    counts[1] += max(sweep.precision.max_seeds - len(seeds), 0) if sweep.precision else 0
    return {"point": seeds[0].label, "lr": rates, "runs": counts, "pfh": [pfh * count for count in counts]}


def _further_points(trials: Trials, points: list[Trial]) -> Iterator[list[Trial]]:
    """The budgets that `precision` may add to the baseline's, at each size."""
    precision: Any = trials.sweep.precision
    curves: dict[str, list[Trial]] = defaultdict(list)
    for trial in (trial for trial in points if trial.optimizer == precision.baseline):
        curves[to_json({k: v for k, v in trial.point.items() if k not in ("seed", *trials.budget_axes)})].append(trial)
    for curve in curves.values():
        for end, factor in ((max, 2.0), (min, 0.5)):
            for further in further_budgets(trials, end(curve, key=lambda trial: trial.size.tokens), factor):
                yield [further] * len({trial.seed for trial in points})


def _untuned(sweep: Sweep, seeds: list[Trial], is_searched: bool) -> tuple[str, list[int]]:
    if sweep.lr != "search":
        runs = fixed_rates(sweep, seeds[0])
        return ", ".join(f"{run.lr:g}" for run in runs), [len(runs) * len(seeds)] * 2
    if is_searched:
        return "search", [count + len(seeds) - 1 for count in (sweep.runs_at_least(), sweep.lr_search_runs)]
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
    fewest = max(runs, lr_alone * LEAST_LR_ALONE_RUNS)
    return f"search, with {', '.join(seeds[0].tunable) or 'nothing else'}", [
        fewest,
        runs + lr_alone * (LR_ALONE_RUNS + len(seeds)),
    ]


def describe_cost(lines: list[dict[str, Any]]) -> str:
    """The total of some lines of `dry_run`."""

    def span(key: str, spec: str) -> str:
        return " to ".join(dict.fromkeys(format(sum(line[key][end] for line in lines), spec) for end in (0, 1)))

    runs = span("runs", ",")
    compute = f", {span('pfh', '.3g')} petaflop-hours" * all(line["pfh"][1] for line in lines)  # a command may not say
    return f"{runs} run{'s' * (runs != '1')}{compute}"
