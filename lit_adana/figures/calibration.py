"""Fitting a sweep's run lengths to a span of time on this machine, from a few timed steps."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from lit_adana.errors import InputError
from lit_adana.grouping import listed
from lit_adana.reports.reading.table import read_table
from lit_adana.sweeps.cost import dry_run
from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.running.table import RESULTS
from lit_adana.sweeps.running.time_limit import TimeLimit
from lit_adana.sweeps.spec import Search, Sweep
from lit_adana.sweeps.trials import trials_of

_STEPS = "trainer.max_steps"
_TIMED_STEPS, _LEAST_STEPS = 50, 20
_TRAINING_SHARE = 0.7  # the rest goes to timing, compiling, validating and saving


def calibrated(sweep: Sweep, seconds: float, reuse: Path | None, time_limit: TimeLimit) -> Sweep | None:
    """With all lengths multiplied by one factor, or None if the time ran out. An earlier table keeps its lengths."""
    planned = min(point[_STEPS] for point in sweep.points())
    earlier = reuse or Path(sweep.out, RESULTS)
    if reuse or earlier.exists():
        table = read_table(earlier)[0]
        if _STEPS not in table:
            raise InputError(f"{earlier} is not a table of this figure's runs, since it has no column {_STEPS}.")
        shortest = int(table[_STEPS].min())
    elif (step_seconds := _step_seconds(sweep, time_limit)) is None:
        return None
    else:
        trials: list[Any] = trials_of(sweep).all()
        steps = sum(line["pfh"][1] for line in dry_run(sweep)) / trials[0].size.pfh * trials[0].plan.steps
        # No run may repeat data.
        factor = min(_TRAINING_SHARE * seconds / (steps * step_seconds), 1 / max(trial.passes for trial in trials))
        shortest = max(int(factor * planned), _LEAST_STEPS)
        print(f"A step takes {1e3 * step_seconds:.1f} ms, so the shortest runs get {shortest:,} steps.", flush=True)
    axes = [each | {_STEPS: [n * shortest // planned for n in listed(each[_STEPS])]} for each in listed(sweep.axes)]
    return replace(sweep, axes=axes)


def _step_seconds(sweep: Sweep, time_limit: TimeLimit) -> float | None:
    """The mean over its optimizers, each alone on the device. These runs also fill the compiler's cache."""
    axes = {"optimizer": list(dict.fromkeys(point["optimizer"] for point in sweep.points())), _STEPS: _TIMED_STEPS}
    out = Path(sweep.out, "timing")
    timing = replace(sweep, out=str(out), axes=axes, lr=[1e-3], tune={}, search=Search(), workers=1)
    if run_sweep(timing, time_limit=time_limit):
        raise InputError("The runs that time a step have failed. Their output above says why.")
    return None if time_limit.postponed else 3600 * read_table(out)[0]["hours"].mean() / _TIMED_STEPS
