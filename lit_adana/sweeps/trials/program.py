"""Running a program that we know nothing about, and reading what it reported."""

import json
import math
import os
import platform
import re
import shutil
import subprocess
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from lit_adana.credentials import hidden
from lit_adana.machine import cpu_traits
from lit_adana.signals import StopRequest, requeue_slurm_job
from lit_adana.storage import read_json, write_json
from lit_adana.sweeps.trials import inputs
from lit_adana.sweeps.trials.processes import ProcessTree
from lit_adana.text import read_text

OUTPUT, RECORD, REPORT = "output.txt", "trial.json", "result.json"

_REPORT_LIMIT = 64 << 20
_OUR_FILES = re.compile(r"output(-\d+)?\.txt|log\.txt|trial\.json|stopped\.json|slurm|\..*")
_COLOURS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


class ProgramJob(NamedTuple):
    arguments: list[str]
    folder: Path
    timeout: float | None
    read: dict[str, str]  # a pattern for each number in its output
    measure: str
    code: tuple[Path, ...] = ()  # the files that the run's name stands for already
    secrets: tuple[str, ...] = ()  # the environment variables that stand in `arguments` for their values

    def in_worker(self, gpu_share: float) -> None:
        if not self.outcome():  # which another sweep may just have made
            self._run()

    def in_slurm_task(self) -> int:
        status = 0 if self.outcome() else self._run()
        if status is None:
            requeue_slurm_job()
        return 0 if status == 0 else 1

    def outcome(self) -> dict[str, Any] | None:
        """Read anew each time, so that a corrected pattern costs no training."""
        found = self.ending()
        return found if found and found["status"] in ("finished", "diverged") else None

    def ending(self) -> dict[str, Any] | None:
        if not (self.folder / RECORD).exists() or not (self.folder / OUTPUT).exists():
            return None
        record, numbers = read_json(self.folder / RECORD, "trial"), reported(self.folder, self.read)
        value = numbers.get(self.measure)
        if value is not None and not math.isfinite(value):  # whether or not the program then gave up
            status = "diverged"
        elif record["timed_out"] or record["exit_status"]:
            status = "timed out" if record["timed_out"] else "crashed"
        else:
            status = "no loss" if value is None else "finished"
        # A later attempt may have gone on from a checkpoint, and then its time is not the run's.
        timed = {"hours": record["seconds"] / 3600 if record["attempt"] == 1 else None, "hardware": record["hardware"]}
        results = {name: numbers.get(name) if status == "finished" else None for name in ("val_loss", self.measure)}
        return timed | numbers | {"status": status} | results

    def inputs(self) -> dict[str, str]:
        """The fingerprints of the data that its last attempt has read."""
        return read_json(self.folder / RECORD, "trial").get("inputs", {}) if (self.folder / RECORD).exists() else {}

    def has_left_files(self) -> bool:
        """Of its own, from which it may go on."""
        return any(not _OUR_FILES.fullmatch(path.name) for path in self.folder.iterdir())

    def _run(self) -> int | None:
        """Its exit status, which trial.json records, or None if a signal to this process stopped it."""
        output, stop, started = self.folder / OUTPUT, StopRequest(), time.monotonic()
        attempts = len(list(self.folder.glob("output*.txt")))
        if output.exists():  # nothing that an earlier attempt left may pass for this one's loss
            output.replace(self.folder / f"output-{attempts}.txt")
        for name in (RECORD, REPORT):
            (self.folder / name).unlink(missing_ok=True)
        named = [name for name in inputs.paths_among(self.arguments[1:]) if self._may_be_data(Path(name).resolve())]
        before = {name: inputs.stamp(name) for name in named}
        with output.open("w+b") as file, stop.listening():
            stop.listen()
            try:
                status, timed_out = self._wait(file, stop, started + (self.timeout or math.inf))
            except (OSError, ValueError) as error:
                file.write(f"{self.arguments[0]} cannot be started: {error}\n".encode())
                status, timed_out = 127, False
            if not output.exists():  # the program has cleared its folder, and the open file is the only copy
                self.folder.mkdir(parents=True, exist_ok=True)
                file.seek(0)
                output.write_bytes(file.read())
        self._hide_secrets_in(output)
        if stop.signal:
            return None
        record = {"arguments": self.arguments, "exit_status": status, "timed_out": timed_out, "attempt": attempts + 1}
        record |= {"seconds": time.monotonic() - started, "hardware": _hardware()}
        untouched = [name for name in named if before[name] and inputs.stamp(name) == before[name]]
        write_json(self.folder / RECORD, "trial", record | {"inputs": {n: inputs.fingerprint(n) for n in untouched}})
        return status

    def _may_be_data(self, path: Path) -> bool:
        """A launcher or an interpreter lies on the path, and differs between machines."""
        is_program = path.is_file() and os.access(path, os.X_OK) and shutil.which(path.name)
        is_ours = path.is_relative_to(self.folder.resolve()) or self.folder.resolve().is_relative_to(path)
        return not (path in self.code or is_program or is_ours)

    def _revealed(self) -> list[str]:
        arguments = self.arguments
        for name in self.secrets:
            if name not in os.environ:
                raise ValueError("its secret travels in the environment, which this job has not been given")
            arguments = [argument.replace(f"${{{name}}}", os.environ[name]) for argument in arguments]
        return arguments

    def _hide_secrets_in(self, output: Path) -> None:
        """Many programs print their arguments."""
        if secrets := [os.environ[name] for name in self.secrets if name in os.environ]:
            text = output.read_bytes().decode(errors="surrogateescape")
            output.write_bytes(hidden(text, secrets).encode(errors="surrogateescape"))

    def _wait(self, output: Any, stop: StopRequest, deadline: float) -> tuple[int, bool]:
        with ProcessTree(self._revealed(), output) as tree:
            process = tree.root
            while process.poll() is None and not stop.signal and time.monotonic() < deadline:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.2)
            cut_short = process.poll() is None
        return process.returncode, cut_short


def _hardware() -> str:
    """Without torch, whose look at a GPU would keep some of its memory."""
    with suppress(OSError, subprocess.SubprocessError):
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        query = ["nvidia-smi", "--query-gpu=name", "--format=csv,noheader"]
        names = subprocess.run(query, capture_output=True, text=True, check=True, timeout=60).stdout.splitlines()
        if names and visible != "":
            return f"{len(visible.split(',') if visible else names)} x {' or '.join(sorted(set(names)))}"
    name = ", ".join(cpu_traits("model name", "cpu family", "model")) or platform.machine()
    return f"cpu ({name}, threads: {os.environ.get('OMP_NUM_THREADS', 'all')})"


def reported(folder: Path, patterns: Mapping[str, str]) -> dict[str, float]:
    """The numbers in its result.json, and those that `patterns` last match in its output."""
    numbers: dict[str, Any] = {}
    with suppress(ValueError):  # there is none, or it is not ours to read
        content = json.loads(read_text(folder / REPORT, _REPORT_LIMIT))
        numbers = _flat(content) if isinstance(content, dict) else {}
    compiled = {name: re.compile(pattern) for name, pattern in patterns.items()}
    with (folder / OUTPUT).open(encoding="utf-8", errors="replace") as file:
        for line in file if compiled else ():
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
