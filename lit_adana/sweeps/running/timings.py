"""How long a run should take, from those that have been timed."""

import math
from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Any, NamedTuple

from lit_adana.sweeps.trials.trial import Trial, Trials


class _Timed(NamedTuple):
    optimizer: str
    cost: float
    training_seconds: float
    other_seconds: float | None  # start-up, validation and saving; None for a run that this process did not see


class Timings:
    def __init__(self) -> None:
        self._timed: list[_Timed] = []

    def __bool__(self) -> bool:
        return bool(self._timed)

    def note(self, trial: Trial, hours: float | None, seconds: float | None = None) -> None:
        """A finished run: the `hours` that its table gives and, if it ran here, the `seconds` that it took in all."""
        if training := 3600 * hours if hours else seconds:
            other = None if seconds is None else max(seconds - training, 0)
            self._timed.append(_Timed(trial.optimizer, trial.size.cost, training, other))

    def note_rows(self, rows: Iterable[Mapping[str, Any]], trials: Trials) -> None:
        """Runs of an earlier start, which need not be among this sweep's."""
        for row in rows:
            if row["status"] == "finished" and row.get("hours") and (cost := trials.cost_of(row)):
                self._timed.append(_Timed(row["optimizer"], cost, 3600 * row["hours"], None))

    def expected_seconds(self, trial: Trial) -> float:
        """From the most similar run so far, in proportion to the compute. 0 until there is one."""

        def distance(timed: _Timed) -> tuple[bool, bool, float]:
            is_from_elsewhere = timed.other_seconds is None
            return is_from_elsewhere, timed.optimizer != trial.optimizer, abs(math.log(timed.cost / trial.size.cost))

        if not (nearest := min(reversed(self._timed), key=distance, default=None)):
            return 0.0
        # The least, since a worker's first run also imports and compiles.
        other = min((each.other_seconds for each in self._timed if each.other_seconds is not None), default=0)
        return nearest.training_seconds * trial.size.cost / nearest.cost + other


def as_duration(*seconds: float) -> str:
    """One, or a range."""
    return " to ".join(dict.fromkeys(str(timedelta(seconds=math.ceil(each))) for each in seconds))
