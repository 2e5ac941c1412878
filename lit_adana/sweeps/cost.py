"""What a sweep will cost, before anything is trained."""

import sys
from typing import Any

from lit_adana.sweeps.ladders import ladders
from lit_adana.sweeps.rates import fixed_rates
from lit_adana.sweeps.space import tuning_space
from lit_adana.sweeps.spec import Sweep
from lit_adana.sweeps.trials import trials_of
from lit_adana.sweeps.trials.trial import Trial, Trials
from lit_adana.sweeps.tuning import LEAST_LR_ALONE_RUNS, LR_ALONE_RUNS


def dry_run(sweep: Sweep) -> list[dict[str, Any]]:
    """For each point, how its lr is chosen, and the fewest and the most runs and petaflop-hours. Needs no data."""
    trials, lines = trials_of(sweep, with_data=False), []
    for ladder in ladders(trials, trials.all()):
        searches = 0
        for seeds in ladder:
            rates, counts = _tuned(sweep, trials, seeds, searches) if sweep.tune else _untuned(sweep, seeds)
            searches += sweep.is_searched(seeds[0].heads)
            pfh = seeds[0].size.pfh or 0.0
            lines.append({"point": seeds[0].label, "lr": rates, "runs": counts, "pfh": [pfh * n for n in counts]})
    for warning in trials.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    return lines


def _untuned(sweep: Sweep, seeds: list[Trial]) -> tuple[str, list[int]]:
    if sweep.lr != "search":
        runs = fixed_rates(sweep, seeds[0])
        return ", ".join(f"{run.lr:g}" for run in runs), [len(runs) * len(seeds)] * 2
    if sweep.is_searched(seeds[0].heads):
        return "search", [count + len(seeds) - 1 for count in (sweep.runs_at_least(), sweep.lr_search_runs)]
    return "law of the smaller sizes", [len(seeds)] * 2


def _tuned(sweep: Sweep, trials: Trials, seeds: list[Trial], earlier_searches: int) -> tuple[str, list[int]]:
    """The runs of lr alone are often those of the full search too, which the fewest allows for."""
    lr_alone = sweep.searches_lr_alone_too
    if not sweep.is_searched(seeds[0].heads):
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
