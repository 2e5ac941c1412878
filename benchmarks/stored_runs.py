"""Training runs on all cores, each added to a table as it ends, so that an experiment goes on where it was stopped."""

import csv
import multiprocessing
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from lit_adana.machine import cores
from lit_adana.storage import write_csv

Settings = dict[str, Any]


class StoredRuns:
    """`train(**settings)` gives a run's other columns, with its `val_loss`. Several threads may ask for losses."""

    def __init__(self, table: Path, train: Callable[..., Settings]) -> None:
        self._table, self._train, self._lock = table, train, threading.Lock()
        self._rows: list[Settings] = list(csv.DictReader(table.read_text().splitlines())) if table.exists() else []
        self._pool = ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn"))

    def close(self) -> None:
        """A benchmark's process waits for its children before it ends, so idle workers would keep it for ever."""
        self._pool.shutdown(cancel_futures=True)

    def losses(self, runs: list[Settings]) -> list[float]:
        started = {self._pool.submit(self._train, **run): run for run in runs if self._row(run) is None}
        for future in as_completed(started):
            with self._lock:
                self._rows.append(started[future] | future.result())
                self._table.parent.mkdir(exist_ok=True)
                write_csv(self._table, self._rows)
        return [float(row["val_loss"]) for row in map(self._row, runs) if row]

    def _row(self, run: Settings) -> Settings | None:
        return next((row for row in self._rows if all(str(row.get(name)) == str(run[name]) for name in run)), None)
