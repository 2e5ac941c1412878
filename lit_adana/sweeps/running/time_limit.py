"""A sweep's `--time_limit`: when to stop, and which runs can still end before then."""

import math
import re
import threading
import time
from datetime import timedelta
from typing import Any

from lit_adana.errors import InputError, check_range, counted
from lit_adana.storage import read_json, write_json
from lit_adana.sweeps.running.timings import Timings, as_duration
from lit_adana.sweeps.trials.trial import Trial

_DURATIONS = (
    r"(?:(?P<days>\d+)-)?(?P<hours>\d+):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d)",  # as SLURM writes one
    r"(?:(?P<days>N)d)?(?:(?P<hours>N)h)?(?:(?P<minutes>N)m(?:in)?)?(?:(?P<seconds>N)s)?".replace("N", r"\d*\.?\d+"),
    r"(?P<seconds>\d*\.?\d+)",
)
_UNIT_SECONDS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
# Kept for the runs under way to save and exit: a tenth of the limit, within these bounds.
_LEAST_RESERVE, _MOST_RESERVE = 5.0, 180.0
_MARGIN = 1.1  # on a run's expected time
_STOPPED = "stopped.json"  # in the folder of a run that a limit has ended, and that begins anew at each start


def as_seconds(duration: Any) -> float:
    if isinstance(duration, timedelta):
        duration = duration.total_seconds()
    if isinstance(duration, str):
        text = "".join(duration.lower().split())
        if not (match := next(filter(None, (re.fullmatch(form, text) for form in _DURATIONS)), None)):
            raise InputError(f"time_limit must be a duration such as 90s, 20m, 1h30m or 01:30:00, not {duration!r}.")
        duration = sum(_UNIT_SECONDS[unit] * float(count) for unit, count in match.groupdict(0).items())
    check_range("time_limit, in seconds,", duration, "(0, inf]")
    return float(duration)


def _lasted(trial: Trial) -> float:
    """The seconds that an earlier start has shown to be too few."""
    return read_json(trial.folder / _STOPPED, "trial")["seconds"] if (trial.folder / _STOPPED).exists() else 0.0


class TimeLimit:
    """`duration` counts from `started`, a reading of `time.monotonic`. Without one, every run is allowed."""

    def __init__(self, duration: Any = None, started: float | None = None) -> None:
        seconds = math.inf if duration is None else as_seconds(duration)
        reserve = min(max(seconds / 10, _LEAST_RESERVE), _MOST_RESERVE, seconds / 2)
        self._stop_at = (started or time.monotonic()) + seconds - reserve
        self.timings = Timings()
        self._at_first_run: float | None = None  # the seconds that were left then
        self._lock = threading.Lock()
        self.postponed: list[Trial] = []
        self.ends_the_runs = True  # a SLURM job outlives the sweep, so none is lost

    @property
    def left(self) -> float:
        """The seconds until the runs under way are told to stop."""
        return self._stop_at - time.monotonic()

    def allows(self, trial: Trial) -> bool:
        """A run that no start of this sweep could finish goes ahead all the same, if it resumes from checkpoints."""
        left, expected = self.left, self._expected_seconds(trial)
        with self._lock:
            self._at_first_run = self._at_first_run or left
        is_lost = self.ends_the_runs and expected > left and not (trial.resumes and expected > self._at_first_run)
        return left > 0 and not is_lost

    def note_stopped(self, trial: Trial, seconds: float) -> None:
        if self.ends_the_runs and not trial.may_go_on() and trial.folder.exists():
            write_json(trial.folder / _STOPPED, "trial", {"seconds": max(seconds, _lasted(trial))})

    def _expected_seconds(self, trial: Trial) -> float:
        return _MARGIN * max(self.timings.expected_seconds(trial), _lasted(trial))

    def hopeless(self) -> list[str]:
        """A failure for each run that has used up a whole start in vain, so that repeating the command would too."""
        lasted = {trial.label: _lasted(trial) for trial in self.postponed}
        return [
            f"Not finished: {label} was stopped after {as_duration(seconds)}, and begins anew at each start. "
            "Raise --time_limit, or let the program go on from a checkpoint in {run_dir}."
            for label, seconds in lasted.items()
            if _MARGIN * seconds > (self._at_first_run or math.inf) > 0
        ]

    def report(self) -> str:
        """For a sweep that it has stopped."""
        count = len({trial.folder for trial in self.postponed})
        text = f"Stopped in time, with at least {counted(count, 'run')} left. The same command goes on."
        whole = [trial for trial in self.postponed if not trial.resumes]
        longest = _MARGIN * max(map(self.timings.expected_seconds, whole), default=0)
        if longest > (self._at_first_run or math.inf):
            text += f" One run is expected to take {as_duration(longest)}, so raise --time_limit."
        return text
