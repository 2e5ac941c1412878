"""Where documents come from. A source remembers its position, so that `prepare` can resume."""

import hashlib
import importlib.metadata
import itertools
import os
import re
import site
import sysconfig
from collections import defaultdict
from collections.abc import Generator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from lit_adana.data.foreign import is_datatrove, is_litdata
from lit_adana.data.preparing.folders import Listed, corpus_files, walk
from lit_adana.data.preparing.hub import Hub
from lit_adana.data.preparing.readers import BinaryFileError, Piece, read_file
from lit_adana.errors import InputError

STDLIB, TORCH_SOURCE, PACKAGES = "python-stdlib", "torch-source", "python-packages"
PRESETS = {
    "fineweb": ("HuggingFaceFW/fineweb", "sample-100BT"),
    "fineweb-10bt": ("HuggingFaceFW/fineweb", "sample-10BT"),
}

# Test suites and generated tables, which differ most between Python's distributions.
_NOT_STDLIB = {"site-packages", "dist-packages", "test", "tests", "idlelib", "lib2to3", "encodings", "pydoc_data"}
_FILE_NAME = re.compile(
    r"\.(txt|md|jsonl?|ndjson|[ct]sv|parquet|arrow|feather|gz|zstd?|bz2|xz|tar|tgz)$", re.IGNORECASE
)


class Source(Protocol):
    identity: dict[str, Any]  # equal for sources that give the same documents

    def pieces(self, position: Any) -> Generator[Piece, None, None]:
        """The documents from `position` on; None is the start."""

    def position(self) -> Any:
        """Plain data that stands for the point after the last piece given out."""

    @property
    def facts(self) -> dict[str, Any]:
        """For the manifest."""


class Files:
    """`seen` are all the files that were looked at, and `files` those of them that hold documents."""

    def __init__(
        self, name: str, seen: list[Path], column: str, encoding: str | None, files: list[Listed] | None = None
    ) -> None:
        self.files = [Listed(path) for path in seen] if files is None else files
        self.left_out: dict[str, set[Path]] = defaultdict(set)  # by the reason
        self._column, self._encoding = column, encoding
        self._at = {"file": 0, "piece": 0, "binary_files": 0}
        self.identity: dict[str, Any] = {"name": name, "column": column, "encoding": encoding}
        self.identity |= {"files": len(seen), "listing": _digest(seen)}
        self._selection: dict[str, Any] = {}
        if self.files != [Listed(path) for path in seen]:
            self.identity["read"] = _digest([path for path, _ in self.files])
            others = set(seen) - {path for path, _ in self.files}
            self.left_out["describe the data set or belong to another split"] = others
            self._selection = {"files_left_out": len(others), "own_validation_split": self.files[0].split == "val"}

    @property
    def facts(self) -> dict[str, Any]:
        return {"binary_files": self._at["binary_files"]} | self._selection

    def position(self) -> Any:
        return dict(self._at)

    def pieces(self, position: Any) -> Generator[Piece, None, None]:
        at = self._at = dict(position or self._at)
        for path, split in self.files[at["file"] :]:
            try:
                for piece in itertools.islice(read_file(path, self._column, self._encoding), at["piece"], None):
                    at["piece"] += 1
                    yield piece._replace(split=split) if split else piece
            except BinaryFileError:
                if len(self.files) == 1:
                    raise
                at["binary_files"] += 1
                self.left_out["hold no text"].add(path)
            at.update(file=at["file"] + 1, piece=0)


def _digest(files: list[Path]) -> str:
    digest = hashlib.sha256()
    for path in files:
        status = path.stat()
        digest.update(os.fsencode(f"{path.name}\0{status.st_size}\0{status.st_mtime_ns}\0"))
    return digest.hexdigest()[:16]


def open_source(
    names: Sequence[str],
    *,
    out: Path,
    column: str,
    encoding: str | None,
    include: str,
    subset: str | None,
    split: str,
    revision: str | None = None,
) -> Source:
    """Files and folders, a preset, or a Hub data set as `owner/name` or `hf:name`."""
    first = names[0]
    if len(names) == 1 and not Path(first).exists():
        installed = {STDLIB: stdlib_files, TORCH_SOURCE: _torch_files, PACKAGES: _package_files}
        if first in installed:
            return Files(first, installed[first](), column, encoding)
        if first.lower() in PRESETS:
            name, preset_subset = PRESETS[first.lower()]
            return Hub(name, subset or preset_subset, split, column, revision)
        hub_name = re.fullmatch(r"\w[\w.-]*/[\w.-]+", first) and not _FILE_NAME.search(first)
        if first.startswith("hf:") or (hub_name and not Path(first).parent.exists()):
            return Hub(first.removeprefix("hf:"), subset, split, column, revision)
    if revision:
        raise InputError("--revision is for a data set on the Hub, and this source is local.")
    seen, files = [], []
    hidden: set[Path] = set()
    for path in (Path(name).expanduser() for name in names):
        if not path.is_dir() and not path.is_file():
            raise InputError(
                f"There is no file or folder {path}. For a Hugging Face data set write hf:NAME, "
                f"or use a preset: {', '.join([*PRESETS, STDLIB, TORCH_SOURCE, PACKAGES])}."
            )
        own = [file for file in walk(path, {out.resolve()}, hidden) if file.match(include)] if path.is_dir() else [path]
        if indexed := [file for file in own if file.suffix == ".idx" and file.with_suffix(".bin").exists()]:
            raise InputError(
                f"{indexed[0].parent} holds Megatron's token ids, not text. Give it to `fit` as data.path."
            )
        ids = [file for file in own if file.suffix == ".npy" or (file.suffix == ".bin" and is_litdata(file.parent))]
        if ids and all(file in ids or file.name.endswith((".csv.gz", "index.json")) for file in own):
            raise InputError(f"{ids[0].parent} holds token ids, not text. Give it to `fit` as data.path.")
        if tokens := [file for file in own if is_datatrove(file)]:
            raise InputError(
                f"{tokens[0].parent} holds datatrove's token ids, not text. Give it to `fit` as data.path."
            )
        seen += own
        files += corpus_files(path, own, split, every_name=include != "*") if path.is_dir() else [Listed(path)]
    if not files:
        raise InputError(f"{' '.join(names)} has no files that match {include!r}.")
    if any(file.split == "val" for file in files):  # a document that drew validation might have a copy in training
        files = [file._replace(split=file.split or "train") for file in files]
    # Validation files come first, so that a limit on the tokens does not lose them.
    source = Files(" ".join(names), seen, column, encoding, sorted(files, key=lambda file: file.split != "val"))
    source.left_out["are hidden"] = hidden
    return source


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


def packages_digest() -> str:
    """Of the names and versions of what is installed."""
    installed = importlib.metadata.distributions(path=site.getsitepackages())
    found = sorted({f"{each.name} {each.version}" for each in installed})
    return hashlib.sha256("\n".join(found).encode()).hexdigest()[:12]


def _package_files() -> list[Path]:
    """The Python files of every installed package that are in UTF-8. Of files with the same content, the first."""
    by_content: dict[bytes, Path] = {}
    for folder in map(Path, site.getsitepackages()):
        for path in sorted(folder.rglob("*.py"), key=lambda path: path.parts):
            with suppress(OSError, UnicodeDecodeError):
                content = path.read_bytes()
                content.decode()
                by_content.setdefault(hashlib.sha256(content).digest(), path)
    return list(by_content.values())
