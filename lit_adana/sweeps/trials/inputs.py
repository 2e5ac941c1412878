"""The data that a command's arguments name, so that a result is not kept after the data has changed.

An argument does not say whether it is read or written. A file counts as read if it was there before the run, and the
run has left it untouched.
"""

import hashlib
import os
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from lit_adana import source_code

_READ_UP_TO = 64 << 20  # of one file. A larger one is also known by the time of its last change
_MOST_FILES_READ = 1000  # of one folder. Beyond that, its files are known by their names, sizes and times

Stamp = list[tuple[str, int, int]]


def paths_among(arguments: Iterable[str]) -> list[str]:
    """Files and folders. The working folder and those above it hold everything, the sweep's own files too."""
    names = [name for argument in arguments for name in (argument, argument.partition("=")[2])]
    names += [part for name in names if "," in name for part in name.split(",")]
    # These take any text for a name, however long.
    found = [name for name in dict.fromkeys(names) if os.path.isfile(name) or os.path.isdir(name)]  # noqa: PTH112, PTH113
    return [name for name in found if not Path.cwd().is_relative_to(Path(name).resolve())]


def stamp(name: str) -> Stamp:
    """What changes whenever a file is written."""
    path, entries = Path(name), []
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file() and "__pycache__" not in file.parts:
            status = file.stat()
            entries.append((str(file.relative_to(path)), status.st_size, status.st_mtime_ns))
    return entries


def fingerprint(name: str) -> str | None:
    """By the content, as far as that is quickly read. None if it is not there."""
    entries, digest = stamp(name), hashlib.sha256()
    for relative, size, changed_at in entries:
        is_read = size <= _READ_UP_TO and len(entries) <= _MOST_FILES_READ
        content = source_code.fingerprint(Path(name, relative)) if is_read else f"{size} {changed_at}"
        digest.update(os.fsencode(f"{relative}\0{content}\0"))
    return digest.hexdigest()[:12] if entries else None


class Inputs:
    """The files as one start of a sweep first sees them."""

    def __init__(self) -> None:
        self._fingerprint = cache(fingerprint)

    def changed(self, recorded: dict[str, str]) -> list[Path]:
        """One that is gone says nothing, as on a machine that has the results alone."""
        return [Path(name) for name, before in recorded.items() if self._fingerprint(name) not in (None, before)]
