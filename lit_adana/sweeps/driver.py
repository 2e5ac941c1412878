"""Carrying out a sweep. All state is in the trials' folders, so a restart replays the finished ones."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path

from lit_adana.reports.judging.appendix import STORE_NOTE
from lit_adana.storage import locked, write_json
from lit_adana.sweeps import rates
from lit_adana.sweeps.backends.local import LocalWorkers
from lit_adana.sweeps.backends.slurm import SlurmJobs
from lit_adana.sweeps.ladders import searched_and_borrowed
from lit_adana.sweeps.precision import Refiner
from lit_adana.sweeps.runner import Backend, Runner
from lit_adana.sweeps.spec import Sweep
from lit_adana.sweeps.table import Table
from lit_adana.sweeps.trials import trials_of
from lit_adana.sweeps.trials.trial import Trial
from lit_adana.sweeps.tuning import TunedLadder


def run_sweep(sweep: Sweep, backend: Backend | None = None, reuse: Path | None = None) -> int:
    """Make each run that is neither finished nor in the table `reuse`. Writes results.csv and returns the status."""
    trials = trials_of(sweep)
    points, table = trials.all(), Table(Path(sweep.out), reuse)
    trials.check_precision(points)
    chains, borrowed = searched_and_borrowed(trials, points)
    # Planning checks every candidate, and takes seconds of a core that would otherwise slow a timed run.
    tuned = [TunedLadder(trials, ladder) for ladder in chains] if sweep.tune else []
    if backend is None:
        backend = LocalWorkers(sweep.workers, points) if sweep.slurm is None else SlurmJobs(sweep.workers, sweep.slurm)
    runner = Runner(backend, table)
    for warning in trials.warnings:
        runner.warn(warning)
    if sweep.tune and not sweep.precision and any(len(seeds) < 2 for ladder in chains for seeds in ladder):
        runner.warn("one seed gives no interval. Add an axis such as `seed: [0, 1, 2]`.")

    def tune_further(near: Trial, seeds: list[Trial]) -> None:
        if sweep.tune:
            next(ladder for ladder in tuned if near in ladder).add(runner, seeds)
        else:
            rates.climb(sweep, runner, [seeds], near.lr)

    with locked(Path(sweep.out)):
        write_json(Path(sweep.out, STORE_NOTE), "sweep", {"store": os.path.relpath(sweep.store, sweep.out)})
        with runner.display.shown(), ThreadPoolExecutor(min(len(chains), 256)) as climbers, runner.pool:
            try:
                climbs = [partial(ladder.climb, runner) for ladder in tuned]
                _side_by_side(climbers, climbs or [partial(rates.climb, sweep, runner, ladder) for ladder in chains])
                _side_by_side(climbers, [partial(ladder.lend, runner, borrowed[ladder.optimizer]) for ladder in tuned])
                if sweep.precision:
                    _side_by_side(climbers, [Refiner(trials, runner, tune_further).refine])
            finally:
                runner.stopping = True
                backend.close()
        table.close()
    if table.rows and all(row["status"] == "diverged" for row in table.rows.values()):
        runner.failures.append("Every run diverged. Lower the learning rates, or search.start.")
    for failure in runner.failures:
        runner.display.say(failure)
    count = len({name for name, _ in table.rows})
    print(f"{count} run{'s' * (count != 1)} in {table.path}")
    return 1 if runner.failures else 0


def _side_by_side(threads: ThreadPoolExecutor, tasks: Sequence[Callable[[], None]]) -> None:
    pending = {threads.submit(task) for task in tasks}
    while pending:
        # The system may hand a signal to any thread, and this one acts on it only when it wakes.
        done, pending = wait(pending, timeout=1, return_when=FIRST_EXCEPTION)
        for future in done:
            future.result()
