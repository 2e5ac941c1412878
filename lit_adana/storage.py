"""Files that survive a crash and a new release: atomic writes, format versions, folder locks."""

import errno
import json
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lit_adana.errors import InputError

# Raising one of these needs a migration, and a new sample beside the old ones in tests/samples/formats.
FORMAT_VERSIONS = {
    "manifest": 1,
    "checkpoint": 2,
    "result": 1,
    "law": 1,
    "fits": 1,
    "trial": 1,
    "sweep": 1,
    "ledger": 1,
}


def stamped(kind: str, content: dict[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSIONS[kind], **content}


def check_version(kind: str, content: Any, path: Path) -> None:
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} is not a lit_adana {kind}: it has no format_version.")
    if version > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{path} is a {kind} of format version {version}, and this release reads up to "
            f"version {FORMAT_VERSIONS[kind]}. Upgrade lit_adana."
        )


def sync(path: Path) -> None:
    """Force a file, or a folder's list of names, to disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def write_atomically(path: Path, text: str) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(text, encoding="utf-8", newline="")
    sync(partial)
    partial.replace(path)


def to_json(content: Any, indent: int | None = 2) -> str:
    """Strict JSON: NaN becomes null, and an infinity a string."""

    def plain(value: Any) -> Any:
        if hasattr(value, "tolist"):
            value = value.tolist()
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value

    return json.dumps(plain(content), indent=indent, allow_nan=False, default=str)


def as_json(content: Any) -> Any:
    """As it would come back from a file."""
    return json.loads(to_json(content))


def write_json(path: Path, kind: str, content: dict[str, Any]) -> None:
    write_atomically(path, to_json(stamped(kind, content)) + "\n")


def read_json(path: Path, kind: str | None) -> Any:
    """`kind` is None for another program's file, which has no format version."""
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON ({error}). Restore it from a copy.") from error
    if kind:
        check_version(kind, content, path)
    return content


@contextmanager
def locked(folder: Path, *, wait: bool = False, name: str = ".lock") -> Iterator[None]:
    """Hold `folder` against other processes. The system frees the lock if this one dies."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / name, fallback_to_soft=False)  # a soft lock would outlive a kill
    try:
        lock.acquire(blocking=wait)
    except Timeout:
        raise InputError(f"Another process is using {folder}. Wait for it, or choose another folder.") from None
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
            raise
        warnings.warn(f"{folder} is on a file system without locks. Start one process on it.", stacklevel=3)
    try:
        yield
    finally:
        lock.release()


class Records:
    """Numbers by optimizer step, one JSON object a line."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def append(self, step: int, values: dict[str, Any]) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(to_json({"step": step, **values}, indent=None) + "\n")

    def read(self) -> list[dict[str, Any]]:
        if not self.path.exists():
            return []
        # A last line without its newline was cut short by a kill.
        return [json.loads(line) for line in self.path.read_text(encoding="utf-8").split("\n")[:-1]]

    def rewind(self, step: int) -> None:
        """Drop what a resumed run is about to write again."""
        if self.path.exists():
            kept = [record for record in self.read() if step and record["step"] <= step]
            write_atomically(self.path, "".join(to_json(record, indent=None) + "\n" for record in kept))
