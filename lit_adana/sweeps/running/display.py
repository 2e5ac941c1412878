"""What is done, running and best for each point of a sweep, and how long the rest will take."""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from lit_adana.analysis.selection import FINAL_LR_ALONE, SEARCH_LR_ALONE, best_of
from lit_adana.storage import to_json
from lit_adana.sweeps.running.timings import Timings, as_duration
from lit_adana.sweeps.trials.trial import Trial

_FAILED, _UNFINISHED = ("crashed", "timed out", "no loss"), ("running", "stopped")


class Planned(NamedTuple):
    """A point of a sweep, before it is run."""

    trial: Trial
    rates: str  # how its learning rate is chosen
    runs: list[int]  # the fewest and the most


@dataclass
class _Progress:
    states: dict[Path, str] = field(default_factory=dict)
    runs: dict[tuple[Path, str | None], dict[str, Any]] = field(default_factory=dict)  # as `best_of` takes them
    best: tuple[str, ...] = ()

    def count(self, states: Sequence[str]) -> int:
        return sum(state in states for state in self.states.values())


class Display:
    """A live table in a terminal, and a line for each run in a log file."""

    def __init__(self, plan: Sequence[Planned], timings: Timings, workers: int) -> None:
        self._plan, self._timings, self._workers, self._started = plan, timings, workers, time.monotonic()
        self._lock = threading.Lock()
        self._points: dict[str, _Progress] = defaultdict(_Progress)
        self._measure, self._left, self._estimated_at = "loss", [0.0, 0.0], -math.inf
        self._console = Console(stderr=True, markup=False, highlight=False)

    @contextmanager
    def shown(self) -> Iterator[None]:
        with Live(get_renderable=self._everything, console=self._console, refresh_per_second=1):
            yield
            self._plan, self._left = [], [0.0, 0.0]
        if not self._console.is_terminal:
            self._console.line()

    def update(self, trial: Trial, state: str, value: float | None = None) -> None:
        """`value` is the run's loss, or its score."""
        with self._lock:
            point, self._measure = self._points[trial.label], trial.maximized or "loss"
            point.states[trial.folder] = state
            if state not in (*_FAILED, *_UNFINISHED) and trial.stage not in (SEARCH_LR_ALONE, FINAL_LR_ALONE):
                _add_result(point, trial, value)
        if state not in ("running", "reused") and not self._console.is_terminal:
            tuned = "".join(f" {name}={own}" for name, own in trial.tunable.items() if trial.stage)
            run = f"{trial.label} lr={trial.lr:g}{tuned} seed={trial.seed} {trial.measure}={value}"
            self.say(f"{state}: {run} ({self._times()})")

    def say(self, message: str) -> None:
        self._console.print(message, soft_wrap=True)

    def _times(self) -> str:
        with self._lock:
            if self._timings and (now := time.monotonic()) > self._estimated_at:
                self._left = self._seconds_left()
                self._estimated_at = now + 20 * (time.monotonic() - now)  # a large sweep has many points to add up
        spent = f"{as_duration(time.monotonic() - self._started)} spent"
        return f"{spent}, about {as_duration(*self._left)} left" if self._left[1] else spent

    def _seconds_left(self) -> list[float]:
        """With the fewest runs, and with the most. One that is under way counts half."""
        left = [0.0, 0.0]
        for planned in self._plan:
            point = self._points.get(planned.trial.label, _Progress())
            made = len(point.states) - point.count(_UNFINISHED) / 2
            each = self._timings.expected_seconds(planned.trial) if made < planned.runs[1] else 0
            left = [so_far + each * max(runs - made, 0) for so_far, runs in zip(left, planned.runs, strict=True)]
        return [seconds / self._workers for seconds in left]

    def _everything(self) -> Group:
        table = Table("point", "done", "running", "crashed", "best lr", f"best {self._measure}", box=None)
        with self._lock:
            for label, point in self._points.items():
                done = len(point.states) - point.count((*_FAILED, *_UNFINISHED))
                counts = (done, point.count(["running"]) or "", point.count(_FAILED) or "")
                table.add_row(Text(label), *map(str, counts), *point.best)
        return Group(table, Text(self._times()))


def _add_result(point: _Progress, trial: Trial, value: float | None) -> None:
    """The best setting is chosen as a report would choose it, and shown with its mean over seeds."""
    run = {"lr": trial.lr, "seed": trial.seed, "stage": trial.stage, "setting": to_json(trial.tunable), "tokens": 1}
    point.runs[trial.folder, trial.stage] = run | {"val_loss": trial.as_loss(value)}
    best = best_of(list(point.runs.values()), ["setting"])
    point.best = (f"{best['lr']:g}", f"{trial.as_loss(best['val_loss']):.4f}") if best["seeds"] else ()
