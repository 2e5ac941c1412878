"""A sweep's runs under the names that earlier releases gave them, so that none is trained again."""

import threading
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from lit_adana import source_code
from lit_adana.grouping import grouped
from lit_adana.storage import write_atomically

Trial = Any  # of `sweeps`, which lies above this package

_ASSUMED_CODE = "assumed_code"
_POINTS_LOOKED_FOR = 4
_lock = threading.Lock()


def as_stored(trial: Trial, is_in_a_table: Callable[[Trial], Any]) -> Trial:
    """The first releases named a run without its code. That is taken to be today's, and a later edit is noticed."""
    if not trial.code or trial.folder.exists() or is_in_a_table(trial):
        return trial
    old, code = replace(trial, code={}), str(source_code.combined(trial.code))
    record = old.folder / _ASSUMED_CODE
    if not (old.folder.exists() or is_in_a_table(old)) or (record.exists() and record.read_text() != code):
        return trial
    with suppress(OSError), _lock:  # the store may be read-only
        old.folder.mkdir(parents=True, exist_ok=True)
        write_atomically(record, code)
    warnings.warn(
        f"runs of {trial.optimizer} from an earlier release are reused, which kept no record of your code. If "
        f"{' or '.join(file.name for file in list(trial.code)[:3])} has changed since, sweep into a new --store.",
        stacklevel=1,
    )
    return old


def begun_under_earlier_defaults(
    points: list[Trial],
    records: Mapping[str, Mapping[str, Any]],
    rows: list[dict[str, Any]],
    first_runs: Callable[[Trial], Iterable[tuple[Trial, Trial]]],
) -> set[str]:
    """The optimizers with such runs among a store's `records`, which go by their folders, or a table's `rows`."""
    stored = {name: record.get("settings", {}) for name, record in records.items() if record.get("earlier_defaults")}
    stored |= {row["run"]: row for row in rows}

    def has_an_earlier_name(point: Trial, rates: set[float]) -> bool:
        for today, earlier in first_runs(point):
            for lr in rates:
                names = {earlier.at(lr).folder.name, replace(earlier.at(lr), code={}).folder.name}
                if today.at(lr).folder.name not in names and names & stored.keys():
                    return True
        return False

    found = set()
    for optimizer, own in grouped(points, lambda point: point.optimizer).items():
        rates = {float(run["lr"]) for run in stored.values() if run.get("optimizer") == optimizer and run.get("lr")}
        smallest = sorted(own, key=lambda point: point.size.cost)[:_POINTS_LOOKED_FOR]
        if rates and any(has_an_earlier_name(point, rates) for point in smallest):
            warnings.warn(f"{optimizer} keeps the defaults of the earlier release that began its runs.", stacklevel=1)
            found.add(optimizer)
    return found
