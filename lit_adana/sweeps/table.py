"""A sweep's results.csv, and the outcomes in an earlier one."""

import csv
import io
import threading
from collections import defaultdict
from pathlib import Path
from typing import Any

from lit_adana.analysis.selection import FINAL, SEARCH
from lit_adana.errors import InputError
from lit_adana.storage import unescape_cell, write_csv
from lit_adana.sweeps.trials.trial import Outcome, Trial
from lit_adana.text import TABLE_LIMIT, read_text

RESULTS, SET_ASIDE = "results.csv", "results-earlier.csv"
_ORDER = ("optimizer", "heads", "lr", "seed", "run", "stage")


class Table:
    """Rewritten after each trial. `reuse` is a table whose runs need not be made again."""

    def __init__(self, folder: Path, reuse: Path | None) -> None:
        self.path, self._lock = folder / RESULTS, threading.Lock()
        self.rows: dict[tuple[str, str], dict[str, Any]] = {}
        self.trials: dict[tuple[str, str], Trial] = {}  # like the rows, by their folder's name and their stage
        earlier = read_rows(reuse) if reuse else []
        self._known = {row["run"]: row for row in earlier if row["status"] in ("finished", "diverged")}
        # The table may be the only copy of these runs, so they stay in it until the sweep is through.
        is_own = reuse is not None and reuse.resolve() == self.path.resolve()
        self._waiting = {(row["run"], row.get("stage") or ""): row for row in earlier if is_own}

    @property
    def reusable(self) -> list[dict[str, Any]]:
        return list(self._known.values())

    def known(self, trial: Trial) -> Outcome | None:
        """By the name of its folder, which stands for all its settings and its data."""
        row = self._known.get(trial.folder.name)
        if row is None or (row["status"] == "finished" and row.get(trial.measure) is None):
            return None
        own = {"stage", "tuned", "tunable", "maximized", *trial.row({"status": None, "val_loss": None})}
        own -= {"status", "val_loss", "hours", "hardware"}
        reported = {name: value for name, value in row.items() if name not in own and value is not None}
        return {"val_loss": None} | reported

    def add(self, trial: Trial, outcome: Outcome) -> None:
        with self._lock:
            key = trial.folder.name, trial.stage or ""
            self.rows[key], self.trials[key] = trial.row(outcome), trial
            self._write(self._waiting)

    def close(self) -> None:
        """Reused rows that this sweep has no place for go into a file beside it."""
        if others := [row for key, row in self._waiting.items() if key not in self.rows]:
            aside = self.path.with_name(SET_ASIDE)
            write_csv(aside, [*(read_rows(aside) if aside.exists() else []), *others])
            self._write({})

    def in_order(self) -> list[dict[str, Any]]:
        def place(row: dict[str, Any]) -> list[Any]:
            return [(0, v) if isinstance(v := row.get(name), int | float) else (1, str(v)) for name in _ORDER]

        varied = self._varied()
        for key, row in self.rows.items():
            if (trial := self.trials[key]).stage:
                tuned = [name for name in trial.tunable if (trial.optimizer, row["stage"], name) in varied]
                row["tuned"] = " ".join(tuned)
        return sorted(self.rows.values(), key=place)

    def _varied(self) -> set[tuple[str, str, str]]:
        """The optimizer, stage and setting, where one search has tried two values. A small budget reaches only some."""
        tried = defaultdict(set)
        for trial in self.trials.values():
            for name, value in trial.tunable.items() if trial.stage == SEARCH else ():
                tried[trial.optimizer, trial.label, name].add(repr(value))
        found = [(optimizer, name) for (optimizer, _, name), values in tried.items() if len(values) > 1]
        return {(optimizer, stage, name) for optimizer, name in found for stage in (SEARCH, FINAL)}

    def _write(self, waiting: dict[tuple[str, str], dict[str, Any]]) -> None:
        rest = [row for key, row in waiting.items() if key not in self.rows]
        write_csv(self.path, self.in_order() + rest)


def read_rows(table: Path) -> list[dict[str, Any]]:
    try:
        rows = list(csv.DictReader(io.StringIO(read_text(table, TABLE_LIMIT))))
        for row in rows:
            row |= {name: unescape_cell(value) or None for name, value in row.items()}
            row |= {name: float(row[name]) for name in {"val_loss", "hours", row.get("maximized")} if row.get(name)}
            row |= {name: row[name] for name in ("run", "status", "val_loss")}
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, csv.Error) as error:
        raise InputError(f"--reuse: {table} is not a results.csv as a sweep wrote it ({error}).") from None
    return [row | ({} if row["status"] == "finished" else {"val_loss": None}) for row in rows]
