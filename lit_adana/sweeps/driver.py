"""Carrying out a sweep. All state is in the run folders, so a restart replays the finished runs."""

import csv
import io
import math
import threading
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, Protocol

import pandas as pd

from lit_adana.analysis.lr_law import fit_rate_law
from lit_adana.errors import InputError
from lit_adana.storage import locked, write_csv
from lit_adana.sweeps.display import Display
from lit_adana.sweeps.local import LocalWorkers
from lit_adana.sweeps.runs import Ladder, Resolver, Run, fixed_rates, ladders
from lit_adana.sweeps.search import CrashedError, Found, rounded, search
from lit_adana.sweeps.slurm import SlurmJobs
from lit_adana.sweeps.spec import Sweep
from lit_adana.sweeps.tuning import TunedLadder, tuning_space
from lit_adana.text import TABLE_LIMIT, read_text

RESULTS = "results.csv"

Outcome = dict[str, Any]  # status, val_loss, hours and hardware


class Backend(Protocol):
    capacity: int

    def execute(self, run: Run) -> Path: ...

    def close(self) -> None: ...


def run_sweep(sweep: Sweep, backend: Backend | None = None, reuse: Path | None = None) -> int:
    """Make each run that is neither finished nor in the table `reuse`. Writes results.csv and returns the status."""
    resolver = Resolver(sweep)
    runs, known = resolver.runs(), _outcomes_in(reuse) if reuse else {}
    for ladder in ladders(sweep, runs) if sweep.tune else []:
        tuning_space(sweep, resolver, ladder[0][0])  # a bad candidate must not wait for its turn
    if backend is None:
        backend = LocalWorkers(sweep.workers, runs) if sweep.slurm is None else SlurmJobs(sweep.workers, sweep.slurm)
    with locked(Path(sweep.out)):
        return _Driver(sweep, resolver, backend, known).run(runs)


def _outcomes_in(table: Path) -> dict[str, Outcome]:
    """By the name of the run's folder, which stands for all its settings and its data."""
    try:
        return {
            row["run"]: {"status": row["status"], "hardware": row.get("hardware") or None}
            | {name: float(row[name]) if row.get(name) else None for name in ("val_loss", "hours")}
            for row in csv.DictReader(io.StringIO(read_text(table, TABLE_LIMIT)))
            if row["status"] == "diverged" or (row["status"] == "finished" and row["val_loss"])
        }
    except (KeyError, TypeError, ValueError, csv.Error) as error:
        raise InputError(f"--reuse: {table} is not a results.csv as a sweep wrote it ({error}).") from None


class _Driver:
    def __init__(self, sweep: Sweep, resolver: Resolver, backend: Backend, known: dict[str, Outcome]) -> None:
        self.sweep, self.resolver, self.backend, self.known, self.display = sweep, resolver, backend, known, Display()
        self.pool = ThreadPoolExecutor(backend.capacity)
        self.rows: dict[tuple[Path, str | None], dict[str, Any]] = {}
        self.failures: list[str] = []
        self.lock, self.stopping = threading.Lock(), False
        self.folder_locks: dict[Path, threading.Lock] = {}

    def run(self, runs: list[Run]) -> int:
        for doubt in dict.fromkeys(doubt for run in runs for doubt in run.plan.warnings):
            self.display.say(f"Warning: {doubt}")
        chains = ladders(self.sweep, runs)
        if self.sweep.tune and any(len(seeds) < 2 for ladder in chains for seeds in ladder):
            self.display.say("Warning: one seed gives no interval. Add an axis such as `seed: [0, 1, 2]`.")
        with self.display.shown(), ThreadPoolExecutor(min(len(chains), 256)) as climbers, self.pool:
            try:
                for climbing in [climbers.submit(self.climb, ladder) for ladder in chains]:
                    # The system may hand a signal to any thread, and this one acts on it only when it wakes.
                    while wait([climbing], timeout=1).not_done:
                        pass
                    climbing.result()
            finally:
                self.stopping = True
                self.backend.close()
        for failure in self.failures:
            self.display.say(failure)
        count = len({folder for folder, _ in self.rows})
        print(f"{count} run{'s' * (count != 1)} in {Path(self.sweep.out) / RESULTS}")
        return 1 if self.failures else 0

    def climb(self, ladder: Ladder) -> None:
        """Search each size in turn, from the optimum of the one before."""
        if self.sweep.tune:
            failures = TunedLadder(self.sweep, self.resolver, self.start).climb(ladder)
            self.failures.extend(failures)
            return
        start, searched, pending = self.sweep.search.start, {}, []
        for first, *others in ladder:
            if self.sweep.lr != "search":
                pending += [self.start(run) for seed in (first, *others) for run in fixed_rates(self.sweep, seed)]
            elif self.sweep.is_searched(first.plan.recipe.heads):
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
                raise CrashedError
            return losses

        try:
            found = search(evaluate, start, self.sweep.lr_search_runs)
        except CrashedError:
            return None
        if not found.bracketed:
            self.display.say(f"Warning: {run.label} reached search.max_runs before its best lr was bracketed.")
        return found

    def start(self, run: Run) -> Future[float]:
        """The run's loss: infinite if it diverged, NaN if it crashed."""
        future: Future[float] = Future()
        if self.stopping:
            future.set_result(math.nan)
        elif outcome := run.outcome() or self.known.get(run.folder.name):
            future.set_result(self.record(run, outcome, reused=True))
        else:
            future = self.pool.submit(self.execute, run)
        return future

    def execute(self, run: Run) -> float:
        # One run can be wanted twice, as the winner of both the full search and that of the lr alone.
        with self.folder_locks.setdefault(run.folder, threading.Lock()):
            if self.stopping:
                return math.nan
            if outcome := run.outcome():
                return self.record(run, outcome, reused=True)
            self.display.update(run, "running")
            log = self.backend.execute(run)
        if outcome := run.outcome():
            return self.record(run, outcome)
        if not self.stopping:
            self.failures.append(f"Crashed: {run.label} lr={run.plan.lr:g}. Its log is {log}")
            self.record(run, {"status": "crashed", "val_loss": None})
        return math.nan

    def record(self, run: Run, outcome: Outcome, reused: bool = False) -> float:
        loss = outcome["val_loss"]
        self.display.update(run, "reused" if reused else outcome["status"], loss)
        with self.lock:
            self.rows[run.folder, run.stage] = run.row(outcome)
            order = ("optimizer", "heads", "lr", "seed", "run", "stage")
            rows = sorted(self.rows.values(), key=lambda row: [row.get(column, "") for column in order])
            write_csv(Path(self.sweep.out) / RESULTS, rows)
        return math.inf if loss is None else loss
