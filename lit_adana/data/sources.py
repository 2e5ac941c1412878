"""Where documents come from. A source remembers its position, so that `prepare` can resume."""

import hashlib
import importlib.metadata
import itertools
import os
import re
import sysconfig
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

from lit_adana.data.readers import BinaryFileError, Piece, document_of, read_file
from lit_adana.errors import InputError

STDLIB, TORCH_SOURCE = "python-stdlib", "torch-source"
PRESETS = {
    "fineweb": ("HuggingFaceFW/fineweb", "sample-100BT"),
    "fineweb-10bt": ("HuggingFaceFW/fineweb", "sample-10BT"),
}

# Test suites and generated tables, which differ most between Python's distributions.
_NOT_STDLIB = {
    "site-packages",
    "dist-packages",
    "test",
    "tests",
    "idlelib",
    "lib2to3",
    "encodings",
    "pydoc_data",
}
_FILE_NAME = re.compile(r"\.(txt|md|jsonl?|ndjson|[ct]sv|parquet|gz|zstd?|bz2|xz)$", re.IGNORECASE)


class Source(Protocol):
    identity: dict[str, Any]  # equal for sources that give the same documents

    def pieces(self, position: Any) -> Generator[Piece, None, None]:
        """The documents from `position` on; None is the start."""

    def position(self) -> Any:
        """Plain data that stands for the point after the last piece given out."""

    @property
    def binary_files(self) -> int: ...


class Files:
    def __init__(self, name: str, files: list[Path], column: str, encoding: str | None) -> None:
        self._files, self._column, self._encoding = files, column, encoding
        self._at = {"file": 0, "piece": 0, "binary_files": 0}
        self.identity: dict[str, Any] = {"name": name, "column": column, "encoding": encoding}
        self.identity |= {"files": len(files), "listing": _digest(files)}

    @property
    def binary_files(self) -> int:
        return self._at["binary_files"]

    def position(self) -> Any:
        return dict(self._at)

    def pieces(self, position: Any) -> Generator[Piece, None, None]:
        at = self._at = dict(position or self._at)
        for path in self._files[at["file"] :]:
            try:
                for piece in itertools.islice(read_file(path, self._column, self._encoding), at["piece"], None):
                    at["piece"] += 1
                    yield piece
            except BinaryFileError:
                if len(self._files) == 1:
                    raise
                at["binary_files"] += 1
            at.update(file=at["file"] + 1, piece=0)


def _digest(files: list[Path]) -> str:
    digest = hashlib.sha256()
    for path in files:
        status = path.stat()
        digest.update(os.fsencode(f"{path.name}\0{status.st_size}\0{status.st_mtime_ns}\0"))
    return digest.hexdigest()[:16]


class Hub:
    """A Hugging Face data set, streamed."""

    binary_files = 0

    def __init__(self, name: str, subset: str | None, split: str, column: str) -> None:
        self.identity: dict[str, Any] = {"name": name, "subset": subset, "split": split, "column": column}
        self._stream: Any = None

    def position(self) -> Any:
        return self._stream.state_dict()

    def pieces(self, position: Any) -> Generator[Piece, None, None]:
        import datasets

        name, subset, split, column = self.identity.values()
        remedy = "If it is a local path, check its spelling; otherwise check the name, --subset and the network."
        try:
            self._stream = datasets.load_dataset(name, subset, split=split, streaming=True)
            if position:
                self._stream.load_state_dict(position)
            remedy = "Run the same command again to go on from here."
            for record in self._stream:
                yield document_of(record, column, name)
        except InputError:
            raise
        except Exception as error:  # HTTP, file-system and Arrow faults share no base class
            cause = str(error).strip().partition("\n")[0]
            raise InputError(f"The Hugging Face data set {name} could not be read: {cause} {remedy}") from error


def open_source(
    names: Sequence[str],
    *,
    out: Path,
    column: str,
    encoding: str | None,
    include: str,
    subset: str | None,
    split: str,
) -> Source:
    """Files and folders, a preset, or a Hub data set as `owner/name` or `hf:name`."""
    first = names[0]
    if len(names) == 1 and not Path(first).exists():
        if first in (STDLIB, TORCH_SOURCE):
            return Files(first, stdlib_files() if first == STDLIB else _torch_files(), column, encoding)
        if first.lower() in PRESETS:
            name, preset_subset = PRESETS[first.lower()]
            return Hub(name, subset or preset_subset, split, column)
        hub_name = re.fullmatch(r"\w[\w.-]*/[\w.-]+", first) and not _FILE_NAME.search(first)
        if first.startswith("hf:") or (hub_name and not Path(first).parent.exists()):
            return Hub(first.removeprefix("hf:"), subset, split, column)
    files = []
    for path in (Path(name).expanduser() for name in names):
        if not path.is_dir() and not path.is_file():
            raise InputError(
                f"There is no file or folder {path}. For a Hugging Face data set write hf:NAME, "
                f"or use a preset: {', '.join([*PRESETS, STDLIB, TORCH_SOURCE])}."
            )
        files += [file for file in _walk(path, {out.resolve()}) if file.match(include)] if path.is_dir() else [path]
    if not files:
        raise InputError(f"{' '.join(names)} has no files that match {include!r}.")
    return Files(" ".join(names), files, column, encoding)


def _walk(folder: Path, visited: set[Path]) -> Iterator[Path]:
    """Visible files, in an order that no file system or locale changes."""
    visited.add(folder.resolve())
    for path in sorted(folder.iterdir(), key=lambda path: path.name):
        if path.name.startswith(".") or path.name in ("__MACOSX", "desktop.ini"):
            continue
        if path.is_dir():
            if path.resolve() not in visited:
                yield from _walk(path, visited)
        elif path.is_file() or not path.exists():  # a broken link must fail, not vanish
            yield path


def stdlib_files() -> list[Path]:
    root = Path(sysconfig.get_path("stdlib"))
    files = []
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = [name for name in subfolders if name.isidentifier() and name not in _NOT_STDLIB]
        files += [Path(folder, name) for name in names if name.endswith(".py") and "sysconfigdata" not in name]
    return sorted(files, key=lambda path: path.parts)


def _torch_files() -> list[Path]:
    """Without its tests' tables, and without the files that differ between its builds."""
    root = Path(str(importlib.metadata.distribution("torch").locate_file("torch")))
    left_out = {"testing", "test", "include", "share", "lib", "bin", "version.py"}
    files = [path for path in root.rglob("*.py") if not left_out.intersection(path.relative_to(root).parts)]
    return sorted(files, key=lambda path: path.parts)
