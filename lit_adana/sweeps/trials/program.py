"""Running a program that we know nothing about, and reading what it reported."""

import json
import math
import os
import platform
import re
import signal
import subprocess
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from lit_adana.machine import cpu_fields
from lit_adana.signals import StopRequest, requeue_slurm_job
from lit_adana.storage import read_json, write_json
from lit_adana.text import read_text

OUTPUT, RECORD, REPORT = "output.txt", "trial.json", "result.json"

running: set[int] = set()  # the process groups, which a worker takes with it when the sweep is killed

_GRACE_SECONDS = 10.0
_LINE_LIMIT, _REPORT_LIMIT = 1 << 20, 64 << 20
_COLOURS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


class ProgramJob(NamedTuple):
    arguments: list[str]
    folder: Path
    timeout: float | None
    attempts_before: int

    def in_worker(self, gpu_share: float) -> None:
        if recorded_attempts(self.folder) <= self.attempts_before:  # or another sweep has just made this run
            self._run()

    def in_slurm_task(self) -> int:
        status = self._run()
        if status is None:
            requeue_slurm_job()
        return 0 if status == 0 else 1

    def _run(self) -> int | None:
        """Its exit status, which trial.json records, or None if a signal to this process stopped it."""
        output, stop, started = self.folder / OUTPUT, StopRequest(), time.monotonic()
        attempts = len(list(self.folder.glob("output*.txt")))
        if output.exists():  # nothing that an earlier attempt left may pass for this one's loss
            output.replace(self.folder / f"output-{attempts}.txt")
        for name in (RECORD, REPORT):
            (self.folder / name).unlink(missing_ok=True)
        with output.open("wb") as file, stop.listening():
            stop.listen()
            try:
                status, timed_out = self._wait(file, stop, started + (self.timeout or math.inf))
            except (OSError, ValueError) as error:
                file.write(f"{self.arguments[0]} cannot be started: {error}\n".encode())
                status, timed_out = 127, False
        if stop.signal:
            return None
        record = {"arguments": self.arguments, "exit_status": status, "timed_out": timed_out, "attempt": attempts + 1}
        write_json(
            self.folder / RECORD, "trial", record | {"seconds": time.monotonic() - started, "hardware": _hardware()}
        )
        return status

    def _wait(self, output: Any, stop: StopRequest, deadline: float) -> tuple[int, bool]:
        streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": subprocess.STDOUT}
        environment = {"PYTHONUNBUFFERED": "1"} | dict(os.environ)  # or a run that hangs would leave no last lines
        with subprocess.Popen(self.arguments, env=environment, start_new_session=True, **streams) as process:
            running.add(process.pid)
            try:
                while process.poll() is None and not stop.signal and time.monotonic() < deadline:
                    with suppress(subprocess.TimeoutExpired):
                        process.wait(0.2)
                cut_short = process.poll() is None
                signal_group(process.pid, signal.SIGTERM)
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_GRACE_SECONDS)
            finally:
                signal_group(process.pid, signal.SIGKILL)  # its children too
                running.discard(process.pid)
        return process.returncode, cut_short


def recorded_attempts(folder: Path) -> int:
    return read_json(folder / RECORD, "trial")["attempt"] if (folder / RECORD).exists() else 0


def signal_group(leader: int, number: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, number)


def _hardware() -> str:
    """Without torch, whose look at a GPU would keep some of its memory."""
    with suppress(OSError, subprocess.SubprocessError):
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        query = ["nvidia-smi", "--query-gpu=name", "--format=csv,noheader"]
        names = subprocess.run(query, capture_output=True, text=True, check=True, timeout=60).stdout.splitlines()
        if names and visible != "":
            return f"{len(visible.split(',') if visible else names)} x {' or '.join(sorted(set(names)))}"
    fields = cpu_fields("model name", "cpu family", "model")
    name = ", ".join(f"{key.split()[-1]} {value}" for key, value in fields.items()) or platform.machine()
    return f"cpu ({name}, threads: {os.environ.get('OMP_NUM_THREADS', 'all')})"


def reported(folder: Path, patterns: Mapping[str, str]) -> dict[str, float]:
    """The numbers in its result.json, and those that `patterns` last match in its output."""
    numbers: dict[str, Any] = {}
    with suppress(ValueError):  # there is none, or it is not ours to read
        content = json.loads(read_text(folder / REPORT, _REPORT_LIMIT))
        numbers = _flat(content) if isinstance(content, dict) else {}
    compiled = {name: re.compile(pattern) for name, pattern in patterns.items()}
    with (folder / OUTPUT).open(encoding="utf-8", errors="replace") as file:
        while compiled and (line := file.readline(_LINE_LIMIT)):
            for name, pattern in compiled.items():
                for match in pattern.finditer(_COLOURS.sub("", line).rstrip("\n")):
                    numbers[name] = match[name if name in pattern.groupindex else min(pattern.groups, 1)]
    return {name: number for name, value in numbers.items() if (number := _number(name, value)) is not None}


def _flat(content: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in content.items():
        flat |= _flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat


def _number(name: str, value: Any) -> float | None:
    if isinstance(value, str):
        text = value.strip().lstrip("'\"([=:").rstrip("'\")]},;.|")
        if name != "val_loss" and re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+", text):
            text = text.replace(",", "")
        with suppress(ValueError):
            return int(text) if text.isdigit() else float(text)
    return value if isinstance(value, int | float) and not isinstance(value, bool) else None
