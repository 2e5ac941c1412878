"""A sweep's results.csv, and the outcomes in an earlier one."""

import threading
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from lit_adana.analysis.selection import FINAL, SEARCH
from lit_adana.errors import InputError
from lit_adana.ownership import claim, is_stamped
from lit_adana.reports.judging.appendix import STORE_NOTE
from lit_adana.sweeps.trials.trial import Outcome, Trial
from lit_adana.tables import Row, Runs

RESULTS, SET_ASIDE = "results.csv", "results-earlier.csv"
_ORDER = ("optimizer", "heads", "lr", "seed", "run", "stage")
_NEEDED = {"run", "status", "val_loss"}
_ENDED = ("finished", "diverged")
_CUT = "cut short"  # the status of a last row that may not be whole


class Table:
    """Rewritten after each new trial. `reuse` is a table whose runs need not be made again."""

    def __init__(self, folder: Path, reuse: Path | None) -> None:
        self.path, self._lock = folder / RESULTS, threading.Lock()
        self.rows: dict[tuple[str, str], Row] = {}
        self.trials: dict[tuple[str, str], Trial] = {}  # like the rows, by their folder's name and their stage
        earlier = read_rows(reuse) if reuse else []
        self.reusable = {row["run"]: row for row in earlier if row["status"] in _ENDED}
        # The table may be the only copy of these runs, so they stay in it until the sweep is through.
        self._is_reused = reuse is not None and reuse.resolve() == self.path.resolve()
        self._waiting = {(row["run"], row.get("stage") or ""): row for row in earlier if self._is_reused}
        self._is_written = False

    def open(self, store: Path) -> None:
        """Before the first write. Earlier rows whose runs the store does not have go into a file beside it."""
        earlier = own_rows(self.path.parent)
        if not self._is_reused:
            set_aside(self.path.parent, [row for row in earlier if not (store / row["run"]).exists()])

    def known(self, trial: Trial) -> Outcome | None:
        """By the name of its folder, which stands for all its settings and its data."""
        row = self.reusable.get(trial.folder.name)
        if row is None or (row["status"] == "finished" and row.get(trial.measure) is None) or not trial.made(row):
            return None
        own = {"stage", "tuned", "tunable", "maximized", *trial.row({"status": None, "val_loss": None})}
        own -= {"status", "val_loss", "hours", "hardware"}
        reported = {name: value for name, value in row.items() if name not in own and value is not None}
        return {"val_loss": None} | reported

    def add(self, trial: Trial, outcome: Outcome) -> None:
        with self._lock:
            key, row = (trial.folder.name, trial.stage or ""), trial.row(outcome)
            replaced = self._waiting.pop(key, None)
            if replaced and self.reusable.get(replaced["run"]) and not trial.made(replaced):
                set_aside(self.path.parent, [replaced])
            self.rows[key], self.trials[key], self._is_written = row, trial, False

    def write(self) -> None:
        """If any row is new. With none at all, an older table would pass for this sweep's."""
        with self._lock:
            rows = [] if self._is_written else self.in_order() + list(self._waiting.values())
            if rows:
                Runs.of(rows).write(self.path)
            elif not self._is_written:
                self.path.unlink(missing_ok=True)
            self._is_written = True

    def close(self) -> None:
        """Reused rows that this sweep has no place for go into a file beside it."""
        if self._waiting:
            set_aside(self.path.parent, list(self._waiting.values()))
            self._waiting, self._is_written = {}, False
            self.write()

    def in_order(self) -> list[Row]:
        def place(row: Row) -> list[Any]:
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


def own_rows(folder: Path) -> list[Row]:
    """Those of the folder's table, whose name is claimed. A file that is no sweep's table is refused."""
    tables = {}
    for path in filter(Path.exists, (folder / RESULTS, folder / SET_ASIDE)):
        with suppress(InputError):
            tables[path.name] = read_rows(path)
        if not tables.get(path.name):
            raise InputError(
                f"`sweep` would replace {path}, which is no table that it wrote. Choose another --out, or move it away."
            )
    claim(folder, "sweep", [STORE_NOTE], lambda: is_stamped(folder / STORE_NOTE))
    return tables.get(RESULTS, [])


def set_aside(folder: Path, rows: list[Row]) -> None:
    """Keep runs that have ended, and that the folder's table is about to lose."""
    earlier = read_rows(folder / SET_ASIDE) if (folder / SET_ASIDE).exists() else []
    kept = {(row["run"], row.get("stage"), row["val_loss"]) for row in earlier}
    ended = [row for row in rows if row["status"] in (*_ENDED, _CUT)]
    if new := [row for row in ended if (row["run"], row.get("stage"), row["val_loss"]) not in kept]:
        Runs.of(earlier + new).write(folder / SET_ASIDE)


def read_rows(table: Path) -> list[Row]:
    """A copy that was interrupted may end anywhere in its last row, so without its line's end that is no result."""
    runs = Runs.read(table, is_header=lambda cells: set(cells) >= _NEEDED)
    rows = runs.rows()
    if not set(runs.header) >= _NEEDED:
        raise InputError(f"--reuse: {table} is not a results.csv as a sweep wrote it, with run, status and val_loss.")
    cut = [rows.pop() | {"status": _CUT}] if rows and runs.is_unended else []
    for row in rows:
        if row["status"] != "finished":
            row["val_loss"] = None
        for name in filter(row.get, ("val_loss", "hours", row.get("maximized", ""))):
            try:
                row[name] = float(row[name])
            except ValueError:
                raise InputError(f"--reuse: {table} has {row[name]!r} as a {name}, which is no number.") from None
    return rows + [row | {"run": row["run"] or _CUT} for row in cut]
