"""Carrying out a sweep. All state is in the trials' folders, so a restart replays the finished ones."""

import os
import warnings
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from lit_adana.errors import counted
from lit_adana.reports.judging.appendix import STORE_NOTE
from lit_adana.storage import locked, write_json
from lit_adana.sweeps.choosing import rates
from lit_adana.sweeps.choosing.ladders import searched_and_borrowed
from lit_adana.sweeps.choosing.precision import Refiner
from lit_adana.sweeps.choosing.tuning import TunedLadder
from lit_adana.sweeps.cost import planned_points
from lit_adana.sweeps.running.local import LocalWorkers
from lit_adana.sweeps.running.runner import Backend, PostponedError, Runner
from lit_adana.sweeps.running.slurm import SlurmJobs
from lit_adana.sweeps.running.table import Table
from lit_adana.sweeps.running.time_limit import TimeLimit
from lit_adana.sweeps.spec import Sweep
from lit_adana.sweeps.trials import trials_of
from lit_adana.sweeps.trials.trial import Trial


def run_sweep(
    sweep: Sweep, backend: Backend | None = None, reuse: Path | None = None, time_limit: TimeLimit | None = None
) -> int:
    """Make each run that is neither finished nor in the table `reuse`. Writes results.csv and returns the status.

    The runs that `time_limit` puts off are no failure. They are in its `postponed`.
    """
    return carry_out(sweep, Table(Path(sweep.out), reuse), backend, time_limit)


def carry_out(sweep: Sweep, table: Table, backend: Backend | None, time_limit: TimeLimit | None) -> int:
    """`run_sweep`, which leaves this sweep's rows in `table`."""
    trials, time_limit = trials_of(sweep), time_limit or TimeLimit()
    time_limit.ends_the_runs = sweep.slurm is None
    points = trials.keep_stored_defaults(trials.all(), list(table.reusable.values()))
    trials.check_precision(points)
    chains, borrowed = searched_and_borrowed(trials, points)
    # Planning checks every candidate, and takes seconds of a core that would otherwise slow a timed run.
    tuned = [TunedLadder(trials, ladder, borrowed[ladder[0][0].optimizer]) for ladder in chains] if sweep.tune else []
    if backend is None:
        backend = LocalWorkers(sweep.workers, points) if sweep.slurm is None else SlurmJobs(sweep.workers, sweep.slurm)
    runner = Runner(backend, table, time_limit, planned_points(trials, chains, borrowed))
    if sweep.tune and not sweep.precision and any(len(seeds) < 2 for ladder in chains for seeds in ladder):
        warnings.warn("one seed gives no interval. Add an axis such as `seed: [0, 1, 2]`.", stacklevel=1)

    def tune_further(near: Trial, seeds: list[Trial]) -> None:
        if sweep.tune:
            next(ladder for ladder in tuned if near in ladder).add(runner, seeds)
        else:
            rates.climb(sweep, runner, [seeds], near.lr)

    with locked(Path(sweep.out)), ExitStack() as held:
        table.open(Path(sweep.store))
        write_json(Path(sweep.out, STORE_NOTE), "sweep", {"store": os.path.relpath(sweep.store, sweep.out)})
        held.callback(table.write)
        with runner.display.shown(), ThreadPoolExecutor(min(len(chains), 256)) as climbers, runner.pool:
            try:
                climbs = [partial(ladder.climb, runner) for ladder in tuned]
                climbs = climbs or [partial(rates.climb, sweep, runner, ladder) for ladder in chains]
                _wait_for(runner, list(map(climbers.submit, climbs)))
                if sweep.precision and not time_limit.postponed:
                    _wait_for(runner, [climbers.submit(Refiner(trials, runner, tune_further).refine)])
            finally:
                runner.stopping = True
                backend.close()
        if not time_limit.postponed:
            table.close()
    if time_limit.postponed:
        runner.display.say(time_limit.report())
        runner.failures += time_limit.hopeless()
    elif table.rows and all(row["status"] == "diverged" for row in table.rows.values()):
        runner.failures.append("Every run diverged. Lower the learning rates, or search.start.")
    for failure in runner.failures:
        runner.display.say(failure)
    print(f"{counted(len({name for name, _ in table.rows}), 'run')} in {table.path}")
    return 1 if runner.failures else 0


def _wait_for(runner: Runner, tasks: list[Future[None]]) -> None:
    """And for the runs that a postponed task has left under way. When the time is up, those are stopped."""
    pending: set[Future[Any]] = set(tasks)
    is_closed = False
    while pending:
        # The system may hand a signal to any thread, and this one acts on it only when it wakes.
        done, pending = wait(pending, timeout=0.2, return_when=FIRST_EXCEPTION)
        for future in done:
            with suppress(PostponedError):
                future.result()
        pending = pending or {future for future in runner.started if not future.done()}
        if runner.time_limit.left <= 0 and not is_closed:
            runner.backend.close()
            is_closed = True
