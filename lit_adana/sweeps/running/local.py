"""Running trials on this machine, with its GPUs or its cores shared out among workers."""

import math
import multiprocessing
import os
import queue
import signal
import sys
import threading
import traceback
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from pathlib import Path

from lit_adana.errors import InputError, warnings_as_lines
from lit_adana.machine import cores
from lit_adana.storage import locked
from lit_adana.sweeps.trials import processes
from lit_adana.sweeps.trials.trial import Job, Trial


class LocalWorkers:
    """A worker lives on between runs, since a small run takes less time than importing and compiling."""

    def __init__(self, workers: int | None, trials: list[Trial]) -> None:
        if any(trial.nodes > 1 for trial in trials):
            raise InputError("Runs on several nodes need the sweep's `slurm` section.")
        devices = max(trial.devices for trial in trials)
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        gpus = (visible.split(",") if visible else [str(i) for i in range(1024)])[: _gpu_count()]
        if 0 < len(gpus) < devices:
            raise InputError(f"A run needs {devices} GPUs, and this machine has {len(gpus)}. Lower trainer.devices.")
        self.capacity = workers or max((len(gpus) or cores()) // devices, 1)
        self._idle: queue.Queue[_Worker] = queue.Queue()
        self._workers = []
        for index in range(self.capacity):
            threads = os.environ.get("OMP_NUM_THREADS") or str(max(cores() // (self.capacity * devices), 1))
            environment = {"OMP_NUM_THREADS": threads}
            if gpus:
                share = [gpus[(index * devices + offset) % len(gpus)] for offset in range(devices)]
                environment["CUDA_VISIBLE_DEVICES"] = ",".join(share)
            runs_on_a_gpu = math.ceil(self.capacity * devices / len(gpus)) if gpus else 1
            self._workers.append(_Worker(environment, 1 / runs_on_a_gpu))
            self._idle.put(self._workers[-1])

    def execute(self, trial: Trial) -> Path:
        """Blocks until the run's process is through. Returns its log."""
        worker, log = self._idle.get(), trial.folder / "log.txt"
        try:
            worker.execute(trial, log)
        finally:
            self._idle.put(worker)
        return log

    def close(self) -> None:
        for worker in self._workers:
            worker.stop()


def _gpu_count() -> int:
    import torch  # a worker that runs a user's program needs none of it

    return torch.cuda.device_count()


class _Worker:
    def __init__(self, environment: dict[str, str], gpu_share: float) -> None:
        self._environment, self._gpu_share = environment, gpu_share
        self._pool: ProcessPoolExecutor | None = None
        self._pid, self._busy, self._stopped = 0, False, False
        self._lock = threading.Lock()  # the pool is `execute`'s while it is busy, and otherwise `stop`'s
        self._mark = processes.new_mark()  # which all that it starts inherits

    def execute(self, trial: Trial, log: Path) -> None:
        trial.folder.mkdir(parents=True, exist_ok=True)
        with self._lock:
            if self._stopped:
                return
            self._busy = True
        succeeded = False
        try:
            if self._pool is None:
                context, environment = multiprocessing.get_context("spawn"), self._environment | {self._mark: "1"}
                self._pool = ProcessPoolExecutor(1, context, _start_worker, (environment,))
                self._pid = self._pool.submit(os.getpid).result()
            if not self._stopped:
                succeeded = self._pool.submit(_carry_out, trial.job(), log, self._gpu_share).result()
        except BrokenProcessPool:
            processes.kill(processes.marked(self._mark, set()))
            cause = "The sweep stopped it." if self._stopped else "The process was killed, perhaps for lack of memory."
            with log.open("a") as file:
                print(cause, file=file)
        finally:
            with self._lock:
                self._busy = False
                if self._stopped or not succeeded:  # after a fault, the device may be unusable
                    self._shut_down()

    def stop(self) -> None:
        """A run under way saves at its next step."""
        with self._lock:
            self._stopped = True
            if not self._busy:
                self._shut_down()
            elif self._pid:
                with suppress(ProcessLookupError):
                    os.kill(self._pid, signal.SIGTERM)

    def _shut_down(self) -> None:
        if self._pool:
            self._pool.shutdown()
        self._pool, self._pid = None, 0


def _start_worker(environment: dict[str, str]) -> None:
    os.setpgrp()  # Ctrl-C goes to the sweep alone, which then stops its workers
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        del os.environ[name]  # inside an allocation, these runs are not the job's tasks
    os.environ.update(environment)
    threading.Thread(target=_end_with_the_sweep, daemon=True).start()


def _end_with_the_sweep() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    for tree in list(processes.running):
        tree.kill(set())
    os.killpg(0, signal.SIGKILL)


def _carry_out(job: Job, log: Path, gpu_share: float) -> bool:
    with log.open("a") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    try:
        # Another sweep may be making this very run.
        with locked(log.parent, wait=True, name=".claim"), warnings_as_lines():
            job.in_worker(gpu_share)
    except Exception:
        traceback.print_exc()
        return False
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
    return True
