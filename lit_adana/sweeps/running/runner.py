"""Getting each trial's loss: from its folder, from an earlier table, or by running it."""

import math
import textwrap
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NoReturn, Protocol

from lit_adana import source_code
from lit_adana.errors import InputError
from lit_adana.migrations.stores import as_stored
from lit_adana.sweeps.running.display import Display, Planned
from lit_adana.sweeps.running.table import Table
from lit_adana.sweeps.running.time_limit import TimeLimit
from lit_adana.sweeps.trials.trial import Outcome, Trial


class Backend(Protocol):
    capacity: int

    def execute(self, trial: Trial) -> Path:
        """Blocks until the trial's job is through. Returns its log."""

    def close(self) -> None: ...


class CrashedError(Exception):
    """A trial left no loss, so the search that asked for it cannot go on."""


class PostponedError(Exception):
    """There is no time for a trial. All that depends on its loss must wait for the next start."""


def _check_unchanged(changed: list[Path]) -> None:
    if changed:
        raise InputError(
            f"{changed[0]} has changed during the sweep, so its runs would not be comparable. Start it again. "
            "If the program itself writes that file, let it write into {run_dir}."
        )


class Runner:
    def __init__(self, backend: Backend, table: Table, time_limit: TimeLimit, plan: list[Planned]) -> None:
        self.backend, self.table, self.time_limit = backend, table, time_limit
        self.display = Display(plan, time_limit.timings, backend.capacity)
        self.pool = ThreadPoolExecutor(backend.capacity)
        self.failures: list[str] = []
        self.stopping = False  # by a signal or a fault
        self.started: list[Future[float]] = []
        self._folder_locks: dict[Path, threading.Lock] = {}

    def losses(self, trial_at: Callable[[Any], Trial], settings: list[Any]) -> list[float]:
        """What a search asks for. The runs are made side by side."""
        started = [self.start(trial) for trial in list(map(trial_at, settings))]
        losses = [future.result() for future in started]
        if any(map(math.isnan, losses)):
            raise CrashedError
        return losses

    def start(self, trial: Trial) -> Future[float]:
        """The trial's loss: infinite if it diverged, NaN if it left none. It may end in a PostponedError."""
        future: Future[float] = Future()
        if self.stopping:
            future.set_result(math.nan)
        elif outcome := (trial := as_stored(trial, self.table.known)).outcome() or self.table.known(trial):
            future.set_result(self._record(trial, outcome, reused=True))
        else:
            future = self.pool.submit(self._execute, trial)
            self.started.append(future)
        return future

    def is_new(self, trial: Trial) -> bool:
        """Whether this sweep's table lacks it so far."""
        return (as_stored(trial, self.table.known).folder.name, trial.stage or "") not in self.table.rows

    def _execute(self, trial: Trial) -> float:
        # One trial can be wanted twice, as the winner of both the full search and that of the lr alone.
        with self._folder_locks.setdefault(trial.folder, threading.Lock()):
            if self.stopping:
                return math.nan
            if outcome := trial.outcome():
                return self._record(trial, outcome, reused=True)
            _check_unchanged(source_code.edited(trial.code))
            if not self.time_limit.allows(trial):
                self._postpone(trial)
            trial.clear_if_stale()
            self.table.write()  # with the rows that were reused, which one by one would take quadratic time
            self.display.update(trial, "running")
            started = time.monotonic()
            log = trial.log(self.backend.execute(trial))
        if outcome := trial.outcome():
            return self._record(trial, outcome, seconds=time.monotonic() - started)
        _check_unchanged(trial.changed_inputs())
        if self.time_limit.left <= 0:
            self.time_limit.note_stopped(trial, time.monotonic() - started)
            self.display.update(trial, "stopped")
            self._postpone(trial)
        if not self.stopping:
            outcome = trial.failure(log)
            lines = textwrap.indent(outcome["last_lines"], "    ")
            self.failures.append(f"{outcome['status'].capitalize()}: {trial.label} lr={trial.lr:g}. See {log}\n{lines}")
            self._record(trial, outcome)
        return math.nan

    def _postpone(self, trial: Trial) -> NoReturn:
        self.time_limit.postponed.append(trial)
        raise PostponedError

    def _record(self, trial: Trial, outcome: Outcome, reused: bool = False, seconds: float | None = None) -> float:
        if outcome["status"] == "finished":
            self.time_limit.timings.note(trial, outcome.get("hours"), seconds)
        outcome = trial.judged(outcome)
        self.display.update(trial, "reused" if reused else outcome["status"], trial.measured(outcome))
        self.table.add(trial, outcome)
        if not reused:
            self.table.write()
        return trial.as_loss(trial.measured(outcome))
