"""Running trials as SLURM jobs, through submitit."""

import os
import re
import subprocess
import threading
import time
import warnings
from pathlib import Path
from typing import Any

from lit_adana.errors import InputError, import_for
from lit_adana.storage import write_atomically
from lit_adana.sweeps.trials.trial import Job, Trial

_POLL_SECONDS, _PATIENCE_SECONDS = 10.0, 24 * 3600.0
_SQUEUE_PATIENCE_SECONDS = 30 * 60.0
_PASSING = re.compile("MaxSubmit|SubmitJob|temporarily un|timed out|Unable to contact|try again", re.IGNORECASE)


class SlurmJobs:
    """One job for each run. A job requeues itself when stopped, and outlives the sweep, which finds it again."""

    def __init__(self, workers: int | None, parameters: dict[str, Any]) -> None:
        self._submitit = import_for("A sweep on SLURM", "submitit")
        self.capacity, self._parameters = workers or 64, parameters
        self._closed, self._lock = threading.Event(), threading.Lock()
        self._queue: set[str] = set()
        self._asked_at = -_POLL_SECONDS
        self._failing_since: float | None = None

    def executor(self, trial: Trial) -> Any:
        parameters = {"job_name": trial.folder.name, "nodes": trial.nodes, "ntasks_per_node": trial.slurm_tasks}
        parameters |= {"time": 24 * 60, "signal_delay_s": 300, "stderr_to_stdout": True} | self._parameters
        if parameters.get("gpus_per_node") == "auto":
            parameters["gpus_per_node"] = trial.devices
        parameters["srun_args"] = ["--kill-on-bad-exit=1", *self._parameters.get("srun_args", [])]
        parameters["additional_parameters"] = {"requeue": True} | self._parameters.get("additional_parameters", {})
        try:
            executor = self._submitit.SlurmExecutor(trial.folder / "slurm")
            executor.update_parameters(**parameters)
        except (RuntimeError, ValueError) as error:
            raise InputError(f"slurm: {error}") from error
        return executor

    def execute(self, trial: Trial) -> Path:
        """Blocks until the job has left the queue. Returns its log."""
        record = trial.folder / "slurm" / "job_id"
        job = record.read_text() if record.exists() else None
        if job is None or not self._is_queued(job, time.monotonic()):
            write_atomically(record, job := self._submit(trial))
        submitted = time.monotonic()
        while not self._closed.wait(_POLL_SECONDS) and self._is_queued(job, submitted):
            pass
        return record.with_name(f"{job}_0_log.out")

    def _submit(self, trial: Trial) -> str:
        """Waits out a limit on submissions or a busy controller, for up to a day."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            try:
                return self.executor(trial).submit(_task, trial.job()).job_id
            except self._submitit.core.utils.FailedJobError as error:
                if _PASSING.search(str(error)) and time.monotonic() < deadline:
                    warnings.warn(f"SLURM takes no job now, so the sweep waits: {error}", stacklevel=1)
                    if not self._closed.wait(3 * _POLL_SECONDS):
                        continue
                raise InputError(f"SLURM refused the job: {error}") from error

    def _is_queued(self, job: str, since: float) -> bool:
        """By squeue, asked once for all jobs. submitit would ask sacct, which needs an accounting database."""
        with self._lock:
            if self._asked_at < max(since, time.monotonic() - _POLL_SECONDS):
                now = time.monotonic()
                # A job that squeue leaves out counts as ended: in a hidden partition, or by the user's own filters.
                command = ["squeue", "--me", "--all", "--noheader", "--format=%i"]
                unfiltered = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
                answer = subprocess.run(command, env=unfiltered, capture_output=True, text=True)
                self._asked_at = now
                if answer.returncode:
                    self._note_failure(" ".join(answer.stderr.split()) or f"status {answer.returncode}", now)
                else:
                    self._queue, self._failing_since = set(answer.stdout.split()), None
            return self._failing_since is not None or job in self._queue  # a busy controller may well have the job

    def _note_failure(self, message: str, now: float) -> None:
        minutes = f"{_SQUEUE_PATIENCE_SECONDS / 60:.0f} minutes"
        if self._failing_since is None:
            self._failing_since = now
            warnings.warn(f"squeue has failed ({message}). The sweep keeps asking for {minutes}.", stacklevel=1)
        elif now - self._failing_since > _SQUEUE_PATIENCE_SECONDS:
            raise InputError(
                f"squeue has failed for {minutes} ({message}). The finished runs are kept and the jobs go on. "
                "Repeat the command once it works."
            )

    def close(self) -> None:
        self._closed.set()


def _task(job: Job) -> int:
    return job.in_slurm_task()
