"""What is done, running and best, for each point of a sweep."""

import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from lit_adana.sweeps.trials.trial import Trial

_FAILED = ("crashed", "timed out", "no loss")


class Display:
    """A live table in a terminal, and a line for each run in a log file."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._states: dict[str, dict[Any, tuple[str, float, float | None]]] = defaultdict(dict)
        self._console = Console(stderr=True, markup=False, highlight=False)

    @contextmanager
    def shown(self) -> Iterator[None]:
        with Live(get_renderable=self._table, console=self._console, refresh_per_second=1):
            yield
        if not self._console.is_terminal:
            self._console.line()

    def update(self, trial: Trial, state: str, loss: float | None = None) -> None:
        with self._lock:
            self._states[trial.label][trial.folder] = (state, trial.lr, loss)
        if state not in ("running", "reused") and not self._console.is_terminal:
            self.say(f"{state}: {trial.label} lr={trial.lr:g} seed={trial.seed} val_loss={loss}")

    def say(self, message: str) -> None:
        self._console.print(message, soft_wrap=True)

    def _table(self) -> Table:
        table = Table("point", "done", "running", "crashed", "best lr", "best loss", box=None)
        with self._lock:
            for label, runs in self._states.items():
                states = [state for state, _, _ in runs.values()]
                running, crashed = states.count("running"), sum(state in _FAILED for state in states)
                best = min(((loss, lr) for _, lr, loss in runs.values() if loss is not None), default=None)
                done = len(states) - running - crashed - states.count("stopped")
                counts = map(str, (done, running or "", crashed or ""))
                table.add_row(Text(label), *counts, *((f"{best[1]:g}", f"{best[0]:.4f}") if best else ()))
        return table
