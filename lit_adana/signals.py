"""Turning a signal into a request to stop, and putting a stopped SLURM job back in the queue."""

import os
import re
import signal
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# submitit announces a time limit with SIGUSR2.
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGINT)


class StopRequest:
    """Notes a signal, for the training loop to act on between steps."""

    def __init__(self) -> None:
        self.signal = 0

    def listen(self, numbers: tuple[int, ...] = _STOP_SIGNALS) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                signal.signal(number, self._note)

    @contextmanager
    def listening(self) -> Iterator[None]:
        before = {number: signal.getsignal(number) for number in _STOP_SIGNALS}
        # Until training starts there is nothing to save, and a rank that waits for the others must stay killable.
        self.listen((signal.SIGUSR1, signal.SIGUSR2))
        try:
            yield
        finally:
            if threading.current_thread() is threading.main_thread():
                for number, handler in before.items():
                    signal.signal(number, handler or signal.SIG_DFL)

    def _note(self, number: int, _: Any) -> None:
        if number == self.signal == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait
        self.signal = number


def requeue_slurm_job(*, is_asked: bool = True) -> None:
    """Requeue this process's job if SLURM is ending it, or if that was asked for and it is still running."""
    if not (job := os.environ.get("SLURM_JOB_ID")):
        return
    if "SLURM_ARRAY_JOB_ID" in os.environ:  # the bare id of an array's last task names the whole array
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        hidden_too = os.environ | {"SCONTROL_ALL": "1"}  # as with --all, for a job in a hidden partition
        show = ["scontrol", "show", "job", job]
        status = subprocess.run(show, env=hidden_too, capture_output=True, text=True, timeout=60).stdout
        is_running = not re.search("JobState=(?!RUNNING)", status)
        is_wanted = is_running and (is_asked or re.search(r"\bPreemptTime=\d", status))
        if (is_wanted or "Reason=TimeLimit" in status) and "BatchFlag=0" not in status:
            subprocess.run(["scontrol", "requeue", job], check=True, timeout=60)
    except (OSError, subprocess.SubprocessError) as error:
        warnings.warn(f"Job {job} could not be requeued ({error}). Submit it again to resume.", stacklevel=1)


def run_in_child(arguments: list[str]) -> int:
    """Run a command of this package, and pass SIGTERM on. Lightning starts ranks by repeating the command line."""
    with subprocess.Popen([sys.executable, "-m", "lit_adana", *arguments]) as process:
        before = signal.signal(signal.SIGTERM, lambda *_: process.terminate())
        try:
            return process.wait()
        finally:
            signal.signal(signal.SIGTERM, before)
