"""Token shards in llm.c's layout: 256 int32 (magic, version, token count, zeros), then the ids."""

import copy
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lit_adana.data.foreign import (
    bare_dtype,
    datatrove_layout,
    is_datatrove,
    is_litdata,
    is_npy,
    litdata_layout,
    megatron_index,
    npy_layout,
)
from lit_adana.errors import InputError
from lit_adana.storage import sync

HEADER_BYTES, _SCANNED = 1024, 1 << 22
_LAYOUTS: dict[tuple[int, int], np.dtype] = {(20240520, 1): np.dtype("<u2"), (20240801, 7): np.dtype("<u4")}


def id_dtype(vocab_size: int) -> np.dtype:
    return np.dtype("<u2" if vocab_size <= 1 << 16 else "<u4")


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Shard:
    """One file of ids. Megatron's have an index in place of the header, and nanoGPT's have neither."""

    def __init__(self, path: Path, id_bits: int | None = None) -> None:
        self.path = path
        size = path.stat().st_size
        magic, version, count = np.fromfile(path, "<i4", 3).tolist() if size >= 12 else (0, 0, 0)
        self.lengths: np.ndarray | None = None  # of its sequences, if an index gives them
        if path.with_suffix(".idx").exists():
            self.dtype, self.lengths = megatron_index(path.with_suffix(".idx"))
            self.offset, self.tokens = 0, int(self.lengths.sum(dtype=np.int64))
        elif path.suffix.lower() == ".npy" and is_npy(path):
            self.dtype, self.offset, self.tokens = npy_layout(path)
        elif is_datatrove(path):
            (self.dtype, self.tokens, self.lengths), self.offset = datatrove_layout(path), 0
        elif is_litdata(path.parent):
            self.dtype, self.offset, self.tokens = litdata_layout(path)
        elif (magic, version) in _LAYOUTS:
            self.dtype, self.offset, self.tokens = _LAYOUTS[magic, version], HEADER_BYTES, count
        elif magic in (known for known, _ in _LAYOUTS):
            raise InputError(f"{path} is a shard of version {version}, which this release cannot read.")
        elif path.name.lower() in ("train.bin", "val.bin") or path.suffix.lower() == ".npy":
            self.dtype, self.offset = bare_dtype(path, id_bits), 0
            self.tokens = -(-size // self.dtype.itemsize)
        else:
            raise InputError(
                f"{path} is not a token shard: it has neither llm.c's header nor a Megatron .idx. Remove it."
            )
        expected = self.offset + self.tokens * self.dtype.itemsize
        if size != expected:
            raise InputError(
                f"{path} has {size:,} bytes, but its {self.tokens:,} tokens need {expected:,}. "
                "It is cut short or damaged: copy or prepare it again."
            )

    def cut(self, at: int) -> tuple["Shard", "Shard"]:
        """The ids before `at`, and those from there on."""
        first, second = copy.copy(self), copy.copy(self)
        first.tokens, second.tokens, second.offset = at, self.tokens - at, self.offset + at * self.dtype.itemsize
        return first, second

    def ids(self) -> np.ndarray:
        if not self.tokens:
            return np.empty(0, self.dtype)
        return np.memmap(self.path, self.dtype, "r", self.offset, (self.tokens,))

    def holds(self, token: int) -> bool:
        return any(token in stretch for stretch in self.stretches())

    def after_last(self, token: int, before: int) -> int:
        """The place after the last such token among the first `before`, or 0 if there is none."""
        for stop in range(before, 0, -_SCANNED):
            start = max(stop - _SCANNED, 0)
            if len(found := np.flatnonzero(self.read(start, stop - start) == token)):
                return start + int(found[-1]) + 1
        return 0

    def stretches(self, first: int = 0) -> Iterator[np.ndarray]:
        """Its ids from there on. Unlike a map of the file, they do not stay in memory."""
        return (self.read(start, min(_SCANNED, self.tokens - start)) for start in range(first, self.tokens, _SCANNED))

    def read(self, start: int, count: int) -> np.ndarray:
        with self.path.open("rb", buffering=0) as file:
            size = self.dtype.itemsize
            return np.frombuffer(os.pread(file.fileno(), count * size, self.offset + start * size), self.dtype)


class ShardWriter:
    """Appends to the shards of one split. `lengths` are the tokens to keep of those that exist."""

    def __init__(
        self, folder: Path, split: str, dtype: np.dtype, shard_tokens: int, lengths: list[int], first: int = 0
    ) -> None:
        self.folder, self.split, self.dtype, self.shard_tokens = folder, split, dtype, shard_tokens
        self._first = first  # the number of its first shard
        self._file: Any = None
        self.cut_to(lengths)

    def path(self, index: int) -> Path:
        return self.folder / f"{self.split}_{self._first + index:06d}.bin"

    def cut_to(self, lengths: list[int]) -> None:
        self.close()
        self.lengths = list(lengths)
        index = len(lengths)
        while self.path(index).exists():
            self.path(index).unlink()
            index += 1
        if lengths:
            last, size = self.path(len(lengths) - 1), HEADER_BYTES + lengths[-1] * self.dtype.itemsize
            if not last.exists() or last.stat().st_size < size:
                raise InputError(f"{last} has lost tokens. Delete {self.folder} and prepare it again.")
            os.truncate(last, size)
            self._file = last.open("r+b")
            self.commit()

    def write(self, ids: np.ndarray) -> None:
        """Append a document. Shards end between documents."""
        if not self.lengths or (self.lengths[-1] + len(ids) > self.shard_tokens):
            self.close()
            self._file = self.path(len(self.lengths)).open("wb")
            self._file.write(bytes(HEADER_BYTES))
            self.lengths.append(0)
        self._file.write(ids.data)
        self.lengths[-1] += len(ids)

    def commit(self) -> None:
        """Bring the header up to date, and force the shard to disk."""
        if self._file:
            layout = next(key for key, dtype in _LAYOUTS.items() if dtype == self.dtype)
            self._file.seek(0)
            self._file.write(np.array([*layout, self.lengths[-1]], "<i4").data)
            self._file.seek(0, os.SEEK_END)
            self._file.flush()
            sync(Path(self._file.name))

    def close(self) -> None:
        if self._file:
            self.commit()
            self._file.close()
            self._file = None

    def listing(self) -> list[dict[str, Any]]:
        shards = {self.path(index): tokens for index, tokens in enumerate(self.lengths)}
        return [{"file": path.name, "tokens": tokens, "sha256": checksum(path)} for path, tokens in shards.items()]
