"""Carrying out a sweep. All state is in the run folders, so a restart replays the finished runs."""

import math
import threading
from collections import defaultdict
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from lit_adana.analysis.lr_law import fit_rate_law
from lit_adana.storage import locked, to_json, write_csv
from lit_adana.sweeps.display import Display
from lit_adana.sweeps.local import LocalWorkers
from lit_adana.sweeps.runs import Run, resolve
from lit_adana.sweeps.search import Found, rounded, search
from lit_adana.sweeps.slurm import SlurmJobs
from lit_adana.sweeps.spec import Sweep, listed

RESULTS = "results.csv"

Ladder = list[list[Run]]  # sizes from small to large, each with its seeds


class Backend(Protocol):
    capacity: int

    def execute(self, run: Run) -> Path: ...

    def close(self) -> None: ...


class _CrashedError(Exception):
    """A run left no result, so the search that asked for it cannot go on."""


def ladders(runs: list[Run]) -> list[Ladder]:
    """Runs that differ only in their size and seed belong together."""
    found: dict[str, dict[int, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for run in runs:
        rest = {column: value for column, value in run.point.items() if column not in ("heads", "seed")}
        found[to_json(rest)][run.plan.recipe.heads].append(run)
    return [[sizes[heads] for heads in sorted(sizes)] for sizes in found.values()]


def fixed_rates(sweep: Sweep, run: Run) -> list[Run]:
    return [run] if isinstance(sweep.lr, str) else [run.at(float(rate)) for rate in dict.fromkeys(listed(sweep.lr))]


def is_searched(sweep: Sweep, run: Run) -> bool:
    return sweep.lr == "search" and run.plan.recipe.heads <= (sweep.search.max_heads or math.inf)


def dry_run(sweep: Sweep) -> list[dict[str, Any]]:
    """For each point, the rates, and the fewest and the most runs and petaflop-hours. Needs no data."""
    lines = []
    for first, *others in (seeds for ladder in ladders(resolve(sweep, with_data=False)) for seeds in ladder):
        if is_searched(sweep, first):
            rates, counts = "search", [sweep.runs_at_least() + len(others), sweep.search.max_runs + len(others)]
        elif sweep.lr == "search":
            rates, counts = "law of the smaller sizes", [1 + len(others)] * 2
        else:
            runs = fixed_rates(sweep, first)
            rates, counts = ", ".join(f"{run.plan.lr:g}" for run in runs), [len(runs) * (1 + len(others))] * 2
        pfh = first.plan.summary()["pfh"]
        lines.append({"point": first.label, "lr": rates, "runs": counts, "pfh": [pfh * count for count in counts]})
    return lines


def describe_cost(lines: list[dict[str, Any]]) -> str:
    """The total of some lines of `dry_run`."""

    def span(key: str, spec: str) -> str:
        return " to ".join(dict.fromkeys(format(sum(line[key][end] for line in lines), spec) for end in (0, 1)))

    runs = span("runs", ",")
    return f"{runs} run{'s' * (runs != '1')}, {span('pfh', '.3g')} petaflop-hours"


def run_sweep(sweep: Sweep, backend: Backend | None = None) -> int:
    """Make every run that is not finished yet, and write results.csv. Returns the exit status."""
    runs = resolve(sweep)
    if backend is None:
        backend = LocalWorkers(sweep.workers, runs) if sweep.slurm is None else SlurmJobs(sweep.workers, sweep.slurm)
    with locked(Path(sweep.out)):
        return _Driver(sweep, backend).run(runs)


class _Driver:
    def __init__(self, sweep: Sweep, backend: Backend) -> None:
        self.sweep, self.backend, self.display = sweep, backend, Display()
        self.pool = ThreadPoolExecutor(backend.capacity)
        self.rows: dict[Path, dict[str, Any]] = {}
        self.failures: list[str] = []
        self.lock, self.stopping = threading.Lock(), False

    def run(self, runs: list[Run]) -> int:
        for doubt in dict.fromkeys(doubt for run in runs for doubt in run.plan.warnings):
            self.display.say(f"Warning: {doubt}")
        chains = ladders(runs)
        with self.display.shown(), ThreadPoolExecutor(min(len(chains), 256)) as climbers, self.pool:
            try:
                for climbing in [climbers.submit(self.climb, ladder) for ladder in chains]:
                    climbing.result()
            finally:
                self.stopping = True
                self.backend.close()
        for failure in self.failures:
            self.display.say(failure)
        print(f"{len(self.rows)} run{'s' * (len(self.rows) != 1)} in {Path(self.sweep.out) / RESULTS}")
        return 1 if self.failures else 0

    def climb(self, ladder: Ladder) -> None:
        """Search each size in turn, from the optimum of the one before."""
        start, searched, pending = self.sweep.search.start, {}, []
        for first, *others in ladder:
            if self.sweep.lr != "search":
                pending += [self.start(run) for seed in (first, *others) for run in fixed_rates(self.sweep, seed)]
            elif is_searched(self.sweep, first):
                if (found := self.search(first, start)) and found.best:
                    start, searched[first.plan.shape.non_embedding_params] = found.best, pd.Series(found.losses)
                    pending += [self.start(run.at(found.best)) for run in others]
            elif law := fit_rate_law(searched):
                rate = rounded(law(first.plan.shape.non_embedding_params))
                pending += [self.start(run.at(rate)) for run in (first, *others)]
            else:
                self.failures.append(f"Not run: {first.label} needs a law, and so two smaller searched sizes.")
        for future in pending:
            future.result()

    def search(self, run: Run, start: float) -> Found | None:
        def evaluate(rates: list[float]) -> list[float]:
            losses = [future.result() for future in [self.start(run.at(rate)) for rate in rates]]
            if any(map(math.isnan, losses)):
                raise _CrashedError
            return losses

        try:
            found = search(evaluate, start, self.sweep.search.max_runs)
        except _CrashedError:
            return None
        if not found.bracketed:
            self.display.say(f"Warning: {run.label} reached search.max_runs before its best rate was bracketed.")
        return found

    def start(self, run: Run) -> Future[float]:
        """The run's loss: infinite if it diverged, NaN if it crashed."""
        future: Future[float] = Future()
        if self.stopping:
            future.set_result(math.nan)
        elif outcome := run.outcome():
            future.set_result(self.record(run, outcome["status"], outcome["val_loss"], reused=True))
        else:
            future = self.pool.submit(self.execute, run)
        return future

    def execute(self, run: Run) -> float:
        if self.stopping:
            return math.nan
        self.display.update(run, "running")
        log = self.backend.execute(run)
        if outcome := run.outcome():
            return self.record(run, outcome["status"], outcome["val_loss"])
        if not self.stopping:
            self.failures.append(f"Crashed: {run.label} lr={run.plan.lr:g}. Its log is {log}")
            self.record(run, "crashed", None)
        return math.nan

    def record(self, run: Run, status: str, loss: float | None, reused: bool = False) -> float:
        self.display.update(run, "reused" if reused else status, loss)
        with self.lock:
            self.rows[run.folder] = run.row(status, loss)
            order = ("optimizer", "heads", "lr", "seed", "run")
            write_csv(Path(self.sweep.out) / RESULTS, sorted(self.rows.values(), key=lambda r: [r[k] for k in order]))
        return math.inf if loss is None else loss
