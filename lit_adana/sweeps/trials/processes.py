"""Starting a program, and ending it with every process that it has started."""

import os
import signal
import subprocess
import uuid
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

running: set["ProcessTree"] = set()  # which a worker takes with it when the sweep is killed

_GRACE_SECONDS = 10.0


def new_mark() -> str:
    """The name of an environment variable, by which the processes that inherit it are found."""
    return f"LIT_ADANA_RUN_{uuid.uuid4().hex}"


class ProcessTree:
    """A signal to its process group would miss children in sessions of their own, such as torchrun's ranks.

    On Linux those are found by their parents or, once they are orphans, by a variable in their environment.
    """

    def __init__(self, arguments: list[str], output: Any) -> None:
        self._variable = new_mark()
        # Or a run that hangs would leave no last lines.
        environment = {"PYTHONUNBUFFERED": "1", self._variable: "1"} | dict(os.environ)
        streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": subprocess.STDOUT}
        self.root = subprocess.Popen(arguments, env=environment, start_new_session=True, **streams)

    def __enter__(self) -> Self:
        running.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        members = marked(self._variable, set())
        with suppress(ProcessLookupError, PermissionError, subprocess.TimeoutExpired):
            os.killpg(self.root.pid, signal.SIGTERM)
            self.root.wait(_GRACE_SECONDS)
        self.kill(members)
        self.root.wait()
        running.discard(self)

    def kill(self, known: set[int]) -> None:
        kill([*marked(self._variable, known), -self.root.pid])


def kill(pids: Iterable[int]) -> None:
    for pid in pids:
        with suppress(ProcessLookupError, PermissionError):
            os.kill(pid, signal.SIGKILL)


def marked(variable: str, known: set[int]) -> set[int]:
    """On Linux: the processes that began with this variable, those `known`, and all that descend from them."""
    members, parents = set(known), {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it has ended, or is another user's
            parents[int(folder.name)] = int((folder / "stat").read_bytes().rpartition(b")")[2].split()[1])
            if variable.encode() in (folder / "environ").read_bytes():
                members.add(int(folder.name))
    while children := {pid for pid, parent in parents.items() if parent in members} - members:
        members |= children
    return members
